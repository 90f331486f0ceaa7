//! Growing a filesystem: on request, or by itself when it is full.
//!
//! Growth changes only the superblock, since a group is written when it is first needed.
//!
//! # Invariants
//!
//! 1. The device's new length is durable before the commit that needs it. So a power cut leaves the old
//!    size, perhaps on a longer device, or the new size.
//! 2. That commit comes before the new blocks are used. So nothing of ours lies past the end of a
//!    filesystem, and `sixfs resize` can take whatever it finds there for someone else's.

use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;

use crate::error::{Error, Result, ensure};
use crate::fs::txn::{Lack, Operation};
use crate::fs::{Fs, Writer};
use crate::journal::Leave;
use crate::layout::{BLOCK64, MIB_BLOCKS, Superblock};

/// A filesystem grows by an eighth at a time, and at least by this many blocks. With the log and the
/// i-lists, that keeps its size within a quarter more than its content, plus 64 MiB.
const LEAST_STRIDE: u32 = 16 * MIB_BLOCKS;

/// How many blocks a filesystem adds when it is full.
fn stride(sb: &Superblock) -> u32 {
    (sb.blocks / 8).max(LEAST_STRIDE)
}

impl Superblock {
    /// The same filesystem with a new `size` and a new `limit`, in bytes, if it can have them.
    pub fn resized(&self, size: Option<u64>, limit: Option<u64>) -> Result<Self> {
        let size = size.unwrap_or(self.bytes());
        if size < self.bytes() {
            return Err(Error::Unusable(format!(
                "cannot shrink from {} bytes; copy it instead: \
                 sixfs export IMAGE | mkfs-sixfs -d - NEW SIZE",
                self.bytes()
            )));
        }
        let blocks = Self::blocks_in(size).map_err(Error::Unusable)?;
        let mut new = self.grown_to(blocks).map_err(Error::Unusable)?;
        if let Some(limit) = limit {
            new.set_limit(limit).map_err(Error::Unusable)?;
        }
        Ok(new)
    }
}

impl Fs {
    /// Grows to `size` bytes, and sets the `limit` of its own growth. Both are durable on return.
    pub fn resize(&self, size: Option<u64>, limit: Option<u64>) -> Result<Superblock> {
        ensure(!self.mounted_read_only.load(Relaxed), Errno::EROFS)?;
        let mut op = self.begin()?;
        let new = op.sb().resized(size, limit)?;
        op.disk.grow(size.unwrap_or(new.bytes()))?;
        op.commit_size(size, limit)?;
        Ok(*op.sb())
    }
}

impl Writer {
    /// How many blocks the filesystem may come to have by itself, if it and its device both grow.
    pub fn most_blocks(&self) -> Option<u32> {
        let limit = self.sb().limit()?;
        let mut size = self.disk.max_size()?;
        if !self.disk.can_back()
            && let Some(space) = self.max_space()
        {
            // Such a host refuses only a delayed write, too late to tell the caller. So it must have
            // room for the whole length.
            size = size.min((space - space / 128).max(self.sb().bytes()));
        }
        Some(u64::from(limit).min(size / BLOCK64) as u32)
    }

    /// The smallest size in blocks that gives more of what is lacking, if it may grow that far.
    pub fn least_growth(&self, lack: Lack) -> Option<u32> {
        let sb = self.sb();
        let last_group_is_short = sb.blocks < sb.group(sb.groups()).get();
        let least = if lack == Lack::Blocks && last_group_is_short {
            sb.blocks + 1
        } else {
            sb.first_data_block(sb.groups()) + 1
        };
        if least <= self.most_blocks()? { Some(least) } else { None }
    }
}

impl Operation<'_> {
    /// Finds more of what a step lacks. Blocks come from growing, or from a commit that releases the
    /// freed ones. If only a few are freed, growing is better, or every step would need a commit.
    pub fn remedy_lack(&mut self, lack: Lack) -> Result<()> {
        let freed = if lack == Lack::Blocks { self.freed.count() } else { 0 };
        if freed >= stride(self.sb()) / 8 {
            return self.commit();
        }
        match self.grow_device(lack) {
            Ok(size) => self.commit_size(Some(size), None),
            Err(_) if freed > 0 => self.commit(),
            Err(error) => Err(error),
        }
    }

    /// Lengthens the device by a stride, or by as much of that as its host allows. Returns the bytes
    /// that the filesystem can have now.
    fn grow_device(&self, lack: Lack) -> Result<u64> {
        let least = self.least_growth(lack).ok_or(Errno::ENOSPC)?;
        let wish = self.sb().blocks.saturating_add(stride(self.sb())).max(least);
        let whole_mib = wish.checked_next_multiple_of(MIB_BLOCKS).unwrap_or(wish);
        let mut blocks = whole_mib.min(self.most_blocks().unwrap_or(least)).max(least);
        loop {
            let size = u64::from(blocks) * BLOCK64;
            match self.disk.grow(size) {
                Ok(()) => return Ok(size),
                Err(error) if error.errno() == Errno::ENOSPC && blocks > least => {
                    blocks = least.midpoint(blocks);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Commits a new `size`, which the device has already, and a new `limit`.
    fn commit_size(&mut self, size: Option<u64>, limit: Option<u64>) -> Result<()> {
        let old = *self.sb();
        self.step(|step| {
            *step.sb_mut() = step.sb().resized(size, limit)?;
            step.flush_before_commit();
            Ok(())
        })?;
        let blocks = self.sb().blocks;
        self.fs.blocks.store(blocks, Relaxed);
        // That group may have been short.
        self.placement.note_released(old.groups() - 1);
        if blocks.ilog2() == old.blocks.ilog2() {
            return self.commit();
        }
        // fsck trusts a lone backup superblock only if that describes most of the device. So the backup
        // goes home each time that the size has doubled.
        self.checkpoint(Leave::Open)
    }
}
