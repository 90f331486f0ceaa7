//! File data has no header, and is read and written in runs of consecutive blocks. Its checksums are
//! kept apart from it, by `fs/file/sums.rs`.

use super::Disk;
use crate::cache::{BlockNo, Marks, Run, Span};
use crate::error::Result;
use crate::layout::Kind;

/// Which caches should keep some file data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    /// Both ours and the host's.
    Cached,
    /// Only ours: the data goes around the host's cache.
    Direct,
    /// Neither, because the data is part of one pass over a file that is larger than our cache.
    Passing,
}

impl Flow {
    pub(super) fn is_stream(self) -> bool {
        self != Self::Cached
    }
}

impl Disk {
    /// Reads at least one and at most `count` blocks from `first` on, and starts reading `ahead`.
    pub fn read_data(
        &self,
        first: BlockNo,
        count: u32,
        flow: Flow,
        ahead: &[Span],
    ) -> Result<Run<'_>> {
        let addr = self.addr(first, Kind::Data).streamed(flow.is_stream());
        Ok(self.cache.breada_run(addr, count, ahead)?)
    }

    /// Returns at least one and at most `count` blocks from `first` on, without reading them. The caller
    /// must fill every byte, and write them.
    pub fn replace_data(&self, first: BlockNo, count: u32, flow: Flow) -> Result<Run<'_>> {
        let addr = self.addr(first, Kind::Data).streamed(flow.is_stream());
        let mut run = self.cache.getblk_run(addr, count)?;
        for buf in run.iter_mut() {
            // What we write ourselves needs no verifying. This also clears the marks of metadata, which
            // the block may have held: a seal would overwrite the data's first bytes.
            buf.set_marks(Marks::SUMMED);
            if flow == Flow::Passing {
                buf.mark_old();
            }
        }
        Ok(run)
    }

    /// Returns one block that is all zeros, for the caller to write.
    pub fn blank_data(&self, block: BlockNo) -> Result<Run<'_>> {
        let mut run = self.replace_data(block, 1, Flow::Cached)?;
        run[0].fill(0);
        Ok(run)
    }

    /// Fills blocks with zeros, without writing them if the device can do that.
    pub fn zero_data(&self, first: BlockNo, count: u32) -> Result<()> {
        if let Ok(true) = self.cache.zero(self.addr(first, Kind::Data), count) {
            return Ok(());
        }
        // This also serves if the request has failed, since a delayed write can be tried again.
        for n in 0..count {
            let mut run = self.blank_data(first.plus(n))?;
            run[0].mark_old();
            run.bdwrite();
        }
        Ok(())
    }
}
