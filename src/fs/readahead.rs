//! Deciding what to read before it is asked for. The answers are for `breada`.
//!
//! 1. **Follow.** A read that follows an earlier one opens a window, which doubles and stays ahead
//!    of the reader. That holds within a file, and across small files that lie in the order read.
//! 2. **Look.** A listing names inodes, and those name directories. They are wanted next.
//! 3. **Guess.** Files that were made together lie together, and are used together. So a miss
//!    fetches its surroundings: as much as the disk can send in the time that a wait costs, for as
//!    long as guesses are used. Inodes that are read in their order get more, even on a fast disk.
//!    Nothing is guessed around a miss in a large file: the blocks there are more of that file, and
//!    a random reader is no likelier to want them than any others.

use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;

use super::data::FileRun;
use super::inode::Incore;
use super::sums::Entries;
use super::{DirEntry, Fs, Inode};
use crate::cache::{BlockNo, Span};
use crate::disk::Flow;
use crate::layout::{BLOCK64, Kind};

/// The smallest window, in blocks. A random read that happens to follow another wastes this much.
const FIRST_WINDOW: u32 = 4;
/// Files of up to this many blocks count as small.
const SMALL_FILE: u32 = 1024;
/// A read of a small file follows one that ended within this many bytes on the disk.
const HOP: u64 = 256 << 10;

/// What one more block adds to a request, until that has been measured. This is 1 GB/s.
const BLOCK_TIME: Duration = Duration::from_micros(4);
/// The sizes of a guess, in blocks. A smaller one is not worth waking a thread.
const GUESSES: Range<u32> = 8..256;
/// Each block that is read ahead and used pays for guessing this many.
const REWARD: u64 = 16;
/// The most that can be saved up, in blocks. A guess spends at most a 32nd of the savings.
const CREDIT: u64 = 16384;

/// One reader's progress.
#[derive(Clone, Copy, Default)]
struct Stream {
    /// The byte after its furthest read. 0 in an unused entry.
    next: u64,
    window: u32,
    /// The block up to which reading has been started.
    ahead: u32,
}

/// The latest streams, newest first, since several readers may be at work.
#[derive(Default)]
pub(super) struct Streams([Stream; 4]);

impl Streams {
    /// Records a read of `bytes`. If it follows another, within `hop` bytes, returns the blocks to
    /// read ahead now.
    fn advance(&mut self, bytes: &Range<u64>, hop: u64, cap: u32) -> Option<Range<u32>> {
        let len = bytes.end - bytes.start;
        // The kernel sends its own large requests several at a time, and they overtake each other.
        let slack =
            |stream: &Stream| if stream.window > 0 && len > 4 * BLOCK64 { 4 * len } else { 0 };
        let follows = |stream: &Stream| {
            stream.next > 0 && stream.next.abs_diff(bytes.start) <= slack(stream).max(hop)
        };
        let found = self.0.iter().position(follows);
        let index = found.unwrap_or(self.0.len() - 1);
        self.0[..=index].rotate_right(1);
        let stream = &mut self.0[0];
        if found.is_none() {
            *stream = Stream { next: bytes.end, window: 0, ahead: 0 };
            return None;
        }
        stream.next = stream.next.max(bytes.end);
        let reader = stream.next.div_ceil(BLOCK64) as u32;
        let from = stream.ahead.max(reader);
        stream.ahead = from;
        if from - reader <= stream.window {
            stream.window =
                (stream.window * 2).max(FIRST_WINDOW).max((len / BLOCK64) as u32).min(cap);
            stream.ahead = from.saturating_add(stream.window);
        }
        Some(from..stream.ahead)
    }
}

#[derive(Default)]
struct Guesser {
    /// How much of `CREDIT` is spent.
    debt: u64,
    /// How many blocks that were read ahead have been rewarded.
    rewarded: u64,
    /// The size of the last guess.
    last: u32,
    /// Where the last guess ended, or the block after the last miss if that got none.
    next: u32,
}

