//! When the host is full: using the room that the image has already.
//!
//! A freed block keeps its room on the host, but `placement.rs` does not know which free blocks have
//! any. So once the host has refused the blocks that it has chosen, we search for some that have, until
//! there are none left.
//!
//! We give the host as little as we can, because it may go to someone else, or count against a quota that
//! is exceeded already. The host gets only the room that the search cannot use, and what the i-list needs.

use rangemap::RangeSet;

use super::balloc::FreeRun;
use super::writer::{Operation, Step, Writer};
use crate::cache::BlockNo;
use crate::error::{Error, Result};
use crate::journal::Leave;
use crate::layout::{Bit, Superblock};

/// The search takes free runs in pieces of at most this many blocks.
const PIECE: u32 = 256;
/// The fewest blocks whose room is traded at a time. The host may need some of them for its own records.
const LEAST_TRADE: u32 = 32;

pub(super) struct Reuse {
    /// Where free blocks may have room.
    unsearched: RangeSet<u32>,
    /// Whether the host has refused new blocks, and the search has found others ever since.
    is_active: bool,
    /// Whether the host has kept the last room that it was given.
    has_traded_in_vain: bool,
    /// Whether the log may have more room than it needs when it is empty.
    pub log_has_surplus: bool,
}

impl Reuse {
    pub fn new(sb: &Superblock) -> Self {
        let mut unsearched = RangeSet::new();
        if let Some(last) = sb.ready_groups.checked_sub(1) {
            unsearched.insert(sb.data(0).start..sb.data(last).end);
        }
        Self { unsearched, is_active: false, has_traded_in_vain: false, log_has_surplus: true }
    }

    /// Notes that freed blocks have become available in `group`.
    pub fn note_released(&mut self, sb: &Superblock, group: u32) {
        self.unsearched.insert(sb.data(group));
        self.has_traded_in_vain = false;
    }
}

impl Step<'_> {
    /// Finds at most `want` free blocks that have room, and backs them. `usual` does that as long as the
    /// host is not full. Asking a full host is slow, so it is not asked again while the search finds any.
    pub fn find_backed(
        &mut self,
        want: u32,
        usual: impl FnOnce(&mut Self) -> Result<FreeRun>,
    ) -> Result<FreeRun> {
        if self.host.reuse.is_active
            && let Some(run) = self.search_room(want)?
        {
            return Ok(run);
        }
        let result = usual(self);
        self.host.reuse.is_active = result.as_ref().is_err_and(Error::is_full_host);
        if self.host.reuse.is_active
            && let Some(run) = self.search_room(want)?
        {
            return Ok(run);
        }
        result
    }
}

impl Writer {
    /// The first free blocks that have room, at most `want` of them.
    fn search_room(&mut self, want: u32) -> Result<Option<FreeRun>> {
        while let Some(FreeRun { group, bits }) = self.next_piece()? {
            let first = self.data_block(group, bits.start);
            let count = want.min(bits.len() as u32);
            let end = first.get() + bits.len() as u32;
            // Only a later part of the piece may have room. If the host gets that, it can back the start.
            // A host that is very full may refuse even to take it.
            let has_room = self.back(first, count, 0).is_ok()
                || (self.give_back_free(first.get()..end).is_ok()
                    && self.back(first, count, 0).is_ok());
            let run = FreeRun { group, bits: bits.start..bits.start + count };
            if has_room && self.back_tables(&run).is_ok() {
                return Ok(Some(run));
            }
            self.host.reuse.unsearched.remove(0..end);
        }
        Ok(None)
    }

    /// The first free blocks that have not been searched.
    fn next_piece(&mut self) -> Result<Option<FreeRun>> {
        while let Some(start) = self.host.reuse.unsearched.first().map(|range| range.start) {
            let group = self.sb().group_of(start);
            let data = self.sb().data(group);
            let bits = start.saturating_sub(data.start)..data.len() as u32;
            if let Some(run) = self.unusable(group)?.runs(bits, Bit::Clear).next() {
                let bits = run.start..run.end.min(run.start + PIECE);
                return Ok(Some(FreeRun { group, bits }));
            }
            let next_group = self.sb().group(group + 1).get();
            self.host.reuse.unsearched.remove(0..next_group);
        }
        Ok(None)
    }

    /// `back` for blocks whose place is fixed. If the host is full, it is given the room of some free
    /// blocks in exchange.
    pub fn back_or_trade(&mut self, first: BlockNo, count: u32, wish: u32) -> Result<()> {
        let Err(refusal) = self.back(first, count, wish) else { return Ok(()) };
        if !refusal.is_full_host() || self.host.reuse.has_traded_in_vain {
            return Err(refusal);
        }
        let FreeRun { group, bits } = self.search_room(count.max(LEAST_TRADE))?.ok_or(refusal)?;
        let start = self.data_block(group, bits.start).get();
        self.give_back_free(start..start + bits.len() as u32)?;
        let result = self.back(first, count, wish);
        self.host.reuse.has_traded_in_vain = result.is_err();
        result
    }
}

impl Operation<'_> {
    /// Makes more room usable, after a full host has refused a step: that of blocks which wait for a
    /// commit, or else that of the log. Returns whether there was any.
    pub fn release_room(&mut self) -> Result<bool> {
        if self.freed.count() > 0 {
            self.commit()?;
            return Ok(true);
        }
        if !std::mem::take(&mut self.host.reuse.log_has_surplus) {
            return Ok(false);
        }
        self.checkpoint(Leave::Open)?;
        let slots = self.shorten_log();
        self.give_back(slots)?;
        Ok(true)
    }
}
