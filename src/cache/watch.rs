//! Watching the cache: counters, a stream of events, and a picture of the lists.
//!
//! With no watcher, an event costs one test of an empty vector.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

pub(crate) use super::io::Direction;
use super::io::Job;
pub(crate) use super::pool::Status;
use super::pool::{BufId, List};
use super::timing::Timing;
use super::{Addr, BlockNo, Cache, Pool};

/// What a cache has done since it was made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Stats {
    /// Requests for a block that found its content in the cache.
    pub hits: u64,
    /// Requests for a block that did not.
    pub misses: u64,
    /// Read requests sent to devices.
    pub device_reads: u64,
    /// Write requests sent to devices.
    pub device_writes: u64,
    /// Flushes sent to devices.
    pub device_flushes: u64,
    /// Blocks in the read requests.
    pub blocks_read: u64,
    /// Blocks in the write requests.
    pub blocks_written: u64,
    /// Blocks read before anyone asked for them.
    pub readahead_blocks: u64,
    /// Those of them that were then asked for.
    pub readahead_used: u64,
    /// Those of them that were evicted unused.
    pub readahead_wasted: u64,
    /// Valid blocks whose buffer went to another block.
    pub evictions: u64,
    /// How often `getblk` met each of its five cases.
    pub getblk_cases: [u64; 5],
}

/// The call that caused an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Getblk,
    Bread,
    Breada,
    Brelse,
    Bwrite,
    Bawrite,
    Bdwrite,
}

impl Call {
    pub fn name(self) -> &'static str {
        match self {
            Self::Getblk => "getblk",
            Self::Bread => "bread",
            Self::Breada => "breada",
            Self::Brelse => "brelse",
            Self::Bwrite => "bwrite",
            Self::Bawrite => "bawrite",
            Self::Bdwrite => "bdwrite",
        }
    }
}

/// The cases of `getblk`, with their textbook numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Case {
    Found = 1,
    Reused = 2,
    Delayed = 3,
    Empty = 4,
    Busy = 5,
}

impl Case {
    /// What `getblk` found in each case, in order.
    pub const NAMES: [&str; 5] = [
        "cached and free",
        "not cached",
        "head is a delayed write",
        "free list empty",
        "cached but locked",
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// One turn of `getblk`. `other` is the block that case 2 evicts or case 3 starts writing.
    Get { call: Call, block: BlockNo, tag: u8, case: Case, hit: bool, other: Option<BlockNo> },
    /// A block starts being read ahead, into the buffer of `evicted`.
    Ahead { block: BlockNo, tag: u8, evicted: Option<BlockNo> },
    /// A holder gives a buffer back.
    Release { call: Call, block: BlockNo, tag: u8 },
    /// A device request starts. `tag` is that of its first block.
    Request { direction: Direction, first: BlockNo, count: u32, tag: u8 },
    /// A device flush starts.
    Flush,
    /// A caller has waited for a device.
    Wait { waited: Duration, latency: Duration },
}

/// The cache's end of an event stream.
pub(super) struct Tap {
    sender: SyncSender<Event>,
    dropped: Arc<AtomicU64>,
}

/// The watcher's end. Dropping it ends the stream.
pub(crate) struct Watcher {
    pub events: Receiver<Event>,
    /// How many events found the queue full.
    pub dropped: Arc<AtomicU64>,
}

/// One buffer, as a watcher sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BufView {
    pub block: Option<BlockNo>,
    pub status: Status,
    pub tag: u8,
}

impl Pool {
    #[cold]
    fn emit(&mut self, event: Event) {
        self.taps.retain(|tap| match tap.sender.try_send(event) {
            Err(TrySendError::Disconnected(_)) => false,
            Err(TrySendError::Full(_)) => {
                tap.dropped.fetch_add(1, Ordering::Relaxed);
                true
            }
            Ok(()) => true,
        });
    }

    fn view(&self, id: BufId) -> BufView {
        BufView { block: self[id].block, status: self[id].status, tag: self[id].tag }
    }

