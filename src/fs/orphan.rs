//! Orphans: inodes that are unlinked but still in use, or part-way through a truncation.
//!
//! They are on a list that starts in the superblock, so that the mount after a crash finds them.

use hashbrown::HashMap;

use super::Inode;
use super::writer::{Excuse, Operation, Step};
use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::layout::{Ino, Kind};

#[derive(Default)]
pub(super) struct Orphans {
    /// The orphan before each one, since the list on disk only links forward.
    before: HashMap<Ino, Option<Ino>>,
    /// Those that a failed write kept from being finished.
    postponed: Vec<Ino>,
}

impl Orphans {
    pub fn contains(&self, ino: Ino) -> bool {
        self.before.contains_key(&ino)
    }

    /// Records which orphan comes before inode number `next`, unless that ends the list.
    fn set_before(&mut self, next: u32, before: Option<Ino>) {
        if let Some(entry) = self.before.get_mut(&Ino(next)) {
            *entry = before;
        }
    }
}

impl Step<'_> {
    /// Puts a locked inode at the head of the list, unless it is on it.
    pub fn add_orphan(&mut self, ip: &mut Inode) {
        if self.orphans.contains(ip.ino) {
            return;
        }
        ip.next_orphan = self.sb().first_orphan;
        self.sb_mut().first_orphan = ip.ino.0;
        self.orphans.before.insert(ip.ino, None);
        self.orphans.set_before(ip.next_orphan, Some(ip.ino));
    }

    /// Takes a locked inode off the list, if it is on it.
    pub fn remove_orphan(&mut self, ip: &mut Inode) -> Result<()> {
        let Some(&before) = self.orphans.before.get(&ip.ino) else { return Ok(()) };
        let next = std::mem::take(&mut ip.next_orphan);
        self.link_orphan(before, next)?;
        self.orphans.before.remove(&ip.ino);
        self.orphans.set_before(next, before);
        Ok(())
    }

    /// Makes inode number `next` follow `before` on the list, or start it.
    pub fn link_orphan(&mut self, before: Option<Ino>, next: u32) -> Result<()> {
        let Some(before) = before else {
            self.sb_mut().first_orphan = next;
            return Ok(());
        };
        self.update(before, |_, before| {
            before.next_orphan = next;
            Ok(())
        })
    }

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
        self.ifree(ip)
    }
}

impl Operation<'_> {
    /// Frees an orphan's blocks past its end or, if nothing keeps it, all of it. It does nothing to
    /// any other inode. If a write fails, the next commit tries again.
    pub fn finish_orphan(&mut self, ino: Ino) -> Result<()> {
        if !self.orphans.contains(ino) {
            return Ok(());
        }
        self.excuse(Excuse::Deletes);
        let result = self.fs.peek(ino).and_then(|ip| match ip.links {
            0 if self.fs.keep_unlinked(ino) => Ok(()),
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

    /// Finishes every orphan, when nobody can be using one: at mount and at unmount. One that is
    /// damaged is left for fsck.
    pub fn finish_orphans(&mut self) -> Result<()> {
        self.fs.end_all_holds();
        for ino in self.load_orphans()? {
            // It may have to wait for a later one, whose blocks cannot be written.
            log_cleanup(self.finish_orphan(ino));
        }
        for ino in std::mem::take(&mut self.orphans.postponed) {
            skip_damage(self.finish_orphan(ino))?;
        }
        Ok(())
    }

    /// Reads the list from the disk, and cuts it where it is damaged.
    fn load_orphans(&mut self) -> Result<Vec<Ino>> {
        self.orphans.before.clear();
        let mut all = Vec::new();
        let mut next = self.sb().first_orphan;
        while let Some(ino) = Ino::new(next) {
            let before = all.last().copied();
            match skip_damage(self.fs.peek(ino))? {
                Some(ip) if !self.orphans.contains(ino) => next = ip.next_orphan,
                _ => {
                    log::error!("the orphan list goes astray at inode {ino}; run sixfs fsck");
                    self.step(|step| step.link_orphan(before, 0))?;
                    break;
                }
            }
            self.orphans.before.insert(ino, before);
            all.push(ino);
        }
        Ok(all)
    }
}

/// Logs a failure to free blocks after an operation that is complete without that.
pub(super) fn log_cleanup(result: Result<()>) {
    if let Err(error) = result {
        log::error!("cannot free unused blocks: {error}");
    }
}

fn skip_damage<T>(result: Result<T>) -> Result<Option<T>> {
    Ok(sift(result)?.inspect_err(|fault| log::error!("cannot free a deleted file: {fault}")).ok())
}
