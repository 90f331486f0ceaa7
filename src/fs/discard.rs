//! Giving free blocks back to the host.
//!
//! A block that is in the log keeps its room until the checkpoint: after a crash it is copied home,
//! free or not, and the host may be full by then.

use std::collections::BTreeMap;
use std::ops::Range;

use nix::errno::Errno;
use zerocopy::FromZeros;

use super::Fs;
use super::balloc::Blocks;
use super::txn::Txn;
use crate::cache::BlockNo;
use crate::error::{Error, Result, ensure};
use crate::layout::{BLOCK64, Group};

impl Fs {
    /// Discards each free run of at least `least` bytes within `bytes`, and returns their total.
    pub fn trim(&self, bytes: Range<u64>, least: u64) -> Result<u64> {
        let [start, end] = [bytes.start.div_ceil(BLOCK64), bytes.end / BLOCK64]
            .map(|block| block.min(self.geometry.blocks.into()) as u32);
        let mut total = 0;
        let mut trim = |tx: &mut Txn<'_>, run: Range<u32>| {
            let run = run.start.max(start)..run.end.min(end);
            let size = run.len() as u64 * BLOCK64;
            if size >= least.max(1) {
                ensure(tx.discard(run)?, Errno::EOPNOTSUPP)?;
                total += size;
            }
            Ok::<_, Error>(())
        };
        let groups = self.free(|tx| {
            tx.checkpoint(true)?;
            trim(tx, tx.log.unused())?;
            let groups = tx.sb.ready_groups;
            trim(tx, tx.sb.group(groups).get()..tx.sb.blocks).map(|()| groups)
        })?;
        // A group at a time, so that others can work in between.
        for group in 0..groups {
            self.free(|tx| {
                let (kept, data) = (tx.kept(group)?, tx.sb.data(group));
                let mut runs = kept.runs(0..data.len() as u32, false);
                runs.try_for_each(|bits| trim(tx, data.start + bits.start..data.start + bits.end))
            })?;
        }
        Ok(total)
    }
}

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

    /// The blocks of a group that must keep their room.
    fn kept(&self, group: u32) -> Result<Blocks> {
        let (mut kept, data) = (self.taken(group)?, self.sb.data(group));
        let logged = self.log.freed().filter(|block| data.contains(&block.get()));
        logged.map(|block| block.get() - data.start).for_each(|bit| kept.set(bit..bit + 1, true));
        Ok(kept)
    }

    fn discard_runs(&mut self, group: u32, freed: &Blocks) -> Result<()> {
        let (kept, data) = (self.kept(group)?, self.sb.data(group));
        let mut done = 0;
        for run in freed.runs(0..Group::MAX_BLOCKS, true) {
            let backed = self.backing.end_of(data.start + run.end).min(data.end) - data.start;
            let end = kept.find(run.end..backed, true).unwrap_or(backed);
            for bits in kept.runs(run.start.max(done)..end, false) {
                self.discard(data.start + bits.start..data.start + bits.end)?;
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
    fn discard(&mut self, blocks: Range<u32>) -> Result<bool> {
        let Some(first) = BlockNo::new(blocks.start) else { return Ok(true) };
        self.backing.forget(blocks.clone());
        Ok(self.fs.cache().trim(self.fs.disk().dev.block(first), blocks.len() as u32)?)
    }
}
