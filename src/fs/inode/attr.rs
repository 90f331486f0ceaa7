//! Reading and changing an inode's mode, owner, size and times.

use std::sync::atomic::Ordering::Relaxed;

use super::acl;
use super::iget::Inode;
use crate::error::Result;
use crate::fs::Fs;
use crate::fs::txn::{Operation, Step};
use crate::layout::xattr::Xattrs;
use crate::layout::{Ino, Time};

/// When a read updates the access time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Atime {
    Never,
    /// If it is not after the last change, or is a day old.
    Relative,
    Always,
}

/// What to change. `None` leaves a field alone.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Change {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Set-id bits to clear.
    pub clear: u32,
}

const DAY: i64 = 24 * 60 * 60;

/// The set-id bits of `mode` that a file loses to a new owner, or to a change by an ordinary user.
pub fn set_id_bits(mode: u32) -> u32 {
    let group_may_run = mode & libc::S_IXGRP != 0;
    mode & if group_may_run { libc::S_ISUID | libc::S_ISGID } else { libc::S_ISUID }
}

impl Fs {
    pub fn stat(&self, ino: Ino) -> Result<Inode> {
        let core = self.iget(ino)?;
        let locked = core.inode.read();
        let mut ip = *locked;
        ip.atime = self.atimes.lock().get(&ino).copied().unwrap_or(ip.atime);
        Ok(ip)
    }

    /// `setattr` for all but the size, which also replaces all extended attributes with `xattrs`. That
    /// is one step, since a new mode with an old ACL could grant what neither state does.
    pub fn set_all_attributes(&self, ino: Ino, change: &Change, xattrs: &Xattrs) -> Result<()> {
        let mut op = self.begin()?;
        op.step_on(ino, |step, ip| {
            let mut mode = ip.file_type().mode(change.permissions.unwrap_or(ip.mode));
            let mut stored = Xattrs::new();
            for (name, value) in xattrs {
                if acl::admit(name, value, &mut mode)? {
                    stored.insert(name.clone(), value.clone());
                }
            }
            if stored != self.read_xattrs(ip)? {
                step.need_blocks(u32::from(ip.xattr == 0))?;
                step.write_xattrs(ip, &stored)?;
            }
            step.apply(ip, &Change { permissions: Some(mode), size: None, ..*change })
        })?;
        op.secure()
    }

    pub fn atime(&self) -> Atime {
        self.options.atime
    }

    /// Notes a read of a locked inode.
    pub fn note_access(&self, ip: &Inode) {
        let exempt = ip.is_dir() && !self.options.directory_atime;
        if exempt || self.options.atime == Atime::Never || self.mounted_read_only.load(Relaxed) {
            return;
        }
        let now = self.now();
        let mut atimes = self.atimes.lock();
        let atime = atimes.get(&ip.ino).copied().unwrap_or(ip.atime);
        let stale =
            atime <= ip.mtime.max(ip.ctime) || now.seconds.saturating_sub(atime.seconds) >= DAY;
        if stale || self.options.atime == Atime::Always {
            atimes.insert(ip.ino, now);
            drop(atimes);
            self.activity.note();
        }
    }
}

impl Step<'_> {
    pub fn apply(&mut self, ip: &mut Inode, change: &Change) -> Result<()> {
        // Damage to the attributes must be met before the first change.
        let mut xattrs = self.fs.read_xattrs(ip)?;
        if let Some(size) = change.size {
            if size <= ip.size && ip.blocks > u32::from(ip.xattr != 0) {
                // It stays an orphan until `finish_truncation` has freed the blocks past its end.
                self.add_orphan(ip);
            }
            ip.size = size;
            ip.lost_below = ip.lost_below.min(ip.size_in_blocks());
            if size == 0 {
                ip.unverified = 0;
            }
            self.touch(ip);
        }
        if let Some(permissions) = change.permissions {
            ip.mode = ip.file_type().mode(permissions);
            if acl::follow_mode(&mut xattrs, ip.mode) {
                self.write_xattrs(ip, &xattrs)?;
            }
        }
        ip.mode &= !(change.clear & (libc::S_ISUID | libc::S_ISGID));
        ip.uid = change.uid.unwrap_or(ip.uid);
        ip.gid = change.gid.unwrap_or(ip.gid);
        ip.mtime = change.mtime.unwrap_or(ip.mtime);
        ip.ctime = self.fs.now();
        if let Some(atime) = change.atime {
            self.fs.atimes.lock().remove(&ip.ino);
            ip.atime = atime;
        }
        Ok(())
    }
}

impl Operation<'_> {
    /// Moves the noted access times into their inodes. They are not worth failing a commit for.
    pub fn store_atimes(&mut self) {
        let fs = self.fs;
        let mut noted: Vec<Ino> = fs.atimes.lock().keys().copied().collect();
        noted.sort_unstable();
        for ino in noted {
            if self.closed || !fs.journal.is_running() {
                return;
            }
            // Queueing behind a reader that waits for the disk would hold up all the others.
            if fs.iget(ino).is_ok_and(|core| core.inode.is_locked()) {
                fs.activity.note();
                continue;
            }
            let stored = self.step_on(ino, |_, ip| {
                ip.atime = fs.atimes.lock().remove(&ino).unwrap_or(ip.atime);
                Ok(())
            });
            if let Err(error) = stored {
                log::warn!("cannot store access times: {error}");
                fs.atimes.lock().clear();
                return;
            }
        }
    }
}
