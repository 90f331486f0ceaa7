//! Allocating and freeing blocks.
//!
//! A file grows into the blocks that follow it. Anything else is placed by a rotor that sweeps the
//! groups, so files made together lie together. A freed block is held back until the transaction
//! that freed it is durable: until then a crash would give it back to its old owner.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use nix::errno::Errno;
use zerocopy::FromZeros;

use super::txn::Txn;
use crate::cache::BlockNo;
use crate::error::{Error, Result, ensure};
use crate::layout::{self, Bitmap, Group, Kind, SUPERBLOCK, Superblock};

/// A growing file that has to move is given room for as much again, up to this many blocks, so
/// that files written side by side do not interleave.
const MAX_ELBOW_ROOM: u32 = 2048;

type Blocks = Bitmap<256>;

pub(super) struct Allocator {
    /// The group and bit where the next search starts.
    rotor: (u32, u32),
    /// For groups that have been searched in vain: no free run there is this long.
    too_long: Vec<u16>,
    /// Oldest first.
    held: VecDeque<Held>,
    #[cfg(test)]
    sabotaged: bool,
}

/// The blocks that one transaction freed.
struct Held {
    sequence: u64,
    count: u32,
    groups: BTreeMap<u32, Box<Blocks>>,
}

impl Allocator {
    pub fn new(sb: &Superblock) -> Self {
        Self {
            rotor: (sb.ready_groups.saturating_sub(1), 0),
            too_long: Vec::new(),
            held: VecDeque::new(),
            #[cfg(test)]
            sabotaged: false,
        }
    }

    fn hold(&mut self, sequence: u64, group: u32, bits: Range<u32>) {
        #[cfg(test)]
        if self.sabotaged {
            return self.too_long.clear();
        }
        if self.held.back().is_none_or(|held| held.sequence != sequence) {
            self.held.push_back(Held { sequence, count: 0, groups: BTreeMap::new() });
        }
        if let Some(held) = self.held.back_mut() {
            held.count += bits.len() as u32;
            held.groups
                .entry(group)
                .or_insert_with(|| Box::new(Blocks::new_zeroed()))
                .set(bits, true);
        }
    }
}

#[cfg(test)]
impl super::Fs {
    /// Reuses freed blocks at once, which is wrong, to show that the crash tests notice.
    pub fn sabotage_allocator(&self) {
        self.writer.lock().allocator.sabotaged = true;
    }
}

