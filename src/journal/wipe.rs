//! Leaving no old bytes behind.
//!
//! Slots that are no longer used hold old versions of files, which must not outlast an overwrite or a trim. In a log that is not
//! known to be ours they may also hold [lookalikes](crate::layout::is_lookalike).

use std::ops::Range;

use super::{Log, scan};
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::{Result, sift};
use crate::layout::{BLOCK, LOG_START};

impl Log {
    /// Says that content of these blocks is being overwritten, so that the unmount wipes the log. Other
    /// unmounts are spared that.
    pub fn note_overwrite(&mut self, first: BlockNo, count: u32) {
        self.needs_wipe = true;
        self.in_place.overwritten.insert(first.get()..first.get() + count);
    }

    /// Writes the overwrites among some blocks that are being freed, or their homes would keep the old bytes.
    pub(super) fn finish_overwrites(&self, disk: &Disk, first: BlockNo, count: u32) {
        let blocks = first.get()..first.get() + count;
        if self.in_place.overwritten.overlaps(&blocks) {
            // A block that cannot be written must not hold up its own deletion.
            let _ =
                disk.bflush_only(|block| blocks.contains(&block.get()) && !self.contains(block));
        }
    }

    /// Zeroes all slots of an empty log. That is not durable before a barrier.
    pub fn wipe(&mut self, disk: &Disk) -> Result<()> {
        assert!(self.first_unused() == LOG_START, "a wipe would destroy the log");
        scrub(disk, LOG_START..LOG_START.plus(self.zero_from - LOG_START.get()))?;
        self.zero_from = LOG_START.get();
        self.needs_wipe = false;
        Ok(())
    }
}

/// Writes zeros to each of the unused `slots` that is not all zeros, or that cannot be read. That needs
/// no room on the host, and leaves the slots as quick to flush as they were.
pub(super) fn scrub(disk: &Disk, slots: Range<BlockNo>) -> Result<()> {
    // The cache writes these slots for other blocks too, so its own copies of them go stale.
    let forget = || disk.invalidate(slots.start, slots.end.get() - slots.start.get());
    forget();
    for slot in BlockNo::each(slots.start.get()..slots.end.get()) {
        let read = sift(scan::read_slot(disk, slot, slots.end))?;
        if !read.is_ok_and(|buf| *buf == [0; BLOCK]) {
            disk.blank_data(slot)?.bdwrite();
        }
    }
    disk.bflush()?;
    forget();
    Ok(())
}
