//! `balloc` and `bfree`: allocating and freeing blocks. `placement.rs` decides where they go.
//!
//! A freed block is not reused until the transaction that freed it is durable. Until then, a crash
//! would give it back to its old owner.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use nix::errno::Errno;
use zerocopy::FromZeros;

use super::groups::{BlockMap, Entries, FreeRun, entries_of};
use super::placement::Goal;
use crate::cache::BlockNo;
use crate::error::{Error, Result};
use crate::fs::Writer;
use crate::fs::txn::{Lack, Operation, Step};
use crate::layout::{self, Bit, Group, Kind};

/// The blocks that are free in the bitmaps, and cannot be reused yet.
#[derive(Default)]
pub struct Freed {
    /// Oldest first.
    transactions: VecDeque<FreedBy>,
    #[cfg(test)]
    sabotaged: bool,
}

/// The blocks that one transaction freed.
struct FreedBy {
    sequence: u64,
    count: u32,
    groups: BTreeMap<u32, Box<BlockMap>>,
}

impl Freed {
    fn add(&mut self, sequence: u64, FreeRun { group, bits }: FreeRun) {
        if self.transactions.back().is_none_or(|last| last.sequence != sequence) {
            self.transactions.push_back(FreedBy { sequence, count: 0, groups: BTreeMap::new() });
        }
        if let Some(last) = self.transactions.back_mut() {
            last.count += bits.len() as u32;
            let blocks = last.groups.entry(group).or_insert_with(|| BlockMap::new_zeroed().into());
            blocks.set(bits, Bit::Set);
        }
    }

    /// How many blocks wait for a commit.
    pub fn count(&self) -> u32 {
        self.transactions.iter().map(|transaction| transaction.count).sum()
    }
}

#[cfg(test)]
impl crate::fs::Fs {
    /// Reuses freed blocks at once, which is wrong, to show that the crash tests notice.
    pub fn sabotage_allocator(&self) {
        self.writer.lock().freed.sabotaged = true;
    }
}

impl Step<'_> {
    /// Makes sure that `count` blocks can be allocated. A step calls it before its first change.
    pub fn need_blocks(&mut self, count: u32) -> Result<()> {
        self.assert_unchanged();
        if self.available() >= count {
            return self.keep_spares(count);
        }
        if self.sb().free_blocks >= count || self.least_growth(Lack::Blocks).is_some() {
            return Err(self.again_with(Lack::Blocks));
        }
        Err(Errno::ENOSPC.into())
    }

    /// Allocates at least one and at most `want` consecutive blocks, and returns the first and their
    /// count. The step has made sure of at least one.
    pub fn balloc(&mut self, goal: Goal, want: u32) -> Result<(BlockNo, u32)> {
        // A spare serves if the disk or the host has no others.
        let run = self.place(goal, want).or_else(|error| self.take_spare().ok_or(error))?;
        self.take_run(run)
    }

    /// Allocates just these blocks, and returns the first and their count.
    pub fn take_run(&mut self, FreeRun { group, bits }: FreeRun) -> Result<(BlockNo, u32)> {
        let count = bits.len() as u32;
        let first = self.data_block(group, bits.start);
        let new_tables = self.unused_tables(group, bits.clone())?;

        let mut buf = self.fs.read_group(group)?;
        layout::body_mut::<Group>(&mut buf).blocks.set(bits, Bit::Set);
        self.write(buf);
        for entries in new_tables {
            self.write(self.fs.disk().blank(entries.table, entries.label)?);
        }
        self.sb_mut().free_blocks = self.sb().free_blocks.saturating_sub(count);
        Ok((first, count))
    }

    /// A spare is an ordinary free block from here on, in case the step is refused.
    fn take_spare(&mut self) -> Option<FreeRun> {
        self.host.spares.pop_front().inspect(|spare| self.placement.note_released(spare.group))
    }

    /// The tables of checksums for some free blocks that cover no block in use, and so are undefined. It
    /// reads the others, so that an unreadable one can refuse the step before its first change.
    fn unused_tables(&self, group: u32, bits: Range<u32>) -> Result<Vec<Entries>> {
        let bitmaps = self.fs.read_group(group)?;
        let in_use = &layout::body::<Group>(&bitmaps).blocks;
        let (used, unused): (Vec<_>, _) = entries_of(*self.sb(), group, bits)
            .into_iter()
            .partition(|entries| entries.is_table_in_use(in_use));
        drop(bitmaps);
        for entries in used {
            match self.disk.read(entries.table, entries.label) {
                Ok(_) | Err(Error::Damaged { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(unused)
    }

    /// Frees `count` consecutive blocks. If the bitmap disagrees, nothing changes.
    pub fn bfree(&mut self, first: BlockNo, count: u32) -> Result<()> {
        let Some((group, bit)) = self.fs.locate_run(first, count) else {
            return Err(Error::damaged(first, "not a data block"));
        };
        let bits = bit..bit + count;
        let mut buf = self.fs.read_group(group)?;
        let blocks = &mut layout::body_mut::<Group>(&mut buf).blocks;
        if blocks.find(bits.clone(), Bit::Clear).is_some() {
            return Err(Error::damaged(buf.block(), "a block in use is marked free"));
        }
        blocks.set(bits.clone(), Bit::Clear);
        self.write(buf);
        self.sb_mut().free_blocks = self.sb().free_blocks.saturating_add(count);
        self.drop_content(first, count);
        #[cfg(test)]
        if self.freed.sabotaged {
            self.placement.note_released(group);
            return Ok(());
        }
        let sequence = self.log().sequence;
        self.freed.add(sequence, FreeRun { group, bits });
        Ok(())
    }
}

impl Operation<'_> {
    /// Makes the blocks that durable transactions have freed available again.
    pub fn release_freed(&mut self) {
        let journal = &self.fs.journal;
        while let Some(transaction) =
            self.freed.transactions.pop_front_if(|oldest| journal.is_durable(oldest.sequence))
        {
            for (group, blocks) in transaction.groups {
                self.placement.note_released(group);
                self.host.roomy_groups.insert(group);
                self.discard_freed(group, &blocks);
            }
        }
        if self.log().freed().is_empty() {
            for (group, blocks) in std::mem::take(&mut self.host.held_by_log) {
                self.discard_freed(group, &blocks);
            }
        }
    }
}

impl Writer {
    /// How many blocks can be allocated now.
    pub fn available(&self) -> u32 {
        self.sb().free_blocks.saturating_sub(self.freed.count())
    }

    /// The blocks of a group that cannot be allocated. In a damaged group, that is all of them.
    pub fn taken(&self, group: u32) -> Result<BlockMap> {
        let mut taken = BlockMap::new_zeroed();
        match self.disk.read(self.sb().group(group), Kind::Group.of(group, 0)) {
            Ok(buf) => taken.add(&layout::body::<Group>(&buf).blocks),
            Err(error @ Error::Damaged { .. }) => {
                log::error!("skipping a group's blocks: {error}");
                taken.set(0..Group::MAX_BLOCKS, Bit::Set);
            }
            Err(error) => return Err(error),
        }
        for transaction in &self.freed.transactions {
            if let Some(blocks) = transaction.groups.get(&group) {
                taken.add(blocks);
            }
        }
        for spare in self.host.spares.iter().filter(|spare| spare.group == group) {
            taken.set(spare.bits.clone(), Bit::Set);
        }
        if let Some(bits) = self.placement.set_aside.get(&group) {
            taken.set(bits.clone(), Bit::Set);
        }
        Ok(taken)
    }
}
