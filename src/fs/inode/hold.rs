//! Holds: the inodes that the filesystem's user remembers. For FUSE, these are the lookup counts.
//!
//! An inode is freed when it has no links and nobody holds it.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use nix::errno::Errno;

use super::iget::Inode;
use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::layout::{self, Group, Ino};

#[derive(Default)]
pub struct Holds(HashMap<Ino, Hold>);

#[derive(Default)]
struct Hold {
    count: u64,
    /// Whether the inode has had no links, so that it may have to be freed when the hold ends.
    unlinked: bool,
}

impl Fs {
    /// Keeps an inode from being freed, until `forget`.
    pub fn hold(&self, ino: Ino) {
        self.holds.lock().0.entry(ino).or_default().count += 1;
    }

    /// Holds an inode that is known only by its number, from a file handle that may be stale.
    pub fn hold_by_number(&self, ino: Ino) -> Result<Inode> {
        // The writer's lock keeps it from being freed meanwhile.
        let _writer = self.writer.lock();
        ensure(self.ilist_place(ino).is_ok(), Errno::ESTALE)?;
        let (group, bit) = self.geometry().locate_inode(ino);
        ensure(layout::body::<Group>(&self.read_group(group)?).inodes.get(bit), Errno::ESTALE)?;
        let ip = self.stat(ino)?;
        ensure(ip.links > 0 || self.holds.lock().0.contains_key(&ino), Errno::ESTALE)?;
        self.hold(ino);
        Ok(ip)
    }

    /// The inodes that are held at this moment.
    pub fn held(&self) -> Vec<Ino> {
        self.holds.lock().0.keys().copied().collect()
    }

    /// The half of `forget` that never waits. Returns whether the other half, `reclaim`, is needed.
    pub fn end_holds(&self, ino: Ino, count: u64) -> bool {
        match self.holds.lock().0.entry(ino) {
            Entry::Occupied(hold) if hold.get().count <= count => hold.remove().unlinked,
            Entry::Occupied(mut hold) => {
                hold.get_mut().count -= count;
                false
            }
            Entry::Vacant(_) => false,
        }
    }

    /// Whether an inode without links must be kept. If so, its last `forget` will free it.
    pub fn keep_unlinked(&self, ino: Ino) -> bool {
        let mut holds = self.holds.lock();
        let Some(hold) = holds.0.get_mut(&ino) else { return false };
        hold.unlinked = true;
        true
    }

    /// Ends every hold, when the user has gone without doing so.
    pub fn end_all_holds(&self) {
        self.holds.lock().0.clear();
    }
}
