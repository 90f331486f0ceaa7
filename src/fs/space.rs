//! Changing which blocks a file has: truncation, holes and preallocation.

use std::ops::Range;

use nix::errno::Errno;

use super::txn::Txn;
use super::{Fs, Inode};
use crate::error::{Result, ensure};
use crate::layout::{BLOCK, BLOCK64, Ino, Kind, MAX_FILE_SIZE};

/// What `fallocate` does to a range.
#[derive(Clone, Copy)]
pub struct Fallocate {
    /// Make it read as zeros, freeing its whole blocks.
    pub punch: bool,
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
        let operation = |tx: &mut Txn<'_>| {
            tx.update(ino, |tx, ip| {
                ip.ensure_file()?;
                if how.allocate {
                    tx.ensure_space(ip, &bytes)?;
                }
                if how.extend {
                    tx.zero_past_end(ip, bytes.end)?;
                }
                tx.touch(ip);
                if how.punch {
                    tx.punch(ip, &bytes)?;
                }
                if how.allocate {
                    tx.allocate(ip, &bytes)?;
                }
                if how.extend {
                    ip.size = ip.size.max(bytes.end);
                }
                Ok(())
            })
        };
        if how.allocate { self.change(operation) } else { self.free(operation) }
    }
}

/// The blocks that `bytes` touches.
fn touched(bytes: &Range<u64>) -> Range<u32> {
    (bytes.start / BLOCK64) as u32..bytes.end.div_ceil(BLOCK64) as u32
}

impl Txn<'_> {
    /// Sets a file's size. One that shrinks becomes an orphan, until `finish_truncation`.
    pub fn set_size(&mut self, ip: &mut Inode, size: u64) -> Result<()> {
        ip.ensure_file()?;
        ensure(size <= MAX_FILE_SIZE, Errno::EFBIG)?;
        if size > ip.size {
            self.zero_past_end(ip, size)?;
        } else if ip.blocks > u32::from(ip.xattr != 0) {
            self.add_orphan(ip);
        }
        ip.size = size;
        Ok(())
    }

    /// Zeroes what a file holds between its end and `offset`, before it grows over that. A crash
    /// can leave the bytes of an uncommitted append there. It ends at the start of a step.
    pub fn zero_past_end(&mut self, ip: &mut Inode, offset: u64) -> Result<()> {
        if offset <= ip.size {
            return Ok(());
        }
        self.zero_within_block(ip, ip.size..ip.size.next_multiple_of(BLOCK64))?;
        let (mut lbn, end) = (ip.size_in_blocks(), offset.div_ceil(BLOCK64) as u32);
        while lbn < end {
            self.step_on(ip)?;
            let extent = self.fs.bmap(ip, lbn, end - lbn)?;
            let count = extent.start.map_or(extent.len, |_| extent.len.min(self.data_room()));
            if let Some(first) = extent.start {
                let disk = self.fs.disk();
                self.log.zero_data(disk, first, count)?;
                self.log.expose_data();
            }
            lbn += count;
        }
        self.step_on(ip)
    }

    /// Zeroes part of one block, once the step is whole. That goes through the log, so that it
    /// happens with the transaction or not at all. A lookalike waits for the transaction instead.
    pub fn zero_within_block(&mut self, ip: &mut Inode, bytes: Range<u64>) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.end_step(ip)?;
        let Some(block) = self.fs.bmap(ip, touched(&bytes).start, 1)?.start else { return Ok(()) };
        let (skip, len) = (bytes.start as usize % BLOCK, (bytes.end - bytes.start) as usize);
        if self.makes_lookalike(Some(block), skip, &[0; BLOCK][..len])? {
            self.checkpoint(true)?;
            self.log.expose_data();
            return self.fill(
                self.fs.disk().addr(block, Kind::Data),
                skip,
                &[0; BLOCK][..len],
                false,
                false,
            );
        }
        let mut buf = self.fs.cache().bread(self.fs.disk().addr(block, Kind::Data))?;
        buf[skip..skip + len].fill(0);
        buf.set_checked(false);
        self.write_alone(buf);
        Ok(())
    }

    fn punch(&mut self, ip: &mut Inode, bytes: &Range<u64>) -> Result<()> {
        let first_edge = bytes.start.next_multiple_of(BLOCK64).min(bytes.end);
        let last_edge = (bytes.end / BLOCK64 * BLOCK64).max(first_edge);
        for edge in [bytes.start..first_edge, last_edge..bytes.end] {
            self.step_on(ip)?;
            self.zero_within_block(ip, edge)?;
        }
        self.unmap(ip, (first_edge / BLOCK64) as u32, (last_edge / BLOCK64) as u32)
    }

    /// Refuses at once a range whose holes are larger than the free space.
    fn ensure_space(&self, ip: &Inode, bytes: &Range<u64>) -> Result<()> {
        let (Range { start: mut lbn, end }, mut holes) = (touched(bytes), 0);
        while lbn < end {
            let extent = self.fs.bmap(ip, lbn, end - lbn)?;
            holes += extent.start.map_or(extent.len, |_| 0);
            lbn += extent.len;
        }
        ensure(holes <= self.sb.free_blocks, Errno::ENOSPC)
    }

    /// Addresses have no "unwritten" flag, so new blocks are zeroed, which is cheap on most hosts.
    fn allocate(&mut self, ip: &mut Inode, bytes: &Range<u64>) -> Result<()> {
        let (disk, Range { start: mut lbn, end }) = (self.fs.disk(), touched(bytes));
        while lbn < end {
            self.step_on(ip)?;
            let mut extent = self.fs.bmap(ip, lbn, end - lbn)?;
            if let Some(first) = extent.start {
                // A copy of the image may have made holes of its zeros.
                self.back(first, extent.len, 0)?;
                lbn += extent.len;
                continue;
            }
            self.reserve(extent.cost())?;
            extent.len = extent.len.min(self.data_room());
            let (first, count) = self.map(ip, lbn, extent)?;
            self.log.zero_data(disk, first, count)?;
            self.log.expose_data();
            lbn += count;
        }
        Ok(())
    }
}
