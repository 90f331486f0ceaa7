//! Removing names.

use nix::errno::Errno;

use super::txn::{Txn, tidy};
use super::{Fs, Inode};
use crate::error::{Result, ensure};
use crate::layout::Ino;

impl Fs {
    pub fn unlink(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, false)
    }

    pub fn rmdir(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, true)
    }

    /// Removes a name, and all that is below it.
    pub fn remove_tree(&self, dir: Ino, name: &[u8]) -> Result<()> {
        let mut pending = vec![(dir, name.to_vec(), false)];
        while let Some((dir, name, emptied)) = pending.pop() {
            let ip = self.find(dir, &name)?.ok_or(Errno::ENOENT)?;
            if ip.is_dir() && !emptied {
                pending.push((dir, name, true));
                pending.extend(
                    self.list(ip.ino)?.into_iter().map(|entry| (ip.ino, entry.name, false)),
                );
            } else {
                self.remove(dir, &name, ip.is_dir())?;
            }
        }
        Ok(())
    }

    fn remove(&self, dir: Ino, name: &[u8], as_dir: bool) -> Result<()> {
        self.free(|tx| {
            let ip = self.find(dir, name)?.ok_or(Errno::ENOENT)?;
            self.ensure_removable(&ip, as_dir)?;
            tx.set_entry(dir, name, None)?;
            tx.drop_link(ip.ino)?;
            tidy(tx.attempt(|tx| tx.shrink_dir(dir)));
            tidy(tx.reap(ip.ino));
            Ok(())
        })
    }

    pub(super) fn ensure_removable(&self, ip: &Inode, as_dir: bool) -> Result<()> {
        if as_dir { self.ensure_empty(ip) } else { ensure(!ip.is_dir(), Errno::EISDIR) }
    }
}

impl Txn<'_> {
    /// Accounts for a name that has gone. An inode with none left becomes an orphan.
    pub fn drop_link(&mut self, ino: Ino) -> Result<()> {
        self.update(ino, |tx, ip| {
            ip.links = if ip.is_dir() { 0 } else { ip.links.saturating_sub(1) };
            ip.ctime = tx.fs.now();
            if ip.links == 0 {
                tx.add_orphan(ip);
            }
            Ok(())
        })
    }
}
