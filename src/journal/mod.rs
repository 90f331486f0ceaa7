//! The journal: transactions that a crash leaves whole or absent.
//!
//! Changing a metadata block gives it a slot in the log. From then on the cache reads and writes
//! that block at its slot, so it can be evicted at any time and never reaches its home early. A
//! commit writes the changed blocks and then the records that list them. A checkpoint copies the
//! logged blocks home and empties the log. Recovery only has to find out which block is in which
//! slot. Until a transaction has committed, its [tail] lets it survive a kill.
//!
//! # Invariants
//!
//! 1. A slot of a closed transaction is not written again before the next checkpoint.
//! 2. File data that a transaction exposes is durable before its last record is written, or is in
//!    the transaction.
//! 3. A block that is in the log stays there until the next checkpoint, even if it is freed and
//!    reused for file data. So replay never puts an old version over a newer one.
//! 4. A transaction's records are written only when the one before it is durable.
//! 5. Once the journal has stopped, nothing more is committed. A failed flush stops it, since
//!    nothing is then known of the disk. A failed write is only tried again.
//! 6. No slot holds a [lookalike](crate::layout::is_lookalike).
//! 7. A transaction that a checkpoint has retired is never replayed. So a log is left out if its
//!    header is lost.
//! 8. After each commit the header says so, and no block goes home until that is durable. So damage to
//!    the last transaction is not taken for a crash during its commit.
//!
//! # Locks
//!
//! [`Log`] belongs to the filesystem's one writer. `Journal::commit_lock` is taken after that, and is held
//! until the commit is durable. The writer's lock need not be, so work goes on during the flushes.

mod checkpoint;
mod commit;
mod data;
mod recover;
mod redo;
mod scan;
mod tail;
mod wipe;

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::cache::{BlockNo, Buf, Place};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::layout::{LOG_ENDS, LogHeader, Record};
pub use checkpoint::Leave;
pub use commit::Commit;
pub use data::{Fill, Overwrite, SMALL_DATA};
pub use recover::{Use, format, install, read_header, recover};
pub use redo::redo;
pub use scan::{Scan, Version};

/// Where the smallest log ends. Every log can use its slots up to here.
pub const SMALLEST_END: u32 = LOG_ENDS[0];

/// A log counts as mostly stale when it has used this many slots, and this many for each live one.
const STALE_FROM: usize = 512;
const STALE_RATIO: usize = 16;
/// The headroom is an eighth of the log, up to this many slots.
const MAX_HEADROOM: u32 = 64;

/// The part of the journal that all threads share.
pub struct Journal {
    pub disk: Disk,
    /// The transaction that is closed and not yet durable.
    commit_lock: Mutex<Option<commit::Closed>>,
    /// Transactions with lower numbers are durable.
    durable: AtomicU64,
    /// The blocks whose newest slots lie before this one have gone home ahead of the checkpoint.
    installed_below: AtomicU32,
    commits: AtomicU64,
    stopped: OnceLock<Arc<Error>>,
}

/// The part that belongs to the writer.
pub struct Log {
    /// The header that the log's records belong to.
    header: LogHeader,
    /// The number of the running transaction.
    pub sequence: u64,
    /// Where its first record will be.
    start: BlockNo,
    /// The first block past the log.
    pub end: BlockNo,
    /// The first slot that is not to be used for now. The writer moves it towards `end`.
    pub limit: u32,
    state: State,
    /// Whether invariant 6 holds for the slots that earlier mounts have left, too.
    scrubbed: bool,
    /// The slots from this one on are known to be zeros, apart from those that are in use.
    zero_from: u32,
    /// Whether some slot may hold data or an attribute that has since been overwritten.
    needs_wipe: bool,
    /// The block that each slot of the running transaction was given to, or none for a page of its tail.
    running: Vec<Option<BlockNo>>,
    /// The newest slot of each block in the log.
    slots: HashMap<BlockNo, Place>,
    /// Blocks in the log that have been freed, and need not be copied home.
    freed: HashSet<BlockNo>,
    in_place: data::InPlace,
    /// Blocks that cannot be written, of files that are deleted and still in use.
    waived: HashSet<BlockNo>,
    /// Whether the writer's changes are to survive a kill.
    wants_tail: bool,
    tail: tail::Tail,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The header says that the log is empty.
    Clean,
    /// As a crash or a failed checkpoint left it: committed transactions, then perhaps part of one.
    Crashed,
    /// Transactions can be added.
    Open,
}

/// The slot at position `n` of a transaction that begins at `start`. A record precedes each batch.
fn slot_of(start: BlockNo, n: usize) -> BlockNo {
    start.plus((n + 1 + n / Record::CAPACITY) as u32)
}

/// The reverse of `slot_of`. It is `None` for the slot of a record.
fn position_of(start: BlockNo, slot: u32) -> Option<usize> {
    let offset = slot.checked_sub(start.get())? as usize;
    let (batch, within) = (offset / (Record::CAPACITY + 1), offset % (Record::CAPACITY + 1));
    Some(batch * Record::CAPACITY + within.checked_sub(1)?)
}

