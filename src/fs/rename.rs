//! Renaming, in one step.

use std::collections::HashSet;

use nix::errno::Errno;

use super::txn::{Txn, tidy};
use super::{Fs, Inode, New};
use crate::error::{Result, ensure};
use crate::layout::dirent::Target;
use crate::layout::{FileType, Ino, MAX_LINKS};

/// What to do about an existing new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

/// A directory and a name in it.
pub type Name<'a> = (Ino, &'a [u8]);

impl Fs {
    /// Given an owner and a group, it leaves a whiteout under the old name in the same step. That
    /// is overlayfs's mark for a deleted file: a character device with number 0.
    pub fn rename(
        &self,
        from: Name<'_>,
        to: Name<'_>,
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Result<()> {
        ensure(how != Rename::Exchange || whiteout.is_none(), Errno::EINVAL)?;
        self.change(|tx| {
            let moved = self.find(from.0, from.1)?.ok_or(Errno::ENOENT)?;
            let other = self.find(to.0, to.1)?;
            ensure(how != Rename::NoReplace || other.is_none(), Errno::EEXIST)?;
            ensure(how != Rename::Exchange || other.is_some(), Errno::ENOENT)?;
            if other.is_some_and(|other| other.ino == moved.ino) {
                return Ok(());
            }
            self.ensure_movable(&moved, to.0)?;
            match other {
                Some(other) if how == Rename::Exchange => {
                    self.ensure_movable(&other, from.0)?;
                    tx.set_entry(to.0, to.1, Some(moved.target()))?;
                    tx.set_entry(from.0, from.1, Some(other.target()))?;
                    tx.arrive(other.ino, from.0)?;
                }
                Some(other) => {
                    self.ensure_removable(&other, moved.is_dir())?;
                    let left = tx.whiteout(from.0, whiteout)?;
                    tx.set_entry(to.0, to.1, Some(moved.target()))?;
                    tx.set_entry(from.0, from.1, left)?;
                    tx.drop_link(other.ino)?;
                }
                None => {
                    tx.reserve(tx.plan_entry(&self.peek(to.0)?, to.1)?)?;
                    let left = tx.whiteout(from.0, whiteout)?;
                    tx.add_entry(to.0, to.1, moved.target())?;
                    tx.set_entry(from.0, from.1, left)?;
                }
            }
            tx.arrive(moved.ino, to.0)?;
            // Programs replace a file by writing another and renaming it, often without fsync.
            tx.log.expose_data();
            tidy(tx.attempt(|tx| tx.shrink_dir(from.0)));
            tidy(other.map_or(Ok(()), |other| tx.reap(other.ino)));
            Ok(())
        })
    }

    /// A directory cannot move into itself.
    fn ensure_movable(&self, ip: &Inode, into: Ino) -> Result<()> {
        if !ip.is_dir() || ip.parent == into.0 {
            return Ok(());
        }
        ensure(self.peek(into)?.links < MAX_LINKS, Errno::EMLINK)?;
        let (mut above, mut seen) = (into, HashSet::new());
        while above != Ino::ROOT {
            ensure(above != ip.ino, Errno::EINVAL)?;
            if !seen.insert(above) {
                return Err(self.bad_inode(above, "is its own ancestor"));
            }
            above = Ino(self.peek(above)?.parent);
        }
        Ok(())
    }
}

impl Txn<'_> {
    /// Makes the inode of a whiteout in `dir`, if there is to be one.
    fn whiteout(&mut self, dir: Ino, owner: Option<(u32, u32)>) -> Result<Option<Target>> {
        let Some((uid, gid)) = owner else { return Ok(None) };
        let (dir, file_type) = (self.fs.peek(dir)?, FileType::Char);
        let gid = if dir.mode & libc::S_ISGID != 0 { dir.gid } else { gid };
        let mut dinode =
            self.fs.draft(dir.ino, &New { mode: file_type.mode(0), uid, gid, ..New::default() })?;
        dinode.links = 1;
        Ok(Some(Target { ino: self.ialloc(dinode)?, file_type }))
    }

    /// Records that `ino` has a new name in `dir`.
    pub fn arrive(&mut self, ino: Ino, dir: Ino) -> Result<()> {
        self.update(ino, |tx, ip| {
            ip.ctime = tx.fs.now();
            if ip.is_dir() {
                ip.parent = dir.0;
            }
            Ok(())
        })
    }
}
