//! Keeping our group from reading what was meant for a hidden one.
//!
//! Our [view](super::view) shows a hidden group as ours. A program that copies such a file, as an editor does for
//! its swap file, sees no difference, and gives the copy the same mode. That request looks like any other, so
//! its mode is *ambiguous*. An ambiguous mode never gives our group a right to a file that it did not have:
//!
//! | File | Answer |
//! |---|---|
//! | One that has been made since the mount | It gets no group. It may yet [inherit](super::succession) one. |
//! | An older one | EPERM |

use nix::errno::Errno;

use super::adapter::Adapter;
use super::ids::OVERFLOW_ID;
use super::succession::Stage;
use crate::error::Result;
use crate::fs::{ACCESS_ACL, Change, Inode};
use crate::layout::Ino;
use crate::layout::acl::group_rights;

impl Adapter {
    /// Call it before `file` is given `permissions`, and perhaps a `new_acl` with them.
    pub fn guard_mode(&self, file: Ino, permissions: u32, new_acl: Option<&[u8]>) -> Result<()> {
        if !self.view.has_masked_a_group() {
            return Ok(());
        }
        let ip = self.fs.stat(file)?;
        let stage = self.succession.lock().stage_at_chmod(&ip);
        self.guard(&ip, stage, permissions, new_acl)
    }

    /// Call it before `file` is given a time. A copy that was made with its final mode gets nothing else.
    pub fn guard_time(&self, file: Ino) -> Result<()> {
        if !self.view.has_masked_a_group() {
            return Ok(());
        }
        let ip = self.fs.stat(file)?;
        if self.succession.lock().stage(&ip) != Stage::Fresh {
            return Ok(());
        }
        self.guard(&ip, Stage::Fresh, ip.permissions(), None)
    }

    fn guard(
        &self,
        ip: &Inode,
        stage: Stage,
        permissions: u32,
        new_acl: Option<&[u8]>,
    ) -> Result<()> {
        if !self.view.is_ambiguous(permissions) || !self.has_our_group_by_default(ip) {
            return Ok(());
        }
        let acl = self.fs.xattrs(ip.ino)?.remove(ACCESS_ACL);
        // A fresh file may have been made with this mode, and has had no readers yet.
        let had = if stage == Stage::Fresh { 0 } else { group_rights(ip.mode, acl.as_deref()) };
        let gains = group_rights(permissions, new_acl.or(acl.as_deref())) & !had;
        match stage {
            _ if gains == 0 => {}
            Stage::Heir { group_had } if gains & !group_had == 0 => {}
            Stage::Old => {
                log::warn!(
                    "mode {:o} is refused, since it may be meant for a group that this run shows \
                     as your own; use run --shared",
                    permissions & 0o777
                );
                return Err(Errno::EPERM.into());
            }
            _ => {
                self.fs.setattr(ip.ino, &Change { gid: Some(OVERFLOW_ID), ..Change::default() })?;
            }
        }
        Ok(())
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
