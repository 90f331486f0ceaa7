//! Room on the host of a sparse image.
//!
//! A block is backed before it is used. So a full host refuses the operation that needs the block,
//! as a full disk does, instead of a delayed write that has been promised and blocks every commit.

use std::ops::Range;

use rangemap::RangeSet;

use super::Disk;
use crate::cache::BlockNo;
use crate::error::Result;

/// Forgetting what is backed only costs asking again.
const MAX_RUNS: usize = 4096;

#[derive(Default)]
pub struct Backing {
    known: RangeSet<u32>,
    /// How many blocks have been asked for.
    total: u32,
}

impl Backing {
    /// Backs `blocks`. Asking is slow, so if it has to, it first tries for all up to `wish`.
    pub fn provide(&mut self, disk: &Disk, blocks: Range<u32>, wish: u32) -> Result<()> {
        let gap = self.known.gaps(&blocks).next();
        let Some(first) = gap.and_then(|gap| BlockNo::new(gap.start)) else { return Ok(()) };
        let ask =
            |end: u32| disk.cache.reserve(disk.dev.block(first), end - first.get()).map(|()| end);
        let end = ask(wish.max(blocks.end)).or_else(|_| ask(blocks.end))?;
        if self.known.len() >= MAX_RUNS {
            self.known.clear();
        }
        self.known.insert(first.get()..end);
        self.total = self.total.saturating_add(end - first.get());
        Ok(())
    }

    /// How many blocks of data to back before they are needed: more as more is written, so that
    /// little is taken in vain, and at most 8 MiB.
    pub fn lead(&self) -> u32 {
        (self.total / 16).clamp(8, 2048)
    }

    /// The first block from `block` on that is not known to be backed.
    pub fn end_of(&self, block: u32) -> u32 {
        self.known.get(&block).map_or(block, |run| run.end)
    }

    /// Notes that `blocks` have been discarded.
    pub fn forget(&mut self, blocks: Range<u32>) {
        self.known.remove(blocks);
    }
}
