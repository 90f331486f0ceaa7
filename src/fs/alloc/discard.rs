//! Giving the room of free blocks back to the host: on request, or as they are freed.
//!
//! A block that is in the log keeps its room until the checkpoint. After a crash it is copied home,
//! free or not, and the host may be full by then.

use std::ops::Range;

use nix::errno::Errno;
use zerocopy::FromZeros;

use super::groups::BlockMap;
use crate::cache::BlockNo;
use crate::error::{Result, ensure};
use crate::fs::{Fs, Writer};
use crate::journal::Leave;
use crate::layout::{BLOCK64, Bit, Group};

/// ext4 refuses to look for runs that are longer than one of its groups, in blocks.
const MAX_MIN_LEN: u64 = 32768;

impl Fs {
    /// Discards each free run of at least `min_len` bytes within `bytes`, and returns their total. It
    /// rounds and refuses these numbers as ext4 does.
    pub fn trim(&self, bytes: Range<u64>, min_len: u64) -> Result<u64> {
        let blocks = u64::from(self.geometry().blocks);
        let start = bytes.start / BLOCK64;
        let len = (bytes.end - bytes.start) / BLOCK64;
        let min_len = min_len / BLOCK64;
        ensure(start < blocks && len > 0 && min_len <= MAX_MIN_LEN, Errno::EINVAL)?;
        let wanted = start as u32..blocks.min(start + len) as u32;

        let mut total = 0;
        let mut trim = |writer: &mut Writer, run: Range<u32>| -> Result<()> {
            let run = run.start.max(wanted.start)..run.end.min(wanted.end);
            let len = run.len() as u64;
            if len >= min_len.max(1) {
                ensure(writer.trim_run(run)?, Errno::EOPNOTSUPP)?;
                total += len * BLOCK64;
            }
            Ok(())
        };

        let mut op = self.begin()?;
        op.with_room(|op| op.checkpoint(Leave::Open))?;
        op.wipe_log()?;
        op.release_freed();
        let unused_slots = op.shorten_log();
        trim(&mut op, unused_slots)?;
        let sb = *op.sb();
        trim(&mut op, sb.group(sb.ready_groups).get()..sb.blocks)?;
        drop(op);

        // Each group is an operation of its own, so that others can work in between.
        for group in 0..sb.ready_groups {
            let data = sb.data(group);
            if data.end <= wanted.start || data.start >= wanted.end {
                continue;
            }
            let mut op = self.begin()?;
            for bits in op.kept(group)?.runs(0..data.len() as u32, Bit::Clear) {
                trim(&mut op, data.start + bits.start..data.start + bits.end)?;
            }
        }
        Ok(total)
    }
}

impl Writer {
    /// With the `discard` option, gives back blocks whose freeing is durable.
    pub fn discard_freed(&mut self, group: u32, freed: &BlockMap) {
        if self.host.discards
            && let Err(error) = self.discard_runs(group, freed)
        {
            log::warn!("{error}");
        }
    }

    /// Discards each run of `freed` blocks, and the free blocks that were backed ahead of it.
    fn discard_runs(&mut self, group: u32, freed: &BlockMap) -> Result<()> {
        let kept = self.kept(group)?;
        let data = self.sb().data(group);
        for bit in self.freed_in_log(group).into_iter().filter(|&bit| freed.get(bit)) {
            let held = self.host.held_by_log.entry(group).or_insert_with(BlockMap::new_zeroed);
            held.set(bit..bit + 1, Bit::Set);
        }
        let mut done = 0;
        for run in freed.runs(0..Group::MAX_BLOCKS, Bit::Set) {
            let backed = self.host.backed_until(data.start + run.end).min(data.end) - data.start;
            let end = kept.find(run.end..backed, Bit::Set).unwrap_or(backed);
            for bits in kept.runs(run.start.max(done)..end, Bit::Clear) {
                self.trim_run(data.start + bits.start..data.start + bits.end)?;
            }
            done = end;
        }
        Ok(())
    }

    /// The blocks of a group that must keep their room.
    pub fn kept(&self, group: u32) -> Result<BlockMap> {
        let mut kept = self.taken(group)?;
        for bit in self.freed_in_log(group) {
            kept.set(bit..bit + 1, Bit::Set);
        }
        Ok(kept)
    }

    /// The bits of a group's blocks that have been freed, and are still in the log.
    fn freed_in_log(&self, group: u32) -> Vec<u32> {
        let data = self.sb().data(group);
        let blocks = self.log().freed().iter().map(|block| block.get());
        blocks.filter(|block| data.contains(block)).map(|block| block - data.start).collect()
    }

    /// Gives back the room of `blocks`, and returns whether the host can take it.
    fn trim_run(&mut self, blocks: Range<u32>) -> Result<bool> {
        let Some(first) = BlockNo::new(blocks.start) else { return Ok(true) };
        self.host.note_given_back(blocks.clone());
        self.disk.trim(first, blocks.len() as u32)
    }
}