    fn valid_block(&self, id: BufId) -> Option<BlockNo> {
        if self[id].is(Status::VALID) { self[id].block } else { None }
    }

    /// Records that `getblk`, looking for `addr`, is about to act on buffer `id`.
    #[inline]
    pub fn note(&mut self, case: Case, addr: Addr, id: Option<BufId>) {
        let status = id.map_or(Status::empty(), |id| self[id].status);
        let hit = case == Case::Found && status.contains(Status::VALID);
        self.stats.getblk_cases[case as usize - 1] += 1;
        if hit {
            self.stats.hits += 1;
            self.stats.readahead_used += u64::from(status.contains(Status::AHEAD));
        } else if matches!(case, Case::Found | Case::Reused) {
            self.stats.misses += 1;
        }
        if !self.taps.is_empty() {
            let other = match id {
                Some(id) if !self[id].holds(addr) => self.valid_block(id),
                _ => None,
            };
            let Addr { call, block, tag, .. } = addr;
            self.emit(Event::Get { call, block, tag, case, hit, other });
        }
    }

    pub fn note_ahead(&mut self, addr: Addr, id: BufId) {
        self.stats.readahead_blocks += 1;
        if !self.taps.is_empty() {
            let evicted = self.valid_block(id);
            self.emit(Event::Ahead { block: addr.block, tag: addr.tag, evicted });
        }
    }

    pub fn note_eviction(&mut self, id: BufId) {
        self.stats.evictions += u64::from(self[id].is(Status::VALID));
        self.stats.readahead_wasted += u64::from(self[id].is(Status::AHEAD));
    }

    #[inline]
    pub fn note_release(&mut self, call: Call, id: BufId) {
        if !self.taps.is_empty()
            && let Some(block) = self[id].block
        {
            self.emit(Event::Release { call, block, tag: self[id].tag });
        }
    }

    pub fn note_request(&mut self, job: &Job) {
        let Job { direction, first, .. } = *job;
        let count = job.parts.len() as u32;
        match direction {
            Direction::Read => {
                self.stats.device_reads += 1;
                self.stats.blocks_read += u64::from(count);
            }
            Direction::Write => {
                self.stats.device_writes += 1;
                self.stats.blocks_written += u64::from(count);
            }
        }
        self.emit(Event::Request { direction, first, count, tag: self[job.parts[0].id].tag });
    }

    /// Records that a caller has waited for a device since `began`. `None` means that it has not.
    pub fn note_wait(&mut self, began: Option<Instant>) {
        if let Some(began) = began {
            let waited = began.elapsed();
            self.timing.waited += waited;
            self.emit(Event::Wait { waited, latency: self.timing.latency() });
        }
    }

    pub fn note_flush(&mut self) {
        self.stats.device_flushes += 1;
        self.emit(Event::Flush);
    }
}

impl Cache {
    /// The counters.
    pub fn stats(&self) -> Stats {
        self.shared.pool.lock().stats.clone()
    }

    pub(crate) fn timing(&self) -> Timing {
        self.shared.pool.lock().timing
    }

    /// Starts a stream of events. An event is dropped if `backlog` others are still unread.
    pub(crate) fn watch(&self, backlog: usize) -> Watcher {
        let (sender, events) = sync_channel(backlog);
        let dropped = Arc::new(AtomicU64::new(0));
        self.shared.pool.lock().taps.push(Tap { sender, dropped: dropped.clone() });
        Watcher { events, dropped }
    }

    /// Shows `visit` each buffer that has a block, with the number of its hash queue, in order.
    pub(crate) fn survey(&self, mut visit: impl FnMut(usize, BufView)) {
        let pool = self.shared.pool.lock();
        for number in 0..pool.queues {
            for id in pool.walk(List::Hash, pool.queue(number)) {
                visit(number as usize, pool.view(id));
            }
        }
    }

    /// The free list, head first.
    pub(crate) fn free_list(&self) -> Vec<BufView> {
        let pool = self.shared.pool.lock();
        pool.free_list().map(|id| pool.view(id)).collect()
    }
}
