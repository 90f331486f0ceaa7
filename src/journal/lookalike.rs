//! Lookalikes: file data that starts like a log record or a superblock.
//!
//! Recovery searches the log for records, and fsck searches it for the backup superblock. A file
//! that holds another image has both, and they must not be taken for ours. So a lookalike is
//! kept inverted in its slot. The record has the checksum of its true content, which is how recovery tells.
//!
//! A log whose header does not promise that is scrubbed when it is next empty.

use std::ops::Range;

use super::scan;
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::{Result, sift};
use crate::layout::is_lookalike;

/// Zeroes each of the unused `slots` that could be taken for a record or a superblock, or that
/// cannot be read.
pub(super) fn scrub(disk: &Disk, slots: Range<BlockNo>) -> Result<()> {
    for slot in BlockNo::each(slots.start.get()..slots.end.get()) {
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
