//! Allocating and freeing blocks.
//!
//! A file grows into the blocks that follow it. Anything else is placed by a rotor that sweeps the
//! groups, so files made together lie together. Directories are kept together too, as if they were
//! one file, so that a walk of the tree reads little else. A freed block is held back until the transaction
//! that freed it is durable: until then a crash would give it back to its old owner.
//!
//! A step must not fail half-way, though the host may have no room for the blocks that it is given.
//! So a few spare blocks are kept, which the host has room for.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use nix::errno::Errno;
use zerocopy::FromZeros;

use super::txn::Txn;
use crate::cache::BlockNo;
use crate::error::{Error, Result, ensure};
use crate::layout::{self, Bitmap, Group, SUPERBLOCK, Superblock};

/// A growing file that has to move is given room for as much again, up to this many blocks, so
/// that files written side by side do not interleave.
const MAX_ELBOW_ROOM: u32 = 2048;

/// More than any step reserves: a symlink with attributes, in a directory that grows.
const SPARES: u32 = 8;

pub(super) type Blocks = Bitmap<256>;

/// A group, and some of its bits.
type Run = (u32, Range<u32>);

pub(super) struct Allocator {
    /// The group and bit where the next search starts.
    rotor: (u32, u32),
    /// The block after the last one given to a directory, and how many have been.
    pub directories: (Option<BlockNo>, u32),
    /// For groups that have been searched in vain: no free run there is this long.
    too_long: Vec<u16>,
    /// Oldest first.
    held: VecDeque<Held>,
    /// The group and bit of each spare. They are free in the bitmaps.
    spares: VecDeque<(u32, u32)>,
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
            directories: (None, 0),
            too_long: Vec::new(),
            held: VecDeque::new(),
            spares: VecDeque::new(),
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
        let gives_back = self.fs.options.discard && self.log.freed().next().is_some();
        let could_help =
            self.sb.free_blocks >= count && (gives_back || !self.allocator.held.is_empty());
        match self.find_spares(count) {
            Err(error) if error.errno() == Errno::ENOSPC && could_help => {
                if gives_back { self.checkpoint(true) } else { self.commit() }?;
                self.step()?;
                self.find_spares(count)
            }
            result => result,
        }
    }

    fn find_spares(&mut self, count: u32) -> Result<()> {
        ensure(self.available() >= count, Errno::ENOSPC)?;
        while self.allocator.spares.len() < count as usize {
            let lost = || Error::damaged(SUPERBLOCK, "its free blocks cannot be found");
            let (group, run) = self.search(1)?.ok_or_else(lost)?;
            let bits =
                run.start..run.end.min(run.start + SPARES - self.allocator.spares.len() as u32);
            self.back_run(group, &bits)?;
            self.allocator.spares.extend(bits.map(|bit| (group, bit)));
        }
        Ok(())
    }

    /// Allocates between 1 and `want` consecutive blocks, at `goal` if it is free. `owned` is how
    /// many the file has already. The step has reserved at least one.
    pub fn balloc(
        &mut self,
        goal: Option<BlockNo>,
        want: u32,
        owned: u32,
    ) -> Result<(BlockNo, u32)> {
        let rotor = self.allocator.rotor;
        let backed = self.choose(goal, want, owned).and_then(|found| {
            let (group, bits) = found.ok_or(Errno::ENOSPC)?;
            self.back_run(group, &bits).map(|()| (group, bits))
        });
        let (group, bits) = backed.or_else(|error| {
            self.allocator.rotor = rotor;
            self.allocator.spares.pop_front().map(|(group, bit)| (group, bit..bit + 1)).ok_or(error)
        })?;
        self.take_blocks(group, bits)
    }

    fn choose(&mut self, goal: Option<BlockNo>, want: u32, owned: u32) -> Result<Option<Run>> {
        let place = goal.and_then(|goal| self.sb.locate_block(goal.get()));
        if let Some((group, bit)) = place.filter(|&(group, _)| group < self.sb.ready_groups) {
            let taken = self.taken(group)?;
            let end = (bit + want).min(self.sb.data(group).len() as u32);
            let end = taken.find(bit..end, true).unwrap_or(end);
            if end > bit {
                if self.allocator.rotor.0 == group && (bit..end).contains(&self.allocator.rotor.1) {
                    self.allocator.rotor.1 = end;
                }
                return Ok(Some((group, bit..end)));
            }
        }
        let most = want.max(owned).min(MAX_ELBOW_ROOM).min(self.sb.data(0).len() as u32 / 2).max(1);
        for need in (0..=most.ilog2()).map(|halvings| most >> halvings) {
            if let Some((group, run)) = self.search(need)? {
                let count = want.min(run.len() as u32);
                self.allocator.rotor = (group, run.start + count.max(need));
                return Ok(Some((group, run.start..run.start + count)));
            }
        }
        Ok(None)
    }

    /// A free run of at least `need` blocks, in a new group if need be.
    fn search(&mut self, need: u32) -> Result<Option<Run>> {
        loop {
            let run = self.find_run(need)?;
            if run.is_some() || !self.open_group()? {
                return Ok(run);
            }
        }
    }

    pub fn back_run(&mut self, group: u32, bits: &Range<u32>) -> Result<()> {
        let data = self.sb.data(group);
        let wish = data.end.min(data.start + bits.end + self.backing.lead());
        self.back(self.data_block(group, bits.start), bits.len() as u32, wish)
    }

    /// The blocks of a group that cannot be allocated. In a damaged group, that is all of them.
    pub fn taken(&self, group: u32) -> Result<Blocks> {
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
        let spares = self.allocator.spares.iter().filter(|spare| spare.0 == group);
        spares.for_each(|&(_, bit)| taken.set(bit..bit + 1, true));
        Ok(taken)
    }

    /// The next free run of at least `need` blocks, from the rotor once around the ready groups.
    fn find_run(&mut self, need: u32) -> Result<Option<Run>> {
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

    pub fn data_block(&self, group: u32, bit: u32) -> BlockNo {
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
                self.discard_freed(group, &blocks);
            }
        }
    }
}