impl Guesser {
    /// The size of the next guess, which is a power of two, and at most twice that of the last.
    /// It is 0 if no guess is worth making.
    fn size(&mut self, worthwhile: u32, used: u64, cap: u32) -> u32 {
        // A miss earns a little too, so that guessing can start again.
        let earned = used.saturating_sub(self.rewarded) * REWARD + 1;
        self.debt = self.debt.saturating_sub(earned);
        self.rewarded = used;
        let affordable = ((CREDIT - self.debt) / 32) as u32;
        let most = GUESSES.end.min(worthwhile).min(affordable).min(2 * self.last).min(cap);
        self.last = 1 << most.max(GUESSES.start / 2).ilog2();
        let size = if self.last < GUESSES.start { 0 } else { self.last };
        self.debt += u64::from(size);
        size
    }
}

/// What is known of reads across files.
#[derive(Default)]
pub(super) struct Neighbours {
    streams: Mutex<Streams>,
    guesser: Mutex<Guesser>,
}

/// What a read of a file is to start besides itself.
pub(super) struct Ahead {
    pub spans: Vec<Span>,
    /// The flow of both the read and the spans.
    pub flow: Flow,
}

impl Fs {
    /// Rule 1, within a file, for a read of `bytes`.
    pub(super) fn ahead_in_file(&self, core: &Incore, ip: &Inode, bytes: &Range<u64>) -> Ahead {
        let Some(window) = core.streams.lock().advance(bytes, 0, self.disk().window) else {
            return Ahead { spans: Vec::new(), flow: Flow::Cached };
        };
        let flow = self.sequential_read_flow(ip);
        Ahead { spans: self.spans(ip, window, flow), flow }
    }

    /// Rule 1 across files, and rule 3, for a read of `count` blocks of `ip` from `first` on.
    pub(super) fn ahead_on_disk(&self, ip: &Inode, first: BlockNo, count: u32) -> Vec<Span> {
        if ip.size_in_blocks() > SMALL_FILE {
            return Vec::new();
        }
        let Some((group, _)) = self.geometry().locate_block(first.get()) else { return Vec::new() };
        let bytes = u64::from(first.get()) * BLOCK64..u64::from(first.get() + count) * BLOCK64;
        let window = self.neighbours.streams.lock().advance(&bytes, HOP, self.disk().window / 4);
        let window =
            window.and_then(|blocks| self.span(blocks, &self.geometry().data(group), None));
        self.guess_in_data(first).into_iter().chain(window).collect()
    }

    /// Rules 1 and 3 for a pass over a directory, which is about to read `block`, its `lbn`.
    pub(super) fn ahead_in_directory(&self, dir: &Inode, lbn: u32, block: BlockNo) -> Vec<Span> {
        let mut spans = Vec::from_iter(self.guess_in_data(block));
        if lbn.is_power_of_two() || lbn.is_multiple_of(32) {
            let window = self.disk().window.min(64);
            spans.extend(self.spans(dir, lbn + 1..lbn + 1 + window, Flow::Cached));
        }
        spans
    }

    /// Rule 3, for a read of `block` of a group's i-list.
    pub(super) fn ahead_in_ilist(&self, block: BlockNo, group: u32) -> Option<Span> {
        self.guess(block, &self.geometry().ilist(group), Some(Kind::Inodes))
    }

    /// Rule 3, for a read of a table of checksums. A group has few, so a miss fetches the others too.
    pub(super) fn ahead_in_tables(&self, entries: &Entries) -> Option<Span> {
        if self.disk().is_cached(entries.table) {
            return None;
        }
        let sb = self.geometry();
        let group = entries.label.owner;
        let tables = sb.table(group, 0).get()..sb.first_data_block(group);
        let reach = self.disk().window / 2;
        let around = entries.table.get().saturating_sub(reach)..entries.table.get() + reach;
        self.span(around, &tables, Some(Kind::Sums))
    }

    /// The tables to read along with `run`, if its checksums are wanted and not cached.
    fn missing_tables(&self, run: FileRun) -> Option<Span> {
        if !self.verifies_data() {
            return None;
        }
        self.ahead_in_tables(self.entries_for(run.first, run.count).last()?)
    }

    /// If a read of `run` has to wait for its checksums, starts reading the run itself meanwhile.
    pub(super) fn read_beside_tables(&self, run: FileRun, flow: Flow) {
        if self.missing_tables(run).is_some() {
            let disk = self.disk();
            disk.read_ahead(&[disk.span(run.first, run.count, Some(Kind::Data), flow)]);
        }
    }

