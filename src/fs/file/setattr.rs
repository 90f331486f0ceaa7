//! Changing an inode's attributes, where that may change its content too.

use nix::errno::Errno;

use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::fs::inode::{CAPABILITIES, Change, Inode, SetXattr};
use crate::layout::{Ino, MAX_FILE_SIZE};

impl Fs {
    pub fn setattr(&self, ino: Ino, change: &Change) -> Result<Inode> {
        let mut op = self.begin()?;
        let core = self.iget(ino)?;
        let _content = core.content.write();
        let mut shrinks = false;
        if let Some(size) = change.size {
            let ip = self.peek(ino)?;
            ip.ensure_file()?;
            ensure(size <= MAX_FILE_SIZE, Errno::EFBIG)?;
            shrinks = size <= ip.size;
            if shrinks {
                op.excuse_deletion(&ip);
            } else {
                op.zero_past_end(&ip, size)?;
            }
        }
        op.step_on(ino, |step, ip| step.apply(ip, change))?;
        if shrinks {
            op.finish_truncation(ino)?;
        }
        op.secure()?;
        self.stat(ino)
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
        if had_any {
            self.begin()?.commit()?;
        }
        Ok(had_any)
    }
}
