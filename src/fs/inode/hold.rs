//! Holds: the inodes that the filesystem's user remembers. For FUSE, these are the lookup counts.
//!
//! An inode is freed when it has no links and nobody holds it.

use hashbrown::hash_map::Entry;
use hashbrown::{HashMap, HashSet};
use nix::errno::Errno;

use super::iget::Inode;
use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::layout::{self, Group, Ino};

/// The kernel remembers every file that a walk has met, and their numbers are mostly neighbours. So the
/// counts are kept in rows of this many.
const ROW: u32 = 16;
/// The table has room for this many new rows, one for each thread that may be about to add one.
const ROWS_AHEAD: usize = 64;
/// The table grows only if this many bytes of memory stay for all else.
const SPARE_MEMORY: usize = 16 << 20;

#[derive(Default)]
pub struct Holds {
    /// A count that has reached its limit stays there.
    counts: HashMap<u32, [u32; ROW as usize]>,
    /// The held inodes that have had no links, and so may have to be freed when their holds end.
    unlinked: HashSet<Ino>,
}

/// An inode's row, and its place in that.
fn locate(ino: Ino) -> (u32, usize) {
    (ino.0 / ROW, (ino.0 % ROW) as usize)
}

impl Holds {
    fn contains(&self, ino: Ino) -> bool {
        let (row, place) = locate(ino);
        self.counts.get(&row).is_some_and(|counts| counts[place] > 0)
    }
}

impl Fs {
    /// Keeps an inode from being freed, until `forget`.
    pub fn hold(&self, ino: Ino) {
        let (row, place) = locate(ino);
        let mut holds = self.holds.lock();
        let count = &mut holds.counts.entry(row).or_default()[place];
        *count = count.saturating_add(1);
    }

    /// Makes sure that the next hold needs no memory. A user who may hold any number of inodes calls it first.
    pub fn make_room_for_holds(&self) -> Result<()> {
        let counts = &mut self.holds.lock().counts;
        if counts.capacity() - counts.len() >= ROWS_AHEAD {
            return Ok(());
        }
        let mut spare = Vec::<u8>::new();
        let has_room = spare.try_reserve(SPARE_MEMORY.min(counts.allocation_size() * 8)).is_ok()
            && counts.try_reserve(ROWS_AHEAD).is_ok();
        // The compiler would leave out an allocation that is not used.
        std::hint::black_box(spare);
        ensure(has_room, Errno::ENOMEM)
    }

    /// Holds an inode that is known only by its number, from a file handle that may be stale.
    pub fn hold_by_number(&self, ino: Ino) -> Result<Inode> {
        // The writer's lock keeps it from being freed meanwhile.
        let _writer = self.writer.lock();
        ensure(self.ilist_place(ino).is_ok(), Errno::ESTALE)?;
        let (group, bit) = self.geometry().locate_inode(ino);
        ensure(layout::body::<Group>(&self.read_group(group)?).inodes.get(bit), Errno::ESTALE)?;
        let ip = self.stat(ino)?;
        ensure(ip.links > 0 || self.holds.lock().contains(ino), Errno::ESTALE)?;
        self.hold(ino);
        Ok(ip)
    }

    /// The inodes that are held at this moment.
    pub fn held(&self) -> Vec<Ino> {
        let holds = self.holds.lock();
        let all =
            holds.counts.keys().flat_map(|row| (0..ROW).map(move |place| Ino(row * ROW + place)));
        all.filter(|&ino| holds.contains(ino)).collect()
    }

    /// The half of `forget` that never waits. Returns whether the other half, `reclaim`, is needed.
    pub fn end_holds(&self, ino: Ino, count: u64) -> bool {
        let (row, place) = locate(ino);
        let holds = &mut *self.holds.lock();
        let Entry::Occupied(mut counts) = holds.counts.entry(row) else { return false };
        let left = &mut counts.get_mut()[place];
        if *left < u32::MAX {
            *left = left.saturating_sub(count.try_into().unwrap_or(u32::MAX));
        }
        let has_ended = *left == 0;
        if *counts.get() == [0; ROW as usize] {
            counts.remove();
        }
        has_ended && holds.unlinked.remove(&ino)
    }

    /// Whether an inode without links must be kept. If so, its last `forget` will free it.
    pub fn keep_unlinked(&self, ino: Ino) -> bool {
        let mut holds = self.holds.lock();
        let is_held = holds.contains(ino);
        if is_held {
            holds.unlinked.insert(ino);
        }
        is_held
    }

    /// Ends every hold, when the user has gone without doing so.
    pub fn end_all_holds(&self) {
        *self.holds.lock() = Holds::default();
    }
}