impl Journal {
    /// Stops the journal for good. The image stays as of the last commit.
    pub fn stop(&self, cause: &Error) {
        if self.stopped.set(Arc::new(cause.clone())).is_ok() {
            log::error!("turning read-only: {cause}");
        }
    }

    pub fn check_running(&self) -> Result<()> {
        match self.stopped.get() {
            Some(cause) => Err(Error::Stopped(cause.clone())),
            None => Ok(()),
        }
    }

    pub fn is_running(&self) -> bool {
        self.stopped.get().is_none()
    }

    pub fn is_durable(&self, sequence: u64) -> bool {
        sequence < self.durable.load(Ordering::Acquire)
    }

    /// Makes the writes that have finished durable, or stops the journal.
    fn barrier(&self) -> Result<()> {
        self.disk.barrier().inspect_err(|error| self.stop(error))
    }

    pub fn commits(&self) -> u64 {
        self.commits.load(Ordering::Relaxed)
    }
}

impl Log {
    /// Whether the image was left by a clean unmount and has not been changed since.
    pub fn is_clean(&self) -> bool {
        self.state == State::Clean
    }

    /// Whether the running transaction may be added to. If not, a checkpoint makes it so.
    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// Whether the running transaction is empty.
    pub fn is_idle(&self) -> bool {
        self.running.is_empty()
    }

    /// Whether the log is nearly all outdated versions, as frequent syncs leave it. A checkpoint is
    /// then cheap, and keeps the log on blocks that the host has allocated already.
    pub fn is_mostly_stale(&self) -> bool {
        let used = self.start.get() as usize;
        let live = self.slots.len() - self.freed.len();
        self.is_idle() && used >= STALE_FROM && live * STALE_RATIO < used
    }

    /// Whether the superblock must keep out readers who know no tails.
    pub fn may_have_tail(&self) -> bool {
        self.header.has_tail()
    }

    pub fn contains(&self, block: BlockNo) -> bool {
        self.slots.contains_key(&block)
    }

    /// The blocks that have been freed, and are still in the log.
    pub fn freed(&self) -> &HashSet<BlockNo> {
        &self.freed
    }

    /// The slot that the next block will be given.
    pub fn next_slot(&self) -> BlockNo {
        slot_of(self.start, self.running.len())
    }

    /// The first slot that is not kept for a block or a record.
    pub fn first_unused(&self) -> BlockNo {
        if self.is_idle() { self.start } else { self.next_slot() }
    }

    /// How many more blocks the running transaction should take. This leaves some headroom, for
    /// curing the fault if a checkpoint fails.
    pub fn room(&self) -> u32 {
        self.room_with_headroom().saturating_sub((self.limit / 8).min(MAX_HEADROOM))
    }

    /// How many more blocks the running transaction can take, for certain.
    pub fn room_with_headroom(&self) -> u32 {
        let left = self.limit.saturating_sub(self.next_slot().get());
        left - left.div_ceil(Record::CAPACITY as u32)
    }

    /// Adds a changed block to the running transaction, and releases it. It replaces `bdwrite`.
    pub fn write(&mut self, disk: &Disk, buf: Buf<'_>) {
        let slot = self.give_slot(disk, &buf, false);
        self.tail.note_bytes(&buf, slot);
        buf.bdwrite();
    }

    /// Adds the next slot to the running transaction, for `block` or for a page of the tail.
    fn take_slot(&mut self, block: Option<BlockNo>) -> BlockNo {
        let slot = self.next_slot();
        assert!(self.is_open() && slot < self.end, "the writer did not make room in the log");
        self.running.push(block);
        slot
    }

    /// Gives a block a slot in the running transaction, unless it has one that may be written again.
    fn give_slot(&mut self, disk: &Disk, buf: &Buf<'_>, inverted: bool) -> BlockNo {
        let block = buf.block();
        self.freed.remove(&block);
        let old = self.slots.get(&block).copied();
        let slot = match old {
            Some(old) if old.at >= self.start && !self.tail.is_pinned(old.at) => old.at,
            _ => self.take_slot(Some(block)),
        };
        let place = Place { at: slot, inverted };
        if old != Some(place) {
            self.slots.insert(block, place);
            disk.redirect(block, place);
        }
        slot
    }

    /// Makes the next header differ from that of an image without this `change`.
    pub fn add_to_history(&mut self, change: &[u8]) {
        self.header.add_to_history(change);
    }

    pub fn waive(&mut self, block: BlockNo) {
        self.waived.insert(block);
    }

    /// Whether a commit must wait for `block`, if that is a delayed write.
    pub fn is_needed(&self, block: BlockNo) -> bool {
        !self.waived.contains(&block) || self.contains(block)
    }

    /// Says that the running transaction frees these blocks, so their content need not be written.
    pub fn note_freed(&mut self, disk: &Disk, first: BlockNo, count: u32) {
        self.finish_overwrites(disk, first, count);
        self.in_place.remove(first, count);
        for block in (0..count).map(|n| first.plus(n)) {
            self.waived.remove(&block);
            if self.contains(block) {
                self.freed.insert(block);
            } else {
                disk.invalidate(block, 1);
            }
        }
    }
}
