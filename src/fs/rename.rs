//! Renaming, in one step.

use std::collections::HashSet;

use nix::errno::Errno;

use super::txn::{Txn, tidy};
use super::{Fs, Inode};
use crate::error::{Result, ensure};
use crate::layout::{Ino, MAX_LINKS};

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
    pub fn rename(&self, from: Name<'_>, to: Name<'_>, how: Rename) -> Result<()> {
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
                    tx.set_entry(to.0, to.1, Some(moved.target()))?;
                    tx.set_entry(from.0, from.1, None)?;
                    tx.drop_link(other.ino)?;
                }
                None => {
                    tx.reserve(tx.plan_entry(&self.peek(to.0)?, to.1)?)?;
                    tx.add_entry(to.0, to.1, moved.target())?;
                    tx.set_entry(from.0, from.1, None)?;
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
