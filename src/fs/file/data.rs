//! Changing file data: what writing, truncating and `fallocate` have in common.
//!
//! A step first claims the blocks, which may refuse it. Then it copies bytes in, or zeroes them.

use std::ops::Range;

use super::bmap::{Extent, FileRun};
use crate::cache::BlockNo;
use crate::disk::Flow;
use crate::error::Result;
use crate::fs::inode::Inode;
use crate::fs::txn::{Operation, Step};
use crate::journal::{Fill, Leave};
use crate::layout::{BLOCK, BLOCK64, CHECKSUMS, FANOUT, INVERTED, Sum};

/// What some blocks were when a step claimed them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Was {
    /// They hold another file's old bytes, and the step must fill all of them.
    Free,
    /// Their entries say that they read as zeros.
    Zeros,
    Data,
}

/// Blocks that a step may change.
#[derive(Clone, Copy)]
pub struct Claimed {
    pub run: FileRun,
    pub was: Was,
}

impl Step<'_> {
    /// Makes at least the first block of `extent` ready to be changed. A hole is given blocks.
    pub fn claim(&mut self, ip: &mut Inode, extent: Extent) -> Result<Claimed> {
        if let Some(run) = extent.run_of(ip.ino) {
            self.back_mapped(ip, &extent)?;
            let expected = self.fs.expect(run)?;
            if !expected.is_zeros() {
                return Ok(Claimed { run: expected.run, was: Was::Data });
            }
            self.note_unvouched(run.first, expected.run.count);
            return Ok(Claimed { run: expected.run, was: Was::Zeros });
        }
        let lbn = extent.lbn;
        self.need_blocks(extent.cost())?;
        let (first, count) = self.map(ip, extent)?;
        self.note_unvouched(first, count);
        Ok(Claimed { run: FileRun { ino: ip.ino, lbn, first, count }, was: Was::Free })
    }

    /// Backs blocks that a file has already, and their tables of checksums. A sparse copy of the
    /// image has holes for those that are all zeros.
    fn back_mapped(&mut self, ip: &Inode, extent: &Extent) -> Result<()> {
        self.assert_unchanged();
        let Some(first) = extent.start else { return Ok(()) };
        for entries in self.fs.entries_for(first, extent.len) {
            let end_of_tables = self.sb().first_data_block(entries.label.owner);
            self.back(entries.table, 1, end_of_tables)?;
        }
        if self.host.backed_until(first.get()) >= first.get() + extent.len {
            return Ok(());
        }
        // The rest of the run most likely has its room, so it costs nothing to ask for that too. But on
        // a scratch device it has none.
        let wish = if self.host.is_scratch {
            extent.len
        } else {
            self.fs.bmap(ip, extent.lbn, FANOUT)?.len
        };
        self.back(first, extent.len, first.get() + wish)
    }

    /// Replaces the content of claimed blocks with `data`, and fills up the last one with zeros.
    pub fn copy_in(&mut self, run: FileRun, data: &[u8], flow: Flow) -> Result<()> {
        // The checksums go first, so that a table that cannot be read leaves the data as it was.
        self.sum_new_data(run, data)?;
        let (whole, rest) = data.split_at(data.len() / BLOCK * BLOCK);
        self.fill_buffers(run.first, whole, flow, Fill::Whole)?;
        self.fill_buffers(run.first.plus((whole.len() / BLOCK) as u32), rest, flow, Fill::Part)
    }

    /// Copies `data` into the buffers of the blocks from `block` on, and gives them to the journal.
    fn fill_buffers(
        &mut self,
        mut block: BlockNo,
        data: &[u8],
        flow: Flow,
        fill: Fill,
    ) -> Result<()> {
        let mut parts = data.chunks(BLOCK);
        while parts.len() > 0 {
            let mut bufs = self.fs.disk().replace_data(block, parts.len() as u32, flow)?;
            for (buf, part) in bufs.iter_mut().zip(&mut parts) {
                buf[..part.len()].copy_from_slice(part);
                buf[part.len()..].fill(0);
            }
            block = block.plus(bufs.len() as u32);
            self.write_data(bufs, fill);
        }
        Ok(())
    }

    /// Copies `part` into one claimed block, after `skip` bytes. The block's other bytes stay.
    pub fn patch(&mut self, claimed: Claimed, skip: usize, part: &[u8], flow: Flow) -> Result<()> {
        let mut bytes = [0; BLOCK];
        if claimed.was == Was::Data {
            let expected = self.fs.expect(claimed.run)?;
            bytes.copy_from_slice(&self.fs.read_verified(&expected, flow, &[])?[0]);
        }
        bytes[skip..skip + part.len()].copy_from_slice(part);
        self.sum_new_data(claimed.run, &bytes)?;
        self.fill_buffers(claimed.run.first, &bytes, flow, Fill::Part)
    }

    /// Makes claimed blocks read as zeros.
    pub fn zero_blocks(&mut self, Claimed { run, was }: Claimed) -> Result<()> {
        let count = run.count as usize;
        match was {
            Was::Zeros => Ok(()),
            Was::Data if self.fs.has_checksums() => {
                self.copy_in(run, &vec![0; count * BLOCK], Flow::Cached)
            }
            Was::Data | Was::Free => {
                self.store_sums(run.first, &vec![Sum::ZEROS; count])?;
                // They are zeroed too, or an unverified read would show another file's old bytes.
                self.zero_data(run.first, run.count)
            }
        }
    }

    /// Zeroes some `bytes` of a file, all in one block. That happens with the transaction or not at all.
    pub fn zero_within_block(&mut self, ip: &mut Inode, bytes: &Range<u64>) -> Result<()> {
        let extent = self.fs.bmap(ip, (bytes.start / BLOCK64) as u32, 1)?;
        if extent.start.is_none() {
            return Ok(());
        }
        let claimed = self.claim(ip, extent)?;
        let skip = (bytes.start % BLOCK64) as usize;
        let zeros = &[0; BLOCK][..(bytes.end - bytes.start) as usize];
        if claimed.was == Was::Zeros {
            return Ok(());
        }
        if bytes.start < ip.size {
            self.note_overwrite(claimed.run.first, 1);
        }
        if !self.fs.has_checksums() {
            self.log_overwrites();
        }
        if skip == 0 && bytes.end >= ip.size {
            return self.copy_in(claimed.run, &[0; BLOCK], Flow::Cached);
        }
        self.patch(claimed, skip, zeros, Flow::Cached)
    }
}

impl Operation<'_> {
    /// Comes before a change to file data, which the log may come to hold inverted. An image that has
    /// neither feature for that gets one, so that a reader who would miss such a block refuses it.
    pub fn allow_lookalikes(&mut self) -> Result<()> {
        if self.sb().read_features & (CHECKSUMS | INVERTED) != 0 {
            return Ok(());
        }
        self.set_features(self.sb().read_features | INVERTED)?;
        self.checkpoint(Leave::Open)
    }
}
