//! Guessing what will be read next, from where it lies.
//!
//! Files that were made together lie together, and are used together. So a miss fetches its surroundings:
//! as much as the disk can send in the time that a wait costs, for as long as guesses are used. Inodes
//! that are read in their order get more, even on a fast disk.

use std::ops::Range;
use std::time::Duration;

use crate::cache::{BlockNo, Span};
use crate::disk::Flow;
use crate::fs::Fs;
use crate::layout::Kind;

/// What one more block adds to a request, until that has been measured. This is 1 GB/s.
const BLOCK_TIME: Duration = Duration::from_micros(4);
/// The sizes of a guess, in blocks. A smaller one is not worth waking a thread.
const GUESSES: Range<u32> = 8..256;
/// Each block that is read ahead and used pays for guessing this many.
const REWARD: u64 = 16;
/// The most that can be saved up, in blocks. A guess spends at most a 32nd of the savings.
const CREDIT: u64 = 16384;

#[derive(Default)]
pub struct Guesser {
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

impl Fs {
    /// The guess for a read of `block` of a group's i-list.
    pub fn ahead_in_ilist(&self, block: BlockNo, group: u32) -> Option<Span> {
        self.guess(block, &self.geometry().ilist(group), Some(Kind::Inodes))
    }

    pub fn guess_in_data(&self, block: BlockNo) -> Option<Span> {
        let (group, _) = self.geometry().locate_block(block.get())?;
        self.guess(block, &self.geometry().data(group), None)
    }

    /// The aligned blocks around `block`, within `bounds`, if it is missing and they are worth it.
    fn guess(&self, block: BlockNo, bounds: &Range<u32>, kind: Option<Kind>) -> Option<Span> {
        // A cluster comes whole in any case, and is guess enough.
        if self.has_clusters() || self.disk().is_cached(block) {
            return None;
        }
        let used = self.cache().stats().readahead_used;
        let worth_a_wait = self.worth_a_wait();
        let mut guesser = self.guesser.lock();
        // No stream covers the i-list, so a pass over it is noticed here.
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
    pub fn span(
        &self,
        blocks: Range<u32>,
        bounds: &Range<u32>,
        kind: Option<Kind>,
    ) -> Option<Span> {
        let blocks = blocks.start.max(bounds.start)..blocks.end.min(bounds.end);
        if blocks.is_empty() {
            return None;
        }
        Some(self.disk().span(BlockNo::new(blocks.start)?, blocks.len() as u32, kind, Flow::Cached))
    }
}
