//! Freeing what orphans hold: a deleted file, or the blocks past a truncated one's end.

use zerocopy::FromZeros;

use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::fs::Fs;
use crate::fs::inode::Inode;
use crate::fs::txn::{Excuse, Operation, Step};
use crate::layout::{Dinode, Ino, Kind, MAX_FILE_BLOCKS};

impl Fs {
    /// Ends `count` holds on an inode, and frees it if they were all that kept it.
    pub fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        if self.end_holds(ino, count) { self.reclaim(ino) } else { Ok(()) }
    }

    /// Frees an inode that `end_holds` has left without links or holds.
    pub fn reclaim(&self, ino: Ino) -> Result<()> {
        // Recovery would free it too, so this needs no note.
        self.begin()?.finish_orphan(ino)
    }
}

impl Operation<'_> {
    /// Lets an operation that deletes or truncates `ip` go on while some block cannot be written.
    pub fn excuse_deletion(&mut self, ip: &Inode) {
        if self.stuck_data().is_empty() || !self.stuck_data_of(ip).is_empty() {
            self.excuse(Excuse::Cures);
        } else if !self.log().has_gap() {
            // After a gap it would need a commit, which that block holds up.
            self.excuse(Excuse::Deletes);
        }
    }

    /// The blocks of `ip` that commits wait for.
    fn stuck_data_of(&self, ip: &Inode) -> Vec<BlockNo> {
        let stuck = self.stuck_data();
        let mut found = Vec::new();
        if !stuck.is_empty() && ip.content() == Some(Kind::Data) {
            // If the file is damaged, the deletion will meet that for itself.
            let _ = self.fs.each_run(ip, 0, |run| {
                found.extend(stuck.range(run.first..run.first.plus(run.count)));
                Ok(())
            });
        }
        found
    }

    /// Frees an orphan's blocks from `lbn` on. That may take a commit, which may be waiting for one of
    /// those very blocks. Nobody will read them again, so they are then dropped from the cache first.
    pub fn free_from(&mut self, ino: Ino, lbn: u32) -> Result<()> {
        // The log's last slots stay for the other files that have such a block.
        self.excuse(if self.stuck_data().is_empty() { Excuse::Cures } else { Excuse::Deletes });
        if self.unmap(ino, lbn..MAX_FILE_BLOCKS).is_ok() {
            return Ok(());
        }
        let fs = self.fs;
        fs.each_run(&fs.peek(ino)?, lbn, |run| {
            self.drop_content(run.first, run.count);
            Ok(())
        })?;
        self.unmap(ino, lbn..MAX_FILE_BLOCKS)
    }

    /// Frees an orphan's blocks past its end or, if nothing keeps it, all of it. It does nothing to
    /// any other inode. If a write fails, the next commit tries again.
    pub fn finish_orphan(&mut self, ino: Ino) -> Result<()> {
        if !self.orphans.contains(ino) {
            return Ok(());
        }
        self.excuse(Excuse::Deletes);
        let result = self.fs.peek(ino).and_then(|ip| match ip.links {
            0 if self.fs.keep_unlinked(ino) => {
                self.stuck_data_of(&ip).into_iter().for_each(|block| self.waive(block));
                Ok(())
            }
            0 => self.delete(&ip),
            _ => self.finish_truncation(ino),
        });
        if result.as_ref().is_err_and(|error| error.damage().is_none()) {
            self.orphans.postponed.push(ino);
        }
        result
    }

    fn delete(&mut self, ip: &Inode) -> Result<()> {
        if matches!(ip.content(), Some(Kind::Data | Kind::Directory)) {
            self.free_from(ip.ino, 0)?;
        }
        self.step_on(ip.ino, |step, ip| step.free_orphan(ip))
    }

    pub fn finish_postponed(&mut self) {
        for ino in std::mem::take(&mut self.orphans.postponed) {
            log_cleanup(self.finish_orphan(ino));
        }
    }

    /// Finishes every orphan, when nobody can be using one: at mount and at unmount.
    pub fn finish_orphans(&mut self) -> Result<()> {
        self.fs.end_all_holds();
        for ino in self.load_orphans(|fault| log::error!("{fault}; run sixfs fsck"))? {
            // It may have to wait for a later one, whose blocks cannot be written.
            log_cleanup(self.finish_orphan(ino));
        }
        for ino in std::mem::take(&mut self.orphans.postponed) {
            // One that is damaged is left for fsck.
            let _ = sift(self.finish_orphan(ino))?;
        }
        Ok(())
    }
}

impl Step<'_> {
    /// Frees an orphan that has no file data or directory blocks left.
    fn free_orphan(&mut self, ip: &mut Inode) -> Result<()> {
        // Damage to its group must be met before the first change.
        self.fs.read_group(self.sb().locate_inode(ip.ino).0)?;
        self.free_xattrs(ip)?;
        // A symlink is not whole without its blocks, so they go in the same step.
        if ip.content() == Some(Kind::Symlink) {
            for block in ip.addr[..2].iter().filter_map(|&address| BlockNo::new(address)) {
                self.bfree(block, 1)?;
            }
        }
        self.remove_orphan(ip)?;
        self.ifree(ip.ino)?;
        **ip = Dinode::new_zeroed();
        self.iupdate(ip)?;
        self.fs.inodes.lock().remove(ip.ino);
        self.fs.indexes.lock().remove(ip.ino);
        self.fs.atimes.lock().remove(&ip.ino);
        Ok(())
    }
}

/// Logs a failure to free blocks after an operation that is complete without that.
pub fn log_cleanup(result: Result<()>) {
    if let Err(error) = result {
        log::error!("cannot free unused blocks: {error}");
    }
}
