//! Room on the host for the log. The log uses only the slots that have it, so a full host ends it early.

use std::ops::Range;

use crate::cache::BlockNo;
use crate::error::Result;
use crate::fs::Writer;
use crate::layout::LOG_START;

/// The log is backed this many slots ahead, so that files can be deleted when the host is full.
const SLOTS_AHEAD: u32 = 128;
/// If the host refuses those, this many serve for the next deletion.
const FEW_SLOTS: u32 = 16;
/// An empty log keeps the room of its slots up to here.
const READY_SLOTS_END: u32 = LOG_START.get() + 2 * SLOTS_AHEAD;
/// Each request for slots adds this many, and a quarter of those in use, so that requests are rare.
const EXTRA_SLOTS: u32 = 32;

pub(super) struct Slots {
    /// The slots before this one have been backed since the mount or the last trim.
    first_unbacked: BlockNo,
    /// The last transaction in which the host has refused room.
    refused_in: Option<u64>,
    /// Whether the log may have more room than it needs when it is empty.
    has_surplus: bool,
}

impl Slots {
    pub const NEW: Self = Self { first_unbacked: LOG_START, refused_in: None, has_surplus: true };
}

impl Writer {
    /// Backs the log's next slots, and lets it use them. A host that has refused is asked again in the
    /// next transaction.
    pub(super) fn back_log(&mut self) {
        let log = &self.txn.log;
        let (next, end, sequence) = (log.next_slot().get(), log.end.get(), Some(log.sequence));
        let need = end.min(next + SLOTS_AHEAD);
        let slots = &self.txn.slots;
        if !log.is_open() || slots.first_unbacked.get() >= need || slots.refused_in == sequence {
            return;
        }
        let wish = end.min(need + EXTRA_SLOTS + next / 4);
        if self.back_slots(wish).or_else(|_| self.back_slots(need)).is_err() {
            self.txn.slots.refused_in = sequence;
            // An earlier mount may have left room for a few deletions.
            let least = end.min(next + FEW_SLOTS);
            if self.txn.log.limit < least {
                let _ = self.back_slots(least);
            }
        }
    }

    /// Backs the slots up to `limit`. On a host that allocates only what is written, that writes them.
    fn back_slots(&mut self, limit: u32) -> Result<()> {
        let first = self.txn.slots.first_unbacked;
        self.disk.back(first, limit - first.get())?;
        if !self.disk.can_back() {
            let unused = first.max(self.txn.log.first_unused());
            self.disk.fill(unused, limit.saturating_sub(unused.get()))?;
        }
        self.txn.slots.first_unbacked = first.plus(limit - first.get());
        self.txn.slots.has_surplus |= limit > READY_SLOTS_END;
        self.txn.log.limit = limit;
        Ok(())
    }

    /// Whether the log may have taken more room than an empty one needs, since the last call.
    pub fn take_log_surplus(&mut self) -> bool {
        std::mem::take(&mut self.txn.slots.has_surplus)
    }

    /// Limits an empty log to the slots that are kept ready, and returns the others.
    pub fn shorten_log(&mut self) -> Range<u32> {
        let (log, slots) = (&mut self.txn.log, &mut self.txn.slots);
        log.limit = log.limit.min(READY_SLOTS_END);
        slots.first_unbacked =
            slots.first_unbacked.min(LOG_START.plus(log.limit - LOG_START.get()));
        log.limit..log.end.get()
    }
}
