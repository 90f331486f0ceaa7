//! Removing names.

use nix::errno::Errno;

use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::fs::file::log_cleanup;
use crate::fs::inode::Inode;
use crate::fs::txn::Step;
use crate::layout::Ino;

/// What `remove_tree` has yet to do.
enum Pending {
    /// Remove this name in this directory, and all below it.
    Tree(Ino, Vec<u8>),
    /// Remove this directory, which is empty by now.
    Emptied(Ino, Vec<u8>),
}

impl Fs {
    pub fn unlink(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, |ip| ensure(!ip.is_dir(), Errno::EISDIR))
    }

    pub fn rmdir(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, |ip| self.ensure_empty(ip))
    }

    /// Removes a name, and all that is below it.
    pub fn remove_tree(&self, dir: Ino, name: &[u8]) -> Result<()> {
        let mut pending = vec![Pending::Tree(dir, name.to_vec())];
        while let Some(next) = pending.pop() {
            match next {
                Pending::Emptied(dir, name) => self.rmdir(dir, &name)?,
                Pending::Tree(dir, name) => {
                    let ip = self.find(dir, &name)?.ok_or(Errno::ENOENT)?;
                    if !ip.is_dir() {
                        self.unlink(dir, &name)?;
                        continue;
                    }
                    pending.push(Pending::Emptied(dir, name));
                    for entry in self.list(ip.ino)? {
                        pending.push(Pending::Tree(ip.ino, entry.name));
                    }
                }
            }
        }
        Ok(())
    }

    /// Removes a name, if its inode passes `check`.
    fn remove(&self, dir: Ino, name: &[u8], check: impl Fn(&Inode) -> Result<()>) -> Result<()> {
        let mut op = self.begin()?;
        let ip = self.find(dir, name)?.ok_or(Errno::ENOENT)?;
        check(&ip)?;
        op.excuse_deletion(&ip);
        op.step(|step| {
            step.set_entry(dir, name, None)?;
            step.drop_link(ip.ino)
        })?;
        log_cleanup(op.shrink_dir(dir));
        log_cleanup(op.finish_orphan(ip.ino));
        op.secure().or_else(|_| {
            // That commit may have been the first to find a block of this file that cannot be written.
            op.finish_orphan(ip.ino)?;
            op.secure()
        })
    }
}

impl Step<'_> {
    /// Accounts for a name that has gone. An inode with none left becomes an orphan.
    pub fn drop_link(&mut self, ino: Ino) -> Result<()> {
        self.update(ino, |step, ip| {
            ip.links = if ip.is_dir() { 0 } else { ip.links.saturating_sub(1) };
            ip.ctime = step.fs.now();
            if ip.links == 0 {
                step.add_orphan(ip);
            }
            Ok(())
        })
    }
}
