//! Truncation, holes and preallocation, and the zeros that each of them needs.

use std::ops::Range;

use nix::errno::Errno;

use super::data::Was;
use crate::error::{Cause, Error, Result, ensure};
use crate::fs::Fs;
use crate::fs::inode::Inode;
use crate::fs::txn::{Operation, Step};
use crate::layout::{BLOCK64, FileType, Ino, MAX_FILE_SIZE};

/// What `fallocate` does to a range.
#[derive(Clone, Copy)]
pub struct Fallocate {
    /// Make it read as zeros. Its whole blocks are freed, or with `allocate` overwritten.
    pub zero: bool,
    /// Give blocks to its holes.
    pub allocate: bool,
    /// Extend the file to its end.
    pub extend: bool,
}

impl Fs {
    pub fn fallocate(&self, ino: Ino, offset: u64, len: u64, how: Fallocate) -> Result<()> {
        let end = offset.saturating_add(len);
        ensure(len > 0, Errno::EINVAL)?;
        ensure(end <= MAX_FILE_SIZE || !how.allocate, Errno::EFBIG)?;
        let bytes = offset.min(MAX_FILE_SIZE)..end.min(MAX_FILE_SIZE);

        let mut op = self.begin()?;
        let core = self.iget(ino)?;
        let _content = core.content.write();
        let ip = self.peek(ino)?;
        ip.ensure_file()?;
        if offset / BLOCK64 < ip.lost_below.into() {
            // Lost blocks must not turn into zeros, and new holes could not be told from them.
            return Err(Error::mismatch(ino, (offset / BLOCK64) as u32, Cause::LostAddress));
        }
        if !how.allocate && !how.extend {
            op.excuse_deletion(&ip);
        }
        if how.allocate {
            // A range that cannot fit is refused before any of it is allocated.
            let holes = self.count_holes(&ip, touched(&bytes))?;
            ensure(holes <= op.usage().free_blocks, Errno::ENOSPC)?;
        }
        if how.extend {
            op.zero_past_end(&ip, bytes.end)?;
        }
        op.step_on(ino, |step, ip| {
            step.touch(ip);
            Ok(())
        })?;
        // This comes first, so that a range which finds no room keeps its bytes.
        if how.allocate {
            op.allocate(ino, touched(&bytes))?;
        }
        if how.zero {
            op.zero_range(ino, &bytes, how)?;
        }
        if how.extend {
            op.step_on(ino, |_, ip| {
                ip.size = ip.size.max(bytes.end);
                Ok(())
            })?;
        }
        op.secure()
    }

    /// How many of some logical `blocks` are holes.
    pub fn count_holes(&self, ip: &Inode, mut blocks: Range<u32>) -> Result<u32> {
        let mut holes = 0;
        while !blocks.is_empty() {
            let extent = self.bmap(ip, blocks.start, blocks.len() as u32)?;
            if extent.start.is_none() {
                holes += extent.len;
            }
            blocks.start += extent.len;
        }
        Ok(holes)
    }
}

/// The logical blocks that `bytes` touches.
pub fn touched(bytes: &Range<u64>) -> Range<u32> {
    (bytes.start / BLOCK64) as u32..bytes.end.div_ceil(BLOCK64) as u32
}

/// The bytes of a file's last block that are past its end.
fn tail(ip: &Inode) -> Range<u64> {
    ip.size..ip.size.next_multiple_of(BLOCK64)
}

