//! Lookalikes: file data that starts like a log record or a superblock.
//!
//! Recovery searches the log for records, and fsck searches it for the backup superblock. A file
//! that holds another image has both, and they must not be taken for ours. Three rules see to that:
//!
//! 1. A commit does not move a lookalike into the log.
//! 2. A block that is in the log is changed there. So a checkpoint takes it home before a write
//!    makes a lookalike of it. The writer asks `would_log_lookalike`.
//! 3. The first release let lookalikes in. A log that it has used is scrubbed when it is next empty.

use std::ops::Range;

use super::{Log, scan};
use crate::cache::BlockNo;
use crate::disk::{Disk, Flow};
use crate::error::{Result, sift};
use crate::layout::{self, BLOCK, Header, Kind, MAGIC, Record};

/// How many bytes decide whether a block is a lookalike. They are within its first sector, so a
/// torn write cannot make a lookalike out of two versions that are not.
const DECIDING_BYTES: usize = size_of::<Header>() + MAGIC.len();

pub fn is_lookalike(data: &[u8]) -> bool {
    Kind::LogRecord.label().is_on(data)
        || Kind::Superblock.label().is_on(data) && data[size_of::<Header>()..].starts_with(&MAGIC)
}

/// Whether `block` would be a lookalike with `part` written after `skip` bytes. Without a block, the
/// write is to a new one.
pub fn makes_lookalike(
    disk: &Disk,
    block: Option<BlockNo>,
    skip: usize,
    part: &[u8],
) -> Result<bool> {
    let mut start = [0; DECIDING_BYTES];
    if let Some(block) = block
        && (skip > 0 || part.len() < DECIDING_BYTES)
    {
        let run = disk.read_data(block, 1, Flow::Cached, &[])?;
        start.copy_from_slice(&run[0][..DECIDING_BYTES]);
    }
    for (old, &new) in start.iter_mut().skip(skip).zip(part) {
        *old = new;
    }
    Ok(is_lookalike(&start))
}

impl Log {
    /// Whether writing `data` after `skip` bytes of the blocks from `first` on might put a lookalike
    /// in the log. Without a `first`, the write is to blocks that have yet to be allocated.
    pub fn would_log_lookalike(
        &self,
        disk: &Disk,
        first: Option<BlockNo>,
        skip: usize,
        data: &[u8],
    ) -> Result<bool> {
        let (head, rest) = data.split_at(data.len().min(BLOCK - skip));
        let parts = [(skip, head)].into_iter().chain(rest.chunks(BLOCK).map(|part| (0, part)));
        for (n, (skip, part)) in (0..).zip(parts) {
            let block = first.map(|first| first.plus(n));
            let may_be_logged = match block {
                Some(block) => self.contains(block),
                // The allocator may choose any freed block.
                None => !self.freed.is_empty(),
            };
            if may_be_logged && makes_lookalike(disk, block, skip, part)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Zeroes each of the unused `slots` that could be taken for a record or a superblock, or that
/// cannot be read.
pub(super) fn scrub(disk: &Disk, slots: Range<BlockNo>) -> Result<()> {
    for slot in scan::each_slot(slots.clone()) {
        let read = sift(scan::read_slot(disk, slot, slots.end))?;
        let is_harmless = read.is_ok_and(|buf| !is_lookalike(&buf));
        if !is_harmless {
            disk.blank_data(slot)?.bdwrite();
        }
    }
    disk.bflush()?;
    // From now on the cache writes these slots for other blocks, so its own copies would go stale.
    disk.invalidate(slots.start, slots.end.get() - slots.start.get());
    Ok(())
}

/// Whether `block`, in the slot where transaction `sequence` should have a record, is old content.
///
/// A wiped record would be all zeros, and a spoilt one would still have its number. Anything else was
/// there before the log was last emptied, so the log ends here. A log that has not been scrubbed
/// needs this test, because a record that is found further on may be a lookalike.
pub(super) fn is_leftover(block: &[u8], sequence: u64) -> bool {
    let is_numbered = layout::body::<Record>(block).sequence.wrapping_sub(sequence) <= 1;
    !is_numbered && block.iter().any(|&byte| byte != 0)
}
