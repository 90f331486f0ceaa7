//! Giving free blocks back to the host.
//!
//! A block that is in the log keeps its room until the checkpoint: after a crash it is copied home,
//! free or not, and the host may be full by then.

use std::collections::BTreeMap;
use std::ops::Range;

use zerocopy::FromZeros;

use super::balloc::Blocks;
use super::txn::Txn;
use crate::error::Result;
use crate::layout::{Group, Kind};

impl Txn<'_> {
    /// Discards blocks whose freeing is durable, and the room that was made ahead of them, if the
    /// filesystem is to do so.
    pub fn discard_freed(&mut self, group: u32, freed: &Blocks) {
        if self.fs.options.discard
            && let Err(error) = self.discard_runs(group, freed)
        {
            log::warn!("{error}");
        }
    }

    fn discard_runs(&mut self, group: u32, freed: &Blocks) -> Result<()> {
        let (mut kept, data) = (self.taken(group)?, self.sb.data(group));
        let logged = self.log.freed().filter(|block| data.contains(&block.get()));
        logged.map(|block| block.get() - data.start).for_each(|bit| kept.set(bit..bit + 1, true));
        let mut done = 0;
        for run in freed.runs(0..Group::MAX_BLOCKS, true) {
            let backed = self.backing.end_of(data.start + run.end).min(data.end) - data.start;
            let end = kept.find(run.end..backed, true).unwrap_or(backed);
            for bits in kept.runs(run.start.max(done)..end, false) {
                self.discard(group, bits)?;
            }
            done = end;
        }
        Ok(())
    }

    /// The freed blocks that are in the log, by group.
    pub fn freed_in_log(&self) -> BTreeMap<u32, Blocks> {
        let mut groups = BTreeMap::new();
        let places = self.log.freed().filter_map(|block| self.sb.locate_block(block.get()));
        for (group, bit) in places.filter(|_| self.fs.options.discard) {
            groups.entry(group).or_insert_with(Blocks::new_zeroed).set(bit..bit + 1, true);
        }
        groups
    }

    /// Returns whether the host can.
    fn discard(&mut self, group: u32, bits: Range<u32>) -> Result<bool> {
        let (first, count) = (self.data_block(group, bits.start), bits.len() as u32);
        self.backing.forget(first.get()..first.get() + count);
        Ok(self.fs.cache().discard(self.fs.disk().addr(first, Kind::Data), count)?)
    }
}
