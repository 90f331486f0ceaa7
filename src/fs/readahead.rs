//! Deciding what to read before it is asked for. The answers are for `breada`.
//!
//! 1. **Follow.** A read that follows an earlier one opens a window, which doubles and stays ahead
//!    of the reader. That holds within a file, and across small files that lie in the order read.
//! 2. **Look.** A listing names inodes, and those name directories. They are wanted next.
//! 3. **Guess.** Files that were made together lie together, and are used together. So a miss
//!    fetches its surroundings: as much as the disk can send in the time that a wait costs, for as
//!    long as guesses are used. A large file is not guessed at, as its neighbours are itself.

use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;

use super::inode::Incore;
use super::{DirEntry, Fs, Inode};
use crate::cache::{BlockNo, Span};
use crate::layout::{BLOCK64, Kind};

/// The smallest window, in blocks. A random read that happens to follow another wastes this much.
const FIRST_WINDOW: u32 = 4;
/// Files of up to this many blocks count as small.
const SMALL_FILE: u32 = 1024;
/// A read of a small file follows one that ended within this many bytes on the disk.
const HOP: u64 = 256 << 10;

/// What one more block adds to a request, at 1 GB/s.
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
    last: u32,
}

impl Guesser {
    /// The size of the next guess, which is a power of two, and at most twice that of the last.
    fn size(&mut self, latency: Duration, used: u64, cap: u32) -> u32 {
        // A miss earns a little too, so that guessing can start again.
        let earned = used.saturating_sub(self.rewarded) * REWARD + 1;
        (self.debt, self.rewarded) = (self.debt.saturating_sub(earned), used);
        let worthwhile = latency.div_duration_f32(BLOCK_TIME) as u32;
        let limits = [worthwhile, ((CREDIT - self.debt) / 32) as u32, 2 * self.last, cap];
        self.last =
            1 << limits.into_iter().fold(GUESSES.end, u32::min).max(GUESSES.start / 2).ilog2();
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

impl Fs {
    /// Rule 1, within a file. Returns what to read ahead of `bytes`, and whether that read is part
    /// of a pass over a file larger than the cache, which would only push everything else out.
    pub(super) fn ahead_in_file(
        &self,
        core: &Incore,
        ip: &Inode,
        bytes: &Range<u64>,
    ) -> (Vec<Span>, bool) {
        let window = core.streams.lock().advance(bytes, 0, self.disk().window);
        let passing = window.is_some() && ip.size_in_blocks() as usize > self.options.cache.buffers;
        (window.map_or(Vec::new(), |window| self.spans(ip, window, passing)), passing)
    }

    /// Rule 1 across files, and rule 3, for a read of `count` blocks of `ip` from `first` on.
    pub(super) fn ahead_on_disk(&self, ip: &Inode, first: BlockNo, count: u32) -> Vec<Span> {
        let place = self.geometry.locate_block(first.get());
        let Some((group, _)) = place.filter(|_| ip.size_in_blocks() <= SMALL_FILE) else {
            return Vec::new();
        };
        let (data, cap) = (self.geometry.data(group), self.disk().window / 4);
        let bytes = u64::from(first.get()) * BLOCK64..u64::from(first.get() + count) * BLOCK64;
        let window = self.neighbours.streams.lock().advance(&bytes, HOP, cap);
        let window = window.and_then(|blocks| self.span(blocks, &data, None));
        self.guess_in_data(first).into_iter().chain(window).collect()
    }

    /// Rules 1 and 3 for a pass over a directory, which is about to read `block`, its `lbn`.
    pub(super) fn ahead_in_directory(&self, dir: &Inode, lbn: u32, block: BlockNo) -> Vec<Span> {
        let due = lbn.is_power_of_two() || lbn.is_multiple_of(32);
        let window = if due { self.disk().window.min(64) } else { 0 };
        let guess = self.guess_in_data(block);
        guess.into_iter().chain(self.spans(dir, lbn + 1..lbn + 1 + window, false)).collect()
    }

    /// Rule 3, for a read of `block` of a group's i-list.
    pub(super) fn ahead_in_ilist(&self, block: BlockNo, group: u32) -> Option<Span> {
        let ilist = self.geometry.ilist_block(group, 0).get()..self.geometry.data(group).start;
        self.guess(block, &ilist, Some(Kind::Inodes))
    }

    /// Rule 2, for entries that have been listed.
    pub(super) fn expect_inodes(&self, entries: &[DirEntry]) {
        let places = entries.iter().filter_map(|entry| self.ilist_place(entry.target.ino).ok());
        let mut blocks = Vec::from_iter(places.map(|(block, ..)| block));
        blocks.sort_unstable();
        blocks.dedup();
        // A single block is as soon read by whoever wants it, and is then worth a guess.
        if blocks.len() > 1 && self.disk().window > 0 {
            let spans = blocks.into_iter().map(|block| (self.disk().addr(block, Kind::Inodes), 1));
            self.cache().read_spans(&Vec::from_iter(spans));
        }
    }

    /// Rule 2, for an inode that has been listed.
    pub fn expect(&self, ip: &Inode) {
        if let Some(first) = BlockNo::new(ip.addr[0]).filter(|_| ip.is_dir()) {
            let own = self.spans(ip, 0..self.disk().window.min(FIRST_WINDOW), false);
            self.cache()
                .read_spans(&Vec::from_iter(self.guess_in_data(first).into_iter().chain(own)));
        }
    }

    fn guess_in_data(&self, block: BlockNo) -> Option<Span> {
        let (group, _) = self.geometry.locate_block(block.get())?;
        self.guess(block, &self.geometry.data(group), None)
    }

    /// The aligned blocks around `block`, within `bounds`, if it is missing and they are worth it.
    fn guess(&self, block: BlockNo, bounds: &Range<u32>, kind: Option<Kind>) -> Option<Span> {
        let cache = self.cache();
        if cache.incore(self.disk().dev.block(block)) {
            return None;
        }
        let latency = self.options.latency.unwrap_or_else(|| cache.timing().latency);
        let used = cache.stats().readahead_used;
        let size = self.neighbours.guesser.lock().size(latency, used, self.disk().window);
        let start = block.get() - block.get().checked_rem(size)?;
        self.span(start..start + size, bounds, kind)
    }

    fn span(&self, blocks: Range<u32>, bounds: &Range<u32>, kind: Option<Kind>) -> Option<Span> {
        let blocks = blocks.start.max(bounds.start)..blocks.end.min(bounds.end);
        let first = BlockNo::new(blocks.start).filter(|_| !blocks.is_empty())?;
        let addr = kind.map_or(self.disk().dev.block(first), |kind| self.disk().addr(first, kind));
        Some((addr, blocks.len() as u32))
    }

    /// Where some of a locked inode's logical blocks are, and the indirect blocks that come next.
    fn spans(&self, ip: &Inode, blocks: Range<u32>, stream: bool) -> Vec<Span> {
        let (mut lbn, end, mut spans) =
            (blocks.start, blocks.end.min(ip.size_in_blocks()), Vec::new());
        let addr = |block| self.disk().addr(block, ip.content().unwrap_or(Kind::Data));
        // The reader will meet an error for itself, if it gets that far.
        while lbn < end
            && let Ok(extent) = self.bmap(ip, lbn, end - lbn)
        {
            spans.extend(extent.start.map(|first| (addr(first).streamed(stream), extent.len)));
            let indirect = self.next_indirect(&extent).into_iter();
            spans.extend(
                indirect.map(|block| (self.disk().addr(block, Kind::Indirect).streamed(stream), 1)),
            );
            lbn += extent.len;
        }
        spans
    }
}
