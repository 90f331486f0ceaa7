//! The journal: transactions that a crash leaves whole or absent.
//!
//! Changing a metadata block gives it a slot in the log. From then on the cache reads and writes
//! that block at its slot, so it can be evicted at any time and never reaches its home early. A
//! commit writes the changed blocks and then the records that list them. A checkpoint copies the
//! logged blocks home and empties the log. Recovery only has to find out which block is in which
//! slot, so it writes nothing.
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
//! 6. File data that is a [lookalike](crate::layout::is_lookalike) never enters the log.
//!
//! # Locks
//!
//! [`Log`] belongs to the filesystem's one writer. `Journal::turn` is taken after that, and is held
//! until the commit is durable. The writer's lock need not be, so work goes on during the flushes.

mod backing;
mod checkpoint;
mod commit;
mod disk;
mod recover;
mod scan;
mod superblock;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::cache::{BlockNo, Buf};
use crate::error::{Error, Result};
use crate::layout::{Kind, LOG_ENDS, LOG_START, Record};
pub use backing::Backing;
pub use commit::Commit;
pub use disk::Disk;
pub use recover::{Salvage, format, recover, salvage};

/// Up to this much file data goes through the log with its transaction. Writing it twice is
/// cheaper than the second flush that ordering it would take.
const SMALL_DATA: usize = 16;

/// The log is backed this many slots ahead, so that files can be deleted when the host is full.
const SLOTS_AHEAD: u32 = 128;
/// mkfs backs the log up to here, where the smallest one ends.
const ALWAYS_BACKED: u32 = LOG_ENDS[0];

/// The part of the journal that all threads share.
pub struct Journal {
    pub disk: Disk,
    /// The transaction that is closed and not yet durable.
    turn: Mutex<Option<commit::Closed>>,
    /// Transactions with lower numbers are durable.
    durable: AtomicU64,
    commits: AtomicU64,
    stopped: OnceLock<Arc<Error>>,
}

/// The part that belongs to the writer.
pub struct Log {
    /// The number of the running transaction.
    pub sequence: u64,
    /// Where its first record will be.
    start: BlockNo,
    /// The first block past the log.
    end: BlockNo,
    /// The first slot that the host may have no room for.
    backed: u32,
    state: State,
    /// Whether invariant 6 holds for the slots that earlier mounts have left, too.
    scrubbed: bool,
    /// The running transaction's blocks, in the order of their slots.
    running: Vec<BlockNo>,
    /// The newest slot of each block in the log.
    slots: HashMap<BlockNo, BlockNo>,
    /// Blocks in the log that have been freed, and need not be copied home.
    dead: HashSet<BlockNo>,
    data: Data,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The header says that the log is empty.
    Clean,
    /// As a crash or a failed checkpoint left it: committed transactions, then perhaps part of one.
    Crashed,
    Open,
}

/// The file data that the running transaction has written in place.
#[derive(Default)]
struct Data {
    /// The blocks, while they are few.
    blocks: Vec<BlockNo>,
    /// Whether there is more than `blocks` lists.
    more: bool,
    /// Whether the transaction makes any of it visible.
    exposed: bool,
}

impl Journal {
    /// Stops the journal for good. The image stays as of the last commit.
    pub fn stop(&self, cause: &Error) {
        if self.stopped.set(Arc::new(cause.clone())).is_ok() {
            log::error!("turning read-only: {cause}");
        }
    }

    pub fn check_running(&self) -> Result<()> {
        self.stopped.get().map_or(Ok(()), |cause| Err(Error::Stopped(cause.clone())))
    }

    pub fn is_durable(&self, sequence: u64) -> bool {
        sequence < self.durable.load(Ordering::Acquire)
    }

