//! Orphans: inodes that are unlinked but still in use, or part-way through a truncation.
//!
//! They are on a list that starts in the superblock, so that the mount after a crash finds them.

use hashbrown::HashMap;

use super::iget::Inode;
use crate::error::{Result, sift};
use crate::fs::txn::{Operation, Step};
use crate::layout::Ino;

#[derive(Default)]
pub struct Orphans {
    /// The orphan before each one, since the list on disk only links forward.
    before: HashMap<Ino, Option<Ino>>,
    /// Those that a failed write kept from being finished.
    pub postponed: Vec<Ino>,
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
    fn link_orphan(&mut self, before: Option<Ino>, next: u32) -> Result<()> {
        let Some(before) = before else {
            self.sb_mut().first_orphan = next;
            return Ok(());
        };
        self.update(before, |_, before| {
            before.next_orphan = next;
            Ok(())
        })
    }
}

impl Operation<'_> {
    /// Reads the list from the disk, and cuts it where it is damaged. `on_cut` hears of that.
    pub fn load_orphans(&mut self, on_cut: impl FnOnce(String)) -> Result<Vec<Ino>> {
        self.orphans.before.clear();
        let mut all = Vec::new();
        let mut next = self.sb().first_orphan;
        while let Some(ino) = Ino::new(next) {
            let before = all.last().copied();
            match sift(self.fs.peek(ino))? {
                Ok(ip) if !self.orphans.contains(ino) => next = ip.next_orphan,
                _ => {
                    on_cut(format!("the orphan list goes astray at inode {ino}"));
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
