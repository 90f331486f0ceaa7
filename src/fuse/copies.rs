//! Keeping our group from reading what was meant for a hidden one.
//!
//! Our [view](super::view) shows a hidden group as ours. A program that copies such a file, as an editor does for
//! its swap file, sees no difference, and gives the copy the same mode. That request looks like any other, so
//! its mode is *ambiguous*. An ambiguous mode never lets our group read a file that it could not read before:
//!
//! | File | Answer |
//! |---|---|
//! | A new one | It gets no group. It may yet [inherit](super::succession) one. |
//! | Any other | EPERM |

use nix::errno::Errno;

use super::adapter::Adapter;
use super::ids::OVERFLOW_ID;
use super::succession::Stage;
use crate::error::Result;
use crate::fs::{Change, Inode};
use crate::layout::Ino;

impl Adapter {
    /// Call it before `file` is given `permissions`.
    pub fn guard_mode(&self, file: Ino, permissions: u32) -> Result<()> {
        if !self.view.is_ambiguous(permissions) {
            return Ok(());
        }
        let ip = self.fs.stat(file)?;
        if !self.has_our_group_by_default(&ip) {
            return Ok(());
        }
        let stage = self.succession.lock().stage(&ip);
        if stage == Some(Stage::Fresh) {
            self.fs.setattr(file, &Change { gid: Some(OVERFLOW_ID), ..Change::default() })?;
        } else if stage.is_none() && ip.mode & libc::S_IRGRP == 0 {
            log::warn!(
                "mode {permissions:o} is refused, since it may be meant for a group that this run \
                 shows as your own; use run --shared"
            );
            return Err(Errno::EPERM.into());
        }
        Ok(())
    }

    /// Call it before `file` is given a time. A copy that was made with its final mode gets nothing else.
    pub fn guard_time(&self, file: Ino) -> Result<()> {
        if !self.view.has_masked_a_group() {
            return Ok(());
        }
        self.guard_mode(file, self.fs.stat(file)?.permissions())
    }

    /// Whether the user's file has our group, and not because a set-group-id directory has asked for that.
    fn has_our_group_by_default(&self, ip: &Inode) -> bool {
        let (users, groups) = (&self.view.users, &self.view.groups);
        let hands_it_down = |dir: Inode| dir.mode & libc::S_ISGID != 0 && dir.gid == ip.gid;
        ip.uid == users.stored(users.ours)
            && ip.gid == groups.stored(groups.ours)
            && !self.fs.stat(Ino(ip.parent)).is_ok_and(hands_it_down)
    }
}
