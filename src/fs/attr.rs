//! Reading and changing an inode's mode, owner, size and times.

use std::sync::atomic::Ordering::Relaxed;

use super::txn::Txn;
use super::{CAPABILITIES, Fs, Inode, SetXattr, acl};
use crate::error::Result;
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

impl Fs {
    pub fn stat(&self, ino: Ino) -> Result<Inode> {
        let core = self.iget(ino)?;
        let locked = core.inode.read();
        let mut ip = *locked;
        ip.atime = self.atimes.lock().get(&ino).copied().unwrap_or(ip.atime);
        Ok(ip)
    }

    pub fn setattr(&self, ino: Ino, change: &Change) -> Result<Inode> {
        let empties = change.size == Some(0);
        let operation = |tx: &mut Txn<'_>| {
            tx.update(ino, |tx, ip| {
                let shrinks = change.size.is_some_and(|size| size <= ip.size);
                tx.apply(ip, change)?;
                if shrinks { tx.finish_truncation(ip) } else { Ok(()) }
            })?;
            self.stat(ino)
        };
        if empties { self.free(operation) } else { self.change(operation) }
    }

    /// Takes set-id `bits` and capabilities from a file whose content is about to change. Returns
    /// whether it had any. If so that is durable, since an overwrite can reach the disk at any time.
    pub fn drop_privileges(&self, ino: Ino, bits: u32) -> Result<bool> {
        let capable = self.xattrs(ino)?.contains_key(CAPABILITIES);
        if capable {
            self.setxattr(ino, CAPABILITIES, None, SetXattr::Any)?;
        }
        if bits != 0 {
            self.setattr(ino, &Change { clear: bits, ..Change::default() })?;
        }
        let had_any = capable || bits != 0;
        if had_any { self.sync().map(|()| true) } else { Ok(false) }
    }

    pub fn atime(&self) -> Atime {
        self.options.atime
    }

    /// Notes a read of a locked inode.
    pub(super) fn note_access(&self, ip: &Inode) {
        let exempt = ip.is_dir() && !self.options.directory_atime;
        if self.untouched.load(Relaxed) || self.options.atime == Atime::Never || exempt {
            return;
        }
        let (now, mut atimes) = (self.now(), self.atimes.lock());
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

impl Txn<'_> {
    fn apply(&mut self, ip: &mut Inode, change: &Change) -> Result<()> {
        // Damage there must be met before anything changes.
        let mut xattrs = self.fs.read_xattrs(ip)?;
        if let Some(size) = change.size {
            self.set_size(ip, size)?;
            self.touch(ip);
        }
        let new_owner = change.uid.or(change.gid).is_some();
        let drops_capabilities = change.size.is_some() || new_owner && !ip.is_dir();
        let mut edited = drops_capabilities && xattrs.remove(CAPABILITIES).is_some();
        if let Some(permissions) = change.permissions {
            ip.mode = ip.file_type().mode(permissions);
            edited |= acl::follow_mode(&mut xattrs, ip.mode);
        }
        if edited {
            self.write_xattrs(ip, &xattrs)?;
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

    /// Moves the noted access times into their inodes. They are not worth failing a commit for.
    pub fn store_atimes(&mut self) {
        let fs = self.fs;
        let mut noted: Vec<Ino> = fs.atimes.lock().keys().copied().collect();
        noted.sort_unstable();
        for ino in noted.into_iter().filter(|_| fs.journal.check_running().is_ok()) {
            // Queueing behind a reader that waits for the disk would hold up all the others.
            if fs.iget(ino).is_ok_and(|core| core.inode.is_locked()) {
                fs.activity.note();
                continue;
            }
            let store = |_: &mut Self, ip: &mut Inode| {
                ip.atime = fs.atimes.lock().remove(&ino).unwrap_or(ip.atime);
                Ok(())
            };
            if !self.closed
                && let Err(error) = self.attempt(|tx| tx.update(ino, store))
            {
                log::warn!("cannot store access times: {error}");
                fs.atimes.lock().clear();
                return;
            }
        }
    }
}
