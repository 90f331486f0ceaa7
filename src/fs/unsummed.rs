//! What only an image without checksums needs, to keep the format that the first release knows.
//!
//! Such an image overwrites file data in place, and its log cannot hold a
//! [lookalike](crate::journal::lookalike).

use super::bmap::Extent;
use super::data::{Claimed, FileRun};
use super::writer::{Remedy, Step};
use crate::cache::BlockNo;
use crate::disk::Flow;
use crate::error::Result;
use crate::journal::lookalike::is_lookalike;
use crate::layout::BLOCK;

impl Step<'_> {
    /// Has the log emptied first if `copy_in` of `data` to `extent` might put a lookalike there.
    pub fn avoid_lookalike_copy(&mut self, extent: &Extent, data: &[u8]) -> Result<()> {
        self.assert_unchanged();
        for (n, part) in (0..extent.len).zip(data.chunks(BLOCK)) {
            let block = extent.start.map(|first| first.plus(n));
            if self.may_go_to_log(block) && is_lookalike(&self.patched(None, 0, part)?) {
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
        if self.may_go_to_log(extent.start)
            && is_lookalike(&self.patched(extent.start, skip, part)?)
        {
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
        let bytes = self.patched(Some(block), skip, part)?;
        // A lookalike cannot be logged. It is written in place, once all that came before is durable.
        if is_lookalike(&bytes) {
            if !self.log().is_idle() || self.log().contains(block) {
                return Err(self.again_after(Remedy::Checkpoint));
            }
            self.expose_data();
            return self.copy_in(claimed.run, &bytes, Flow::Cached);
        }
        let mut bufs = self.fs.disk().replace_data(block, 1, Flow::Cached)?;
        bufs[0].copy_from_slice(&bytes);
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

    /// What `block` would hold with `part` written after `skip` bytes. Without a block, the other bytes
    /// are zeros.
    fn patched(&self, block: Option<BlockNo>, skip: usize, part: &[u8]) -> Result<[u8; BLOCK]> {
        let mut bytes = [0; BLOCK];
        if let Some(block) = block {
            bytes.copy_from_slice(&self.fs.disk().read_data(block, 1, Flow::Cached, &[])?[0]);
        }
        bytes[skip..skip + part.len()].copy_from_slice(part);
        Ok(bytes)
    }
}