    /// Makes the writes that have finished durable, or stops the journal.
    fn barrier(&self) -> Result<()> {
        let Disk { cache, dev, .. } = &self.disk;
        cache.barrier(*dev).map_err(Error::from).inspect_err(|error| self.stop(error))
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

    pub fn is_idle(&self) -> bool {
        self.running.is_empty()
    }

    /// Whether the log is nearly all outdated versions, as frequent syncs leave it. A checkpoint is
    /// then cheap, and keeps the log on blocks that the host of a sparse image has allocated.
    pub fn is_mostly_stale(&self) -> bool {
        let (used, live) = (self.start.get() as usize, self.slots.len() - self.dead.len());
        self.is_idle() && used >= 512 && live * 16 < used
    }

    pub fn holds(&self, block: BlockNo) -> bool {
        self.slots.contains_key(&block)
    }

    /// The blocks that have been freed, and are still in the log.
    pub fn freed(&self) -> impl Iterator<Item = BlockNo> {
        self.dead.iter().copied()
    }

    /// The slots that are neither in use nor kept ready.
    pub fn unused(&self) -> std::ops::Range<u32> {
        self.backed..self.end.get()
    }

    /// Has the host make room for the next slots. If it is full, the log ends early.
    pub fn back(&mut self, disk: &Disk, backing: &mut Backing) {
        let (next, end) = (self.slot(self.running.len()).get(), self.end.get());
        let [need, wish] = [next, next + 32 + next / 4].map(|slot| end.min(slot + SLOTS_AHEAD));
        if self.backed < need && backing.provide(disk, LOG_START.get()..need, wish).is_ok() {
            self.backed = backing.end_of(LOG_START.get()).min(end);
        }
    }

    /// The slot of the running transaction's `n`th block. A record precedes each batch.
    fn slot(&self, n: usize) -> BlockNo {
        self.start.plus((n + 1 + n / Record::CAPACITY) as u32)
    }

    /// How many more blocks the running transaction can take, for certain.
    pub fn room(&self) -> u32 {
        let left = self.backed.saturating_sub(self.slot(self.running.len()).get());
        left - left.div_ceil(Record::CAPACITY as u32)
    }

    /// Adds a changed block to the running transaction, and releases it. It replaces `bdwrite`.
    pub fn write(&mut self, disk: &Disk, buf: Buf<'_>) {
        self.enlist(disk, &buf);
        buf.bdwrite();
    }

    fn enlist(&mut self, disk: &Disk, buf: &Buf<'_>) {
        let block = buf.block();
        self.dead.remove(&block);
        if self.slots.get(&block).is_none_or(|&slot| slot < self.start) {
            let slot = self.slot(self.running.len());
            assert!(self.is_open() && slot < self.end, "the writer did not reserve log space");
            self.running.push(block);
            self.slots.insert(block, slot);
            disk.cache.redirect(disk.dev.block(block), slot);
        }
    }

    /// Accounts for a changed block of file data, which the caller then gives to `bdwrite`.
    pub fn note_data(&mut self, disk: &Disk, buf: &mut Buf<'_>) {
        buf.set_checked(false);
        let block = buf.block();
        if self.holds(block) {
            self.enlist(disk, buf);
        } else if !self.data.more && !self.data.blocks.contains(&block) {
            self.data.blocks.push(block);
            self.data.more = self.data.blocks.len() > SMALL_DATA;
        }
    }

    /// Fills blocks of file data with zeros.
    pub fn zero_data(&mut self, disk: &Disk, first: BlockNo, count: u32) -> Result<()> {
        let blocks: Vec<_> = (0..count).map(|n| first.plus(n)).collect();
        let logged: Vec<_> = blocks.iter().copied().filter(|&block| self.holds(block)).collect();
        self.data.more = true;
        for run in blocks.split(|block| logged.contains(block)).filter(|run| !run.is_empty()) {
            disk.zero(run[0], run.len() as u32)?;
        }
        for block in logged {
            let mut buf = disk.cache.getblk(disk.addr(block, Kind::Data))?;
            buf.fill(0);
            self.note_data(disk, &mut buf);
            buf.bdwrite();
        }
        Ok(())
    }

    /// Says that the running transaction must not outlive a crash without its file data.
    pub fn expose_data(&mut self) {
        self.data.exposed = true;
    }

    /// Says that the running transaction frees these blocks, so their content need not be written.
    pub fn note_freed(&mut self, disk: &Disk, first: BlockNo, count: u32) {
        self.data.blocks.retain(|block| !(first..first.plus(count)).contains(block));
        for block in (0..count).map(|n| first.plus(n)) {
            if self.holds(block) {
                self.dead.insert(block);
            } else {
                disk.cache.forget(disk.dev.block(block), 1);
            }
        }
    }
}
