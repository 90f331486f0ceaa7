//! What only an image without checksums needs, to keep the format that the first release knows.
//!
//! Such an image overwrites file data in place, and its log cannot hold a
//! [lookalike](crate::journal::lookalike).

use super::bmap::Extent;
use super::data::{Claimed, FileRun};
use super::writer::{Remedy, Step};
use crate::cache::BlockNo;
use crate::disk::{DataRun, Flow};
use crate::error::Result;
use crate::journal::lookalike::is_lookalike;
use crate::layout::BLOCK;

impl Step<'_> {
    /// Has the log emptied first if `copy_in` of `data` to `extent` might put a lookalike there.
    pub fn avoid_lookalike_copy(&mut self, extent: &Extent, data: &[u8]) -> Result<()> {
        self.assert_unchanged();
        for (n, part) in (0..extent.len).zip(data.chunks(BLOCK)) {
            let block = extent.start.map(|first| first.plus(n));
            if self.may_go_to_log(block) && self.makes_lookalike(None, 0, part)? {
                return Err(self.again_after(Remedy::Checkpoint));
            }
        }
        Ok(())
    }

    /// The same for a `patch` of the one block of `extent`.
    pub fn avoid_lookalike_patch(
        &mut self,
        extent: &Extent,
        skip: usize,
        part: &[u8],
    ) -> Result<()> {
        self.assert_unchanged();
        if self.may_go_to_log(extent.start) && self.makes_lookalike(extent.start, skip, part)? {
            return Err(self.again_after(Remedy::Checkpoint));
        }
        Ok(())
    }

    /// Zeroes blocks that are past a file's end. They may have been preallocated, so there may be many.
    pub fn zero_in_place(&mut self, run: FileRun) -> Result<()> {
        self.expose_data();
        self.zero_data(run.first, run.count)
    }

    /// Like `patch`, but the change happens with the transaction or not at all.
    pub fn patch_through_log(&mut self, claimed: Claimed, skip: usize, part: &[u8]) -> Result<()> {
        let block = claimed.run.first;
        // A lookalike cannot be logged. It is written in place, once all that came before is durable.
        if self.makes_lookalike(Some(block), skip, part)? {
            if !self.log().is_idle() || self.log().contains(block) {
                return Err(self.again_after(Remedy::Checkpoint));
            }
            self.expose_data();
            return self.patch(claimed, skip, part, Flow::Cached);
        }
        let old = self.fs.disk().read_data(block, 1, Flow::Cached, &[])?;
        let mut bufs = DataRun::of(old, Flow::Cached);
        bufs[0][skip..skip + part.len()].copy_from_slice(part);
        self.log_data(bufs);
        Ok(())
    }

    /// Whether a write to `block` may go to a log that cannot hold a lookalike. Without a block, the write
    /// is to one that has yet to be allocated.
    fn may_go_to_log(&self, block: Option<BlockNo>) -> bool {
        match block {
            _ if self.fs.has_checksums() => false,
            Some(block) => self.log().contains(block),
            // The allocator may choose any freed block.
            None => !self.log().freed().is_empty(),
        }
    }

    /// Whether `block` would be a lookalike with `part` written after `skip` bytes. Without a block, the
    /// other bytes are zeros.
    fn makes_lookalike(&self, block: Option<BlockNo>, skip: usize, part: &[u8]) -> Result<bool> {
        let mut bytes = [0; BLOCK];
        if let Some(block) = block {
            bytes.copy_from_slice(&self.fs.disk().read_data(block, 1, Flow::Cached, &[])?[0]);
        }
        bytes[skip..skip + part.len()].copy_from_slice(part);
        Ok(is_lookalike(&bytes))
    }
}