impl Txn<'_> {
    /// How many blocks can be allocated now.
    pub fn available(&self) -> u32 {
        self.sb.free_blocks.saturating_sub(self.allocator.held.iter().map(|held| held.count).sum())
    }

    /// Makes sure that `count` blocks can be allocated. It may commit, so the step must not have
    /// changed anything yet.
    pub fn reserve(&mut self, count: u32) -> Result<()> {
        if self.available() < count && self.sb.free_blocks >= count {
            self.commit()?;
            self.step()?;
        }
        ensure(self.available() >= count, Errno::ENOSPC)
    }

    /// Allocates between 1 and `want` consecutive blocks, at `goal` if it is free. `owned` is how
    /// many the file has already.
    pub fn balloc(
        &mut self,
        goal: Option<BlockNo>,
        want: u32,
        owned: u32,
    ) -> Result<(BlockNo, u32)> {
        let place = goal.and_then(|goal| self.sb.locate_block(goal.get()));
        if let Some((group, bit)) = place.filter(|&(group, _)| group < self.sb.ready_groups) {
            let taken = self.taken(group)?;
            let end = (bit + want).min(self.sb.data(group).len() as u32);
            let end = taken.find(bit..end, true).unwrap_or(end);
            if end > bit {
                if self.allocator.rotor.0 == group && (bit..end).contains(&self.allocator.rotor.1) {
                    self.allocator.rotor.1 = end;
                }
                return self.take_blocks(group, bit..end);
            }
        }
        let mut need =
            want.max(owned).min(MAX_ELBOW_ROOM).min(self.sb.data(0).len() as u32 / 2).max(1);
        loop {
            if let Some((group, run)) = self.find_run(need)? {
                let count = want.min(run.len() as u32);
                self.allocator.rotor = (group, run.start + count.max(need));
                return self.take_blocks(group, run.start..run.start + count);
            }
            if !self.open_group()? {
                if need == 1 {
                    return Err(Error::damaged(SUPERBLOCK, "its free blocks cannot be found"));
                }
                need /= 2;
            }
        }
    }

    /// The blocks of a group that cannot be allocated. In a damaged group, that is all of them.
    fn taken(&self, group: u32) -> Result<Blocks> {
        let mut taken = Blocks::new_zeroed();
        match self.fs.read_group(group) {
            Ok(buf) => taken.add(&layout::body::<Group>(&buf).blocks),
            Err(error @ Error::Damaged { .. }) => {
                log::error!("skipping a group's blocks: {error}");
                taken.set(0..Group::MAX_BLOCKS, true);
            }
            Err(error) => return Err(error),
        }
        self.allocator
            .held
            .iter()
            .filter_map(|held| held.groups.get(&group))
            .for_each(|b| taken.add(b));
        Ok(taken)
    }

    /// The next free run of at least `need` blocks, from the rotor once around the ready groups.
    fn find_run(&mut self, need: u32) -> Result<Option<(u32, Range<u32>)>> {
        let (groups, (first, bit)) = (self.sb.ready_groups, self.allocator.rotor);
        self.allocator.too_long.resize(groups as usize, u16::MAX);
        let whole = (first + 1..groups).chain(0..=first).map(|group| (group, 0));
        for (group, from) in [(first, bit)].into_iter().chain(whole) {
            if self.allocator.too_long.get(group as usize).is_none_or(|&long| need >= long.into()) {
                continue;
            }
            let bits = from..self.sb.data(group).len() as u32;
            if let Some(run) = self.taken(group)?.runs(bits, false).find(|r| r.len() as u32 >= need)
            {
                return Ok(Some((group, run)));
            }
            if from == 0 {
                self.allocator.too_long[group as usize] = need as u16;
            }
        }
        Ok(None)
    }

    fn take_blocks(&mut self, group: u32, bits: Range<u32>) -> Result<(BlockNo, u32)> {
        let mut buf = self.fs.read_group(group)?;
        layout::body_mut::<Group>(&mut buf).blocks.set(bits.clone(), true);
        self.write(buf);
        self.sb.free_blocks = self.sb.free_blocks.saturating_sub(bits.len() as u32);
        Ok((self.data_block(group, bits.start), bits.len() as u32))
    }

    fn data_block(&self, group: u32, bit: u32) -> BlockNo {
        self.sb.ilist_block(group, self.sb.ilist_blocks()).plus(bit)
    }

    /// Frees `count` consecutive blocks. If the bitmap disagrees, nothing changes.
    pub fn bfree(&mut self, first: BlockNo, count: u32) -> Result<()> {
        let fs = self.fs;
        let (group, bit) =
            fs.locate_run(first, count).ok_or_else(|| Error::damaged(first, "not a data block"))?;
        let mut buf = fs.read_group(group)?;
        let blocks = &mut layout::body_mut::<Group>(&mut buf).blocks;
        if blocks.find(bit..bit + count, false).is_some() {
            return Err(Error::damaged(buf.block(), "a block in use is marked free"));
        }
        blocks.set(bit..bit + count, false);
        self.write(buf);
        self.sb.free_blocks = self.sb.free_blocks.saturating_add(count);
        let sequence = self.log.sequence;
        self.allocator.hold(sequence, group, bit..bit + count);
        self.log.note_freed(fs.disk(), first, count);
        Ok(())
    }

    /// Makes the blocks that durable transactions freed available again.
    pub fn release_freed(&mut self) {
        let fs = self.fs;
        while let Some(held) =
            self.allocator.held.pop_front_if(|h| fs.journal.is_durable(h.sequence))
        {
            for (group, blocks) in held.groups {
                if let Some(too_long) = self.allocator.too_long.get_mut(group as usize) {
                    *too_long = u16::MAX;
                }
                if fs.options.discard {
                    self.discard(group, &blocks);
                }
            }
        }
    }

    fn discard(&self, group: u32, blocks: &Blocks) {
        for run in blocks.runs(0..Group::MAX_BLOCKS, true) {
            let first = self.fs.disk().addr(self.data_block(group, run.start), Kind::Data);
            if let Err(error) = self.fs.cache().discard(first, run.len() as u32) {
                log::warn!("{error}");
            }
        }
    }
}
