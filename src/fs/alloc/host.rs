//! Room on the host: the filesystem that a sparse image is on.
//!
//! To back a block is to have the host set room aside for it. A mount backs each block before it uses
//! it. So a full host refuses the operation that needs the block, as a full disk does. Otherwise it
//! would refuse a delayed write, after the caller has been told of success. Asking the host is slow, so
//! more is backed than is needed. What is backed ahead of new data comes out of one budget, and is
//! given back if it stays unused.
//!
//! A step must not fail half-way, though the host may refuse the blocks that it is given. So a few
//! spare blocks are kept, which are free and backed.
//!
//! A host without `fallocate` gives room only to what is written. There a new block is filled with zeros
//! first, unless it is part of a large write, which is made at once.
//!
//! A freed block keeps its room. When the host refuses a step, it is given that room back, a group at a
//! time, and the step is tried again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use rangemap::RangeSet;

use super::groups::{BlockMap, FreeRun, entries_of};
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::fs::txn::Step;
use crate::fs::{Options, Writer};
use crate::journal::SMALL_DATA;
use crate::layout::{Bit, SUPERBLOCK, Superblock};

/// The most runs of backed blocks that are remembered. Forgetting them only costs asking again.
const MAX_RUNS: usize = 4096;
/// How many blocks of an i-list are backed at a time.
const ILIST_AHEAD: u32 = 16;
/// The most data blocks that may be backed and not yet allocated, all files together: 8 MiB.
const BUDGET: u32 = 2048;
/// At least this many are backed ahead of a new one, while the budget allows.
const DATA_AHEAD: u32 = 8;
/// More than any step needs: a symlink with attributes, in a directory that grows.
const SPARES: u32 = 8;

pub struct Host {
    /// Whether blocks outside the log are backed before they are used.
    backs_blocks: bool,
    /// Whether new blocks are filled on a host that cannot back them. A writer without a tail has promised
    /// nothing before its commit, so it is spared that.
    fills_blocks: bool,
    /// Whether freed blocks are given back.
    pub discards: bool,
    /// Whether the host holds only our changes.
    pub is_scratch: bool,
    /// The blocks that are known to be backed.
    backed: RangeSet<u32>,
    /// Those of them that were backed ahead of new data, and have not been allocated since.
    ahead: RangeSet<u32>,
    /// How many blocks have been asked for.
    total: u32,
    /// The groups whose free blocks may have room.
    pub roomy_groups: BTreeSet<u32>,
    /// Freed blocks that are to be discarded once they have left the log, by group.
    pub held_by_log: BTreeMap<u32, BlockMap>,
    /// Each spare is a run of one block. They are free in the bitmaps.
    pub spares: VecDeque<FreeRun>,
}

impl Host {
    pub fn new(sb: &Superblock, options: &Options) -> Self {
        Self {
            backs_blocks: options.back_blocks,
            fills_blocks: options.survives_kill,
            discards: options.discard,
            is_scratch: options.is_scratch,
            backed: RangeSet::new(),
            ahead: RangeSet::new(),
            total: 0,
            roomy_groups: (0..sb.ready_groups).collect(),
            held_by_log: BTreeMap::new(),
            spares: VecDeque::new(),
        }
    }

    /// Backs `blocks`, unless they are backed. If the host has the room, the same request backs those
    /// that follow too, up to block `wish`.
    fn back(&mut self, disk: &Disk, blocks: Range<u32>, wish: u32) -> Result<()> {
        let gap = self.backed.gaps(&blocks).next();
        let Some(first) = gap.and_then(|gap| BlockNo::new(gap.start)) else { return Ok(()) };
        let mut end = wish.max(blocks.end);
        if disk.back(first, end - first.get()).is_err() {
            end = blocks.end;
            disk.back(first, end - first.get())?;
        }
        if self.backed.len() >= MAX_RUNS {
            self.backed.clear();
        }
        self.backed.insert(first.get()..end);
        self.total = self.total.saturating_add(end - first.get());
        Ok(())
    }

    /// The first block from `block` on that is not known to be backed.
    pub fn backed_until(&self, block: u32) -> u32 {
        self.backed.get(&block).map_or(block, |run| run.end)
    }

    /// Notes that the room of `blocks` is being given back.
    pub fn note_given_back(&mut self, blocks: Range<u32>) {
        self.backed.remove(blocks.clone());
        self.ahead.remove(blocks);
    }

    /// How many data blocks to back ahead now. The more has been written, the more that is, so that
    /// little is taken in vain. Half of what is left of the budget stays for other files.
    fn lead(&self) -> u32 {
        let spent: u32 = self.ahead.iter().map(|run| run.len() as u32).sum();
        (self.total / 16).max(DATA_AHEAD).min(BUDGET.saturating_sub(spent) / 2)
    }

    /// Whether files that have stopped growing have used up the budget.
    pub fn is_budget_spent(&self) -> bool {
        self.lead() < DATA_AHEAD
    }
}

