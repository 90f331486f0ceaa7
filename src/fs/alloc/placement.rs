//! Where new blocks go.
//!
//! A file grows into the blocks that follow it. Anything else is placed by a rotor that sweeps the
//! groups, so files that are made together lie together. Directories are kept together too, as if
//! they were one file, so that a walk of the tree reads little else.

use std::collections::BTreeMap;
use std::ops::Range;

use nix::errno::Errno;

use super::groups::FreeRun;
use crate::cache::BlockNo;
use crate::error::Result;
use crate::fs::txn::Step;
use crate::layout::{Bit, Superblock};

/// The most room that is left after a growing file, in blocks.
const MAX_ELBOW_ROOM: u32 = 2048;
/// The most room that is left for directories at a time: as many blocks as one request can fetch.
const DIRECTORY_ROOM: u32 = 256;

/// Where some blocks should go. The default is anywhere.
#[derive(Clone, Copy, Default)]
pub struct Goal {
    pub block: Option<BlockNo>,
    /// If that block is taken, how many to keep others away from at the new place. A growing file
    /// asks for as many as it has, so that files written side by side do not interleave.
    pub elbow_room: u32,
}

/// The place where the next search starts.
#[derive(Clone, Copy)]
struct Rotor {
    group: u32,
    bit: u32,
}

pub struct Placement {
    rotor: Rotor,
    /// Where the next block of any directory should go.
    pub directories: Goal,
    /// The blocks of each group that only a packer may use.
    pub set_aside: BTreeMap<u32, Range<u32>>,
    /// For each group that has been searched in vain, a length that no free run there has.
    too_long: Vec<u16>,
}

impl Placement {
    pub fn new(sb: &Superblock) -> Self {
        Self {
            rotor: Rotor { group: sb.ready_groups.saturating_sub(1), bit: 0 },
            directories: Goal::default(),
            set_aside: BTreeMap::new(),
            too_long: Vec::new(),
        }
    }

    /// Notes that a directory has been given `count` blocks from `first` on.
    pub fn note_directory(&mut self, first: BlockNo, count: u32) {
        let elbow_room = (self.directories.elbow_room + count).min(DIRECTORY_ROOM);
        self.directories = Goal { block: Some(first.plus(count)), elbow_room };
    }

    /// Notes that more blocks have become available in `group`.
    pub fn note_released(&mut self, group: u32) {
        if let Some(too_long) = self.too_long.get_mut(group as usize) {
            *too_long = u16::MAX;
        }
    }
}

impl Step<'_> {
    /// Chooses at least one and at most `want` free blocks that the host has room for.
    pub fn place(&mut self, goal: Goal, want: u32) -> Result<FreeRun> {
        let (run, rotor) = match self.at_goal(goal, want)? {
            Some(found) => found,
            None => self.at_rotor(goal, want)?,
        };
        self.back_free(&run)?;
        self.placement.rotor = rotor;
        Ok(run)
    }

    /// The free blocks that start at the goal, and where they leave the rotor.
    fn at_goal(&self, goal: Goal, want: u32) -> Result<Option<(FreeRun, Rotor)>> {
        let Some((group, bit)) = goal.block.and_then(|block| self.fs.locate_run(block, 1)) else {
            return Ok(None);
        };
        let end = (bit + want).min(self.sb().data(group).len() as u32);
        let bits = bit..self.taken(group)?.find(bit..end, Bit::Set).unwrap_or(end);
        if bits.is_empty() {
            return Ok(None);
        }
        let mut rotor = self.placement.rotor;
        if rotor.group == group && bits.contains(&rotor.bit) {
            rotor.bit = bits.end;
        }
        Ok(Some((FreeRun { group, bits }, rotor)))
    }

    /// The next free blocks with elbow room after them, and where they leave the rotor. It settles
    /// for half as long a run, again and again, until it finds one.
    fn at_rotor(&mut self, goal: Goal, want: u32) -> Result<(FreeRun, Rotor)> {
        let half_a_group = self.sb().data(0).len() as u32 / 2;
        let mut need = want.max(goal.elbow_room).min(MAX_ELBOW_ROOM).min(half_a_group).max(1);
        while need > 0 {
            if let Some(FreeRun { group, bits }) = self.find_run(need)? {
                let count = want.min(bits.len() as u32);
                let rotor = Rotor { group, bit: bits.start + count.max(need) };
                return Ok((FreeRun { group, bits: bits.start..bits.start + count }, rotor));
            }
            need /= 2;
        }
        Err(Errno::ENOSPC.into())
    }

    /// The next free run of at least `need` blocks, in a new group if need be.
    pub fn find_run(&mut self, need: u32) -> Result<Option<FreeRun>> {
        loop {
            let run = self.sweep(need)?;
            if run.is_some() || !self.open_group()? {
                return Ok(run);
            }
        }
    }

    /// Looks for a free run of at least `need` blocks, from the rotor once around the ready groups.
    fn sweep(&mut self, need: u32) -> Result<Option<FreeRun>> {
        let groups = self.sb().ready_groups;
        let rotor = self.placement.rotor;
        self.placement.too_long.resize(groups as usize, u16::MAX);
        let whole_groups = (rotor.group + 1..groups).chain(0..=rotor.group);
        let starts = [rotor].into_iter().chain(whole_groups.map(|group| Rotor { group, bit: 0 }));
        for Rotor { group, bit } in starts {
            let too_long = self.placement.too_long.get(group as usize);
            if too_long.is_none_or(|&too_long| need >= too_long.into()) {
                continue;
            }
            let taken = self.taken(group)?;
            let mut runs = taken.runs(bit..self.sb().data(group).len() as u32, Bit::Clear);
            if let Some(bits) = runs.find(|run| run.len() as u32 >= need) {
                return Ok(Some(FreeRun { group, bits }));
            }
            if bit == 0 {
                self.placement.too_long[group as usize] = need as u16;
            }
        }
        Ok(None)
    }
}
