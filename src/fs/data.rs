//! Changing file data: what writing, truncating and `fallocate` have in common.
//!
//! A step first claims the blocks, which may refuse it. Then it copies bytes in, or zeroes them.

use std::ops::Range;

use super::Inode;
use super::bmap::Extent;
use super::writer::{Remedy, Step};
use crate::cache::BlockNo;
use crate::disk::{Flow, Old};
use crate::error::Result;
use crate::journal::lookalike::makes_lookalike;
use crate::layout::{BLOCK, BLOCK64};

/// Consecutive blocks of a file that a step may change.
#[derive(Clone, Copy)]
pub(super) struct Claimed {
    pub first: BlockNo,
    pub count: u32,
    /// Whether they have just been allocated. They then hold another file's old bytes, and the step
    /// must fill all of them.
    pub fresh: bool,
}

impl Step<'_> {
    /// `bmap` for a step that is to change the data there. It refuses a file that has unwritten data.
    pub fn extent_to_change(&self, ip: &Inode, lbn: u32, most: u32) -> Result<Extent> {
        self.assert_unchanged();
        self.fs.ensure_writable(ip.ino)?;
        self.fs.bmap(ip, lbn, most)
    }

    /// Makes the blocks of `extent` ready to be changed. A hole is given blocks, but perhaps fewer
    /// than it has room for.
    pub fn claim(&mut self, ip: &mut Inode, extent: Extent) -> Result<Claimed> {
        let lbn = extent.lbn;
        let claimed = if let Some(first) = extent.start {
            self.back_mapped(ip, &extent)?;
            Claimed { first, count: extent.len, fresh: false }
        } else {
            self.reserve(extent.cost())?;
            let (first, count) = self.map(ip, extent)?;
            self.expose_data();
            Claimed { first, count, fresh: true }
        };
        self.note_changed(ip.ino, lbn, claimed);
        Ok(claimed)
    }

    /// `claim` for a hole of one block, which gets the `block` that it has been promised.
    pub fn claim_promised(
        &mut self,
        ip: &mut Inode,
        hole: Extent,
        block: BlockNo,
    ) -> Result<Claimed> {
        assert_eq!(hole.missing, 0, "unmap keeps the indirect blocks above unwritten data");
        self.take_promised(block)?;
        self.set_address(ip, &hole, Some(block))?;
        self.expose_data();
        let claimed = Claimed { first: block, count: 1, fresh: true };
        self.note_changed(ip.ino, hole.lbn, claimed);
        Ok(claimed)
    }

    /// Has the log emptied first if writing `data`, after `skip` bytes of `extent`, might put a
    /// lookalike in it.
    pub fn avoid_lookalikes(&mut self, extent: &Extent, skip: usize, data: &[u8]) -> Result<()> {
        self.assert_unchanged();
        let data = &data[..data.len().min(extent.len as usize * BLOCK - skip)];
        if self.log().would_log_lookalike(self.fs.disk(), extent.start, skip, data)? {
            return Err(self.again_after(Remedy::Checkpoint));
        }
        Ok(())
    }

    /// Copies `data` into claimed blocks, after `skip` bytes. A block is read only if some of its
    /// old content stays.
    pub fn copy_in(
        &mut self,
        claimed: Claimed,
        mut skip: usize,
        mut data: &[u8],
        flow: Flow,
    ) -> Result<()> {
        let disk = self.fs.disk();
        let mut block = claimed.first;
        while !data.is_empty() {
            let whole_blocks = if skip == 0 { (data.len() / BLOCK) as u32 } else { 0 };
            let old = if whole_blocks > 0 || claimed.fresh { Old::Replaced } else { Old::Kept };
            let mut run = disk.change_data(block, whole_blocks.max(1), flow, old)?;
            for buf in run.iter_mut() {
                let (part, rest) = data.split_at(data.len().min(BLOCK - skip));
                if claimed.fresh && part.len() < BLOCK {
                    buf.fill(0);
                }
                buf[skip..skip + part.len()].copy_from_slice(part);
                block = block.plus(1);
                skip = 0;
                data = rest;
            }
            self.write_data(run);
        }
        Ok(())
    }

    /// Fills claimed blocks with zeros.
    pub fn zero_blocks(&mut self, claimed: Claimed) -> Result<()> {
        self.zero_data(claimed.first, claimed.count)?;
        self.expose_data();
        Ok(())
    }

    /// Zeroes some `bytes` of a file, all in one block. That goes through the log, so that it happens
    /// with the transaction or not at all.
    pub fn zero_within_block(&mut self, ip: &mut Inode, bytes: &Range<u64>) -> Result<()> {
        let disk = self.fs.disk();
        let extent = self.extent_to_change(ip, (bytes.start / BLOCK64) as u32, 1)?;
        let Some(block) = extent.start else { return Ok(()) };
        let claimed = self.claim(ip, extent)?;
        let skip = (bytes.start % BLOCK64) as usize;
        let zeros = &[0; BLOCK][..(bytes.end - bytes.start) as usize];

        // A lookalike cannot be logged. It is written in place, once all that came before is durable.
        if makes_lookalike(disk, Some(block), skip, zeros)? {
            if !self.log().is_idle() || self.log().contains(block) {
                return Err(self.again_after(Remedy::Checkpoint));
            }
            self.expose_data();
            return self.copy_in(claimed, skip, zeros, Flow::Cached);
        }
        let mut run = disk.change_data(block, 1, Flow::Cached, Old::Kept)?;
        run[0][skip..skip + zeros.len()].fill(0);
        self.log_data(run);
        Ok(())
    }
}