impl Writer {
    /// Backs blocks outside the log, and if the host has room, more up to block `wish`.
    pub fn back(&mut self, first: BlockNo, count: u32, wish: u32) -> Result<()> {
        if !self.host.backs_blocks {
            return Ok(());
        }
        self.host.back(&self.disk, first.get()..first.get() + count, wish)
    }

    fn must_fill(&self) -> bool {
        self.host.fills_blocks && !self.disk.can_back()
    }

    /// Fills unused blocks, if only that gives them room. Those that are still in the log must stay.
    fn fill(&self, first: BlockNo, count: u32) -> Result<()> {
        if self.must_fill() && !(0..count).any(|n| self.log().contains(first.plus(n))) {
            self.disk.fill(first, count)?;
        }
        Ok(())
    }

    /// Backs the first block of a group that has never been written.
    pub fn back_group(&mut self, group: u32) -> Result<()> {
        let block = self.sb().group(group);
        self.back(block, 1, block.get() + 1)?;
        self.fill(block, 1)
    }

    /// Backs a block of `group`'s i-list that has never been written.
    pub fn back_ilist(&mut self, group: u32, block: BlockNo) -> Result<()> {
        let wish = self.sb().ilist(group).end.min(block.get() + ILIST_AHEAD);
        self.back(block, 1, wish)?;
        self.fill(block, 1)
    }

    /// Backs blocks that are about to be allocated, and some that follow them.
    pub fn back_free(&mut self, run: &FreeRun) -> Result<()> {
        for entries in entries_of(*self.sb(), run.group, run.bits.clone()) {
            self.back(entries.table, 1, self.sb().first_data_block(run.group))?;
            if self.must_fill() && !entries.is_table_in_use(&self.taken(run.group)?) {
                self.fill(entries.table, 1)?;
            }
        }
        let first = self.data_block(run.group, run.bits.start);
        let count = run.bits.len() as u32;
        self.back_data(run, first)?;
        // A large write delays at most its last block.
        if count as usize <= SMALL_DATA {
            self.fill(first, count)
        } else {
            self.fill(first.plus(count - 1), 1)
        }
    }

    /// `back_free` for the blocks themselves, of which `first` is the first.
    fn back_data(&mut self, run: &FreeRun, first: BlockNo) -> Result<()> {
        let end = first.get() + run.bits.len() as u32;
        self.host.ahead.remove(first.get()..end);
        if self.host.backed_until(first.get()) >= end {
            return Ok(());
        }
        let wish = self.sb().data(run.group).end.min(end + self.host.lead());
        self.back(first, run.bits.len() as u32, wish)?;
        let ahead = end..wish.min(self.host.backed_until(first.get()));
        if !ahead.is_empty() {
            self.host.ahead.insert(ahead);
        }
        Ok(())
    }

    /// Gives back what was backed ahead of new data, and has not been used.
    pub fn give_back_ahead(&mut self) {
        for blocks in std::mem::take(&mut self.host.ahead) {
            if let Err(error) = self.give_back_free(blocks) {
                log::warn!("{error}");
            }
        }
    }

    /// Gives back those of `blocks`, which are in one group, that need no room.
    pub fn give_back_free(&mut self, blocks: Range<u32>) -> Result<()> {
        let Some((group, bit)) = self.sb().locate_block(blocks.start) else { return Ok(()) };
        for bits in self.kept(group)?.runs(bit..bit + blocks.len() as u32, Bit::Clear) {
            let first = self.data_block(group, bits.start).get();
            self.give_back(first..first + bits.len() as u32)?;
        }
        Ok(())
    }

    pub fn give_back(&mut self, blocks: Range<u32>) -> Result<()> {
        if let Some(first) = BlockNo::new(blocks.start)
            && !blocks.is_empty()
        {
            self.host.note_given_back(blocks.clone());
            self.disk.unback(first, blocks.len() as u32)?;
        }
        Ok(())
    }
}

impl Step<'_> {
    /// Makes sure that there are at least `count` spares.
    pub fn keep_spares(&mut self, count: u32) -> Result<()> {
        while self.host.spares.len() < count as usize {
            let lacking = SPARES - self.host.spares.len() as u32;
            let run = self.next_spares(lacking)?;
            for bit in run.bits {
                self.host.spares.push_back(FreeRun { group: run.group, bits: bit..bit + 1 });
            }
        }
        Ok(())
    }

    /// Finds and backs at most `want` free blocks.
    fn next_spares(&mut self, want: u32) -> Result<FreeRun> {
        let Some(mut run) = self.find_run(1)? else {
            return Err(Error::damaged(SUPERBLOCK, "its free blocks cannot be found"));
        };
        run.bits.end = run.bits.end.min(run.bits.start + want);
        self.back_free(&run)?;
        Ok(run)
    }
}