    /// Rule 2: starts reading the inodes of entries that have been listed.
    pub(super) fn read_inodes_ahead(&self, entries: &[DirEntry]) {
        let disk = self.disk();
        let places = entries.iter().filter_map(|entry| self.ilist_place(entry.target.ino).ok());
        let mut blocks = Vec::from_iter(places.map(|place| place.block));
        blocks.sort_unstable();
        blocks.dedup();
        // A single block is left for whoever wants it. That is no slower, and their miss earns a guess.
        if blocks.len() > 1 && disk.window > 0 {
            let span = |block| disk.span(block, 1, Some(Kind::Inodes), Flow::Cached);
            disk.read_ahead(&Vec::from_iter(blocks.into_iter().map(span)));
        }
    }

    /// Rule 2: if an inode that has been listed is a directory, starts reading its first blocks.
    pub fn read_directory_ahead(&self, ip: &Inode) {
        if ip.is_dir()
            && let Some(first) = BlockNo::new(ip.addr[0])
        {
            let own = self.spans(ip, 0..self.disk().window.min(FIRST_WINDOW), Flow::Cached);
            let guess = self.guess_in_data(first);
            self.disk().read_ahead(&Vec::from_iter(guess.into_iter().chain(own)));
        }
    }

    fn guess_in_data(&self, block: BlockNo) -> Option<Span> {
        let (group, _) = self.geometry().locate_block(block.get())?;
        self.guess(block, &self.geometry().data(group), None)
    }

    /// The aligned blocks around `block`, within `bounds`, if it is missing and they are worth it.
    fn guess(&self, block: BlockNo, bounds: &Range<u32>, kind: Option<Kind>) -> Option<Span> {
        // A cluster comes whole in any case, and is guess enough.
        if self.options.cluster > 1 || self.disk().is_cached(block) {
            return None;
        }
        let used = self.cache().stats().readahead_used;
        let worth_a_wait = self.worth_a_wait();
        let mut guesser = self.neighbours.guesser.lock();
        // Rule 1 does not cover the i-list, so a pass over it is noticed here.
        let is_in_order = kind == Some(Kind::Inodes) && block.get() == guesser.next;
        let worthwhile = if is_in_order { GUESSES.end } else { worth_a_wait };
        let size = guesser.size(worthwhile, used, self.disk().window);
        if size == 0 {
            guesser.next = block.get() + 1;
            return None;
        }
        let start = block.get() - block.get() % size;
        guesser.next = start + size;
        self.span(start..start + size, bounds, kind)
    }

    /// How many blocks the disk can send in the time that one wait for it costs.
    fn worth_a_wait(&self) -> u32 {
        let timing = self.cache().timing();
        let (latency, block_time) = match self.options.latency {
            Some(latency) => (latency, BLOCK_TIME),
            None => (timing.latency(), timing.block_time().unwrap_or(BLOCK_TIME)),
        };
        latency.div_duration_f32(block_time) as u32
    }

    /// Those of `blocks` that are within `bounds`, if any are.
    fn span(&self, blocks: Range<u32>, bounds: &Range<u32>, kind: Option<Kind>) -> Option<Span> {
        let blocks = blocks.start.max(bounds.start)..blocks.end.min(bounds.end);
        if blocks.is_empty() {
            return None;
        }
        Some(self.disk().span(BlockNo::new(blocks.start)?, blocks.len() as u32, kind, Flow::Cached))
    }

    /// Where some of a locked inode's logical blocks are, with their checksums and the indirect blocks
    /// that come next.
    fn spans(&self, ip: &Inode, blocks: Range<u32>, flow: Flow) -> Vec<Span> {
        let disk = self.disk();
        let end = blocks.end.min(ip.size_in_blocks());
        let mut lbn = blocks.start;
        let mut spans = Vec::new();
        // The reader will meet an error for itself, if it gets that far.
        while lbn < end
            && let Ok(extent) = self.bmap(ip, lbn, end - lbn)
        {
            if let Some(run) = extent.run_of(ip.ino) {
                if !ip.is_dir() {
                    spans.extend(self.missing_tables(run));
                }
                spans.push(disk.span(run.first, run.count, ip.content(), flow));
            }
            for block in self.next_indirect(&extent) {
                spans.push(disk.span(block, 1, Some(Kind::Indirect), flow));
            }
            lbn += extent.len;
        }
        spans
    }
}
