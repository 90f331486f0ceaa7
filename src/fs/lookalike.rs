//! Keeping file data that looks like a record or a superblock out of the log.
//!
//! A block that is in the log is changed there. So before a change makes a lookalike of such a
//! block, a checkpoint takes it home.

use super::Inode;
use super::txn::Txn;
use crate::cache::BlockNo;
use crate::error::Result;
use crate::layout::{self, BLOCK, Kind, LOOKALIKE_BYTES};

impl Txn<'_> {
    /// Whether a block, or a new one, would be a lookalike with `part` written after `skip` bytes.
    pub fn makes_lookalike(
        &self,
        block: Option<BlockNo>,
        skip: usize,
        part: &[u8],
    ) -> Result<bool> {
        let mut start = [0; LOOKALIKE_BYTES];
        if let Some(block) = block.filter(|_| skip > 0 || part.len() < start.len()) {
            let buf = self.fs.cache().bread(self.fs.disk().addr(block, Kind::Data))?;
            start.copy_from_slice(&buf[..LOOKALIKE_BYTES]);
        }
        start.iter_mut().skip(skip).zip(part).for_each(|(old, new)| *old = *new);
        Ok(layout::is_lookalike(&start))
    }

    /// Makes it safe to write `data` after `skip` bytes of the blocks from `first` on, or of new
    /// ones. The step must not have changed anything yet.
    pub fn make_way(
        &mut self,
        ip: &mut Inode,
        first: Option<BlockNo>,
        skip: usize,
        data: &[u8],
    ) -> Result<()> {
        let (head, rest) = data.split_at(data.len().min(BLOCK - skip));
        let parts = [(skip, head)].into_iter().chain(rest.chunks(BLOCK).map(|part| (0, part)));
        for (n, (skip, part)) in (0..).zip(parts) {
            let block = first.map(|first| first.plus(n));
            let logged =
                block.map_or(self.log.freed().next().is_some(), |block| self.log.holds(block));
            if logged && self.makes_lookalike(block, skip, part)? {
                self.end_step(ip)?;
                return self.checkpoint(true);
            }
        }
        Ok(())
    }
}
