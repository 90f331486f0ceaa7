//! Renaming, in one step.

use std::collections::HashSet;

use nix::errno::Errno;

use super::create::New;
use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::fs::file::log_cleanup;
use crate::fs::inode::Inode;
use crate::fs::txn::Step;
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
        let (from_dir, from_name) = from;
        let (to_dir, to_name) = to;
        let mut op = self.begin()?;
        let moved = self.find(from_dir, from_name)?.ok_or(Errno::ENOENT)?;
        let other = self.find(to_dir, to_name)?;
        ensure(how != Rename::NoReplace || other.is_none(), Errno::EEXIST)?;
        ensure(how != Rename::Exchange || other.is_some(), Errno::ENOENT)?;
        if other.is_some_and(|other| other.ino == moved.ino) {
            return Ok(());
        }
        self.ensure_movable(&moved, to_dir)?;

        op.step(|step| {
            match other {
                Some(other) if how == Rename::Exchange => {
                    self.ensure_movable(&other, from_dir)?;
                    step.set_entry(to_dir, to_name, Some(moved.target()))?;
                    step.set_entry(from_dir, from_name, Some(other.target()))?;
                    step.note_moved(other.ino, from_dir)?;
                }
                Some(other) => {
                    self.ensure_replaceable(&other, &moved)?;
                    let left_behind = step.make_whiteout(from_dir, whiteout)?;
                    step.set_entry(to_dir, to_name, Some(moved.target()))?;
                    step.set_entry(from_dir, from_name, left_behind)?;
                    step.drop_link(other.ino)?;
                }
                None => {
                    step.need_entry(to_dir, to_name)?;
                    let left_behind = step.make_whiteout(from_dir, whiteout)?;
                    step.add_entry(to_dir, to_name, moved.target())?;
                    step.set_entry(from_dir, from_name, left_behind)?;
                }
            }
            // Programs replace a file by writing another and renaming it, often without fsync.
            step.expose_data();
            step.note_moved(moved.ino, to_dir)
        })?;
        log_cleanup(op.shrink_dir(from_dir));
        if let Some(other) = other {
            log_cleanup(op.finish_orphan(other.ino));
        }
        op.secure()
    }

    /// A directory can replace only an empty directory, and any other file only a non-directory.
    fn ensure_replaceable(&self, old: &Inode, new: &Inode) -> Result<()> {
        if new.is_dir() { self.ensure_empty(old) } else { ensure(!old.is_dir(), Errno::EISDIR) }
    }

    /// A directory cannot move into itself.
    fn ensure_movable(&self, ip: &Inode, into: Ino) -> Result<()> {
        if !ip.is_dir() || ip.parent == into.0 {
            return Ok(());
        }
        ensure(self.peek(into)?.links < MAX_LINKS, Errno::EMLINK)?;
        ensure(!self.is_within(into, ip.ino)?, Errno::EINVAL)
    }

    /// Whether directory `dir` is `top`, or lies below it.
    pub fn is_within(&self, mut dir: Ino, top: Ino) -> Result<bool> {
        let mut seen = HashSet::new();
        while dir != top && dir != Ino::ROOT {
            if !seen.insert(dir) {
                return Err(self.bad_inode(dir, "is its own ancestor"));
            }
            dir = Ino(self.peek(dir)?.parent);
        }
        Ok(dir == top)
    }
}

impl Step<'_> {
    /// Makes the inode of a whiteout in `dir`, if there is to be one.
    fn make_whiteout(&mut self, dir: Ino, owner: Option<(u32, u32)>) -> Result<Option<Target>> {
        let Some((uid, gid)) = owner else { return Ok(None) };
        let dir = self.fs.peek(dir)?;
        let file_type = FileType::Char;
        let gid = if dir.mode & libc::S_ISGID != 0 { dir.gid } else { gid };
        let mut dinode =
            self.fs.draft(dir.ino, &New { mode: file_type.mode(0), uid, gid, ..New::default() })?;
        dinode.links = 1;
        Ok(Some(Target { ino: self.ialloc(dinode)?, file_type }))
    }

    /// Records that `ino` has a new name in `dir`.
    pub fn note_moved(&mut self, ino: Ino, dir: Ino) -> Result<()> {
        self.update(ino, |step, ip| {
            step.note_named(ip, dir);
            Ok(())
        })
    }

    /// Records that a locked inode has been given a name in `dir`.
    pub fn note_named(&self, ip: &mut Inode, dir: Ino) {
        ip.ctime = self.fs.now();
        ip.parent = dir.0;
    }
}
