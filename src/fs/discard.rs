//! Giving free blocks back to the host.

use std::ops::Range;

use super::balloc::Blocks;
use super::txn::Txn;
use crate::error::Result;
use crate::layout::{Group, Kind};

impl Txn<'_> {
    /// Discards blocks whose freeing has become durable, and the room that was made ahead of them.
    pub fn discard_freed(&mut self, group: u32, freed: &Blocks) -> Result<()> {
        let (taken, data) = (self.taken(group)?, self.sb.data(group));
        let mut done = 0;
        for run in freed.runs(0..Group::MAX_BLOCKS, true) {
            let backed = self.backing.end_of(data.start + run.end).min(data.end) - data.start;
            let end = taken.find(run.end..backed, true).unwrap_or(backed);
            if end > done {
                self.discard(group, run.start.max(done)..end)?;
                done = end;
            }
        }
        Ok(())
    }

    /// Returns whether the host can.
    fn discard(&mut self, group: u32, bits: Range<u32>) -> Result<bool> {
        let (first, count) = (self.data_block(group, bits.start), bits.len() as u32);
        self.backing.forget(first.get()..first.get() + count);
        Ok(self.fs.cache().discard(self.fs.disk().addr(first, Kind::Data), count)?)
    }
}