impl Operation<'_> {
    /// Zeroes what a file holds between its end and `offset`, before it grows over that. A crash
    /// can leave the bytes of an uncommitted append there.
    pub fn zero_past_end(&mut self, ip: &Inode, offset: u64) -> Result<()> {
        if offset <= ip.size {
            return Ok(());
        }
        self.zero_part(ip.ino, tail(ip))?;
        self.zero_runs(ip.ino, ip.size_in_blocks()..offset.div_ceil(BLOCK64) as u32)
    }

    /// Zeroes those of some logical `blocks` that are no holes.
    fn zero_runs(&mut self, ino: Ino, mut blocks: Range<u32>) -> Result<()> {
        while !blocks.is_empty() {
            blocks.start += self.step_on(ino, |step, ip| step.zero_run(ip, blocks.clone()))?;
        }
        Ok(())
    }

    /// Zeroes some `bytes` of a file that are all in one block.
    fn zero_part(&mut self, ino: Ino, bytes: Range<u64>) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.allow_lookalikes()?;
        let result = self.step_on(ino, |step, ip| step.zero_within_block(ip, &bytes));
        result.map_err(|error| self.fs.with_path(error))
    }

    /// Frees the blocks that a file has past its end. Unless it is also unlinked, it then leaves the
    /// orphan list.
    pub fn finish_truncation(&mut self, ino: Ino) -> Result<()> {
        let ip = self.fs.peek(ino)?;
        if ip.file_type() == FileType::File {
            // Logging the last block keeps a later append from overwriting it in place before the
            // truncation is durable. If the disk or the host refuses that, a commit does as well.
            let zeroed = self.zero_part(ino, tail(&ip));
            self.free_from(ino, ip.size_in_blocks())?;
            if let Err(error) = zeroed {
                log::warn!("cannot zero the bytes past the end of inode {ino}: {error}");
                self.commit()?;
            }
        }
        if ip.links > 0 && self.orphans.contains(ino) {
            self.step_on(ino, |step, ip| step.remove_orphan(ip))?;
        }
        Ok(())
    }

    fn zero_range(&mut self, ino: Ino, bytes: &Range<u64>, how: Fallocate) -> Result<()> {
        let first_edge = bytes.start.next_multiple_of(BLOCK64).min(bytes.end);
        let last_edge = (bytes.end / BLOCK64 * BLOCK64).max(first_edge);
        let whole = (first_edge / BLOCK64) as u32..(last_edge / BLOCK64) as u32;
        if how.allocate {
            self.zero_runs(ino, whole)?;
        } else {
            self.unmap(ino, whole)?;
        }
        self.zero_part(ino, bytes.start..first_edge)?;
        self.zero_part(ino, last_edge..bytes.end)
    }

    fn allocate(&mut self, ino: Ino, mut blocks: Range<u32>) -> Result<()> {
        while !blocks.is_empty() {
            blocks.start += self.step_on(ino, |step, ip| step.allocate_run(ip, blocks.clone()))?;
        }
        Ok(())
    }
}

impl Step<'_> {
    /// Makes the first run of some logical `blocks` read as zeros, and returns its length.
    fn zero_run(&mut self, ip: &mut Inode, blocks: Range<u32>) -> Result<u32> {
        let mut extent = self.fs.bmap(ip, blocks.start, blocks.len() as u32)?;
        if extent.start.is_none() {
            return Ok(extent.len);
        }
        extent.len = extent.len.min(self.data_room());
        let claimed = self.claim(ip, extent)?;
        if blocks.start < ip.size_in_blocks() {
            self.note_overwrite(claimed.run.first, claimed.run.count);
        }
        self.zero_blocks(claimed)?;
        Ok(claimed.run.count)
    }

    /// Makes sure that the first run of some logical `blocks` is allocated, and returns its length.
    fn allocate_run(&mut self, ip: &mut Inode, blocks: Range<u32>) -> Result<u32> {
        let mut extent = self.fs.bmap(ip, blocks.start, blocks.len() as u32)?;
        if extent.start.is_none() {
            extent.len = extent.len.min(self.data_room());
        }
        let claimed = self.claim(ip, extent)?;
        // Most hosts zero the new blocks cheaply.
        if claimed.was == Was::Free {
            self.zero_blocks(claimed)?;
        }
        Ok(claimed.run.count)
    }
}
