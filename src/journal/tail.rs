//! The tail: what lets the running transaction survive a kill.
//!
//! A kill loses the cache, and spares all that the device has been given, flushed or not. So before an
//! operation returns, a note of its changes is written to the log, without a flush. [`redo`](super::redo)
//! finishes the transaction from those notes. Once it has committed, they mean nothing.
//!
//! A note holds the changed bytes of metadata and of small writes, which stay delayed writes. Other file
//! data is *placed*: it is written at once, and the note has only its checksum.
//!
//! # Invariants
//!
//! 1. A note is written between steps, and lists all changes since the note before. So each prefix of a
//!    tail gives a consistent filesystem.
//! 2. A tail needs nothing from the blocks that it changes. Its first note of a block has all of it.
//! 3. Where a block has been placed, nothing else is written until its transaction is durable. The same
//!    holds, from the next transaction on, for the homes that `redo` would write. Such places are
//!    *pinned*, and a change to their block takes a new slot.
//! 4. A change that the tail cannot take leaves a gap. No note follows a gap, so the operation commits.
//! 5. A tail may be redone on top of the one before, if that has no gap. If it has, the first note waits
//!    for that commit.
//! 6. A transaction is closed when its tail is long. That bounds the time and the memory of `redo`.

use std::collections::VecDeque;

use hashbrown::HashMap;
use rangemap::RangeSet;
use zerocopy::IntoBytes;

use super::{Journal, Log};
use crate::cache::{BlockNo, Buf, Marks};
use crate::disk::Disk;
use crate::error::Result;
use crate::layout::tail::{Change, Heading, Note, Page};
use crate::layout::{self, BLOCK};

/// A tail is long if it holds the bytes of this many blocks: 8 MiB.
pub(super) const LONG_HELD: usize = 2048;
/// It is also long if it has placed this many blocks, all of which `redo` reads: 16 MiB.
pub(super) const LONG_PLACED: usize = 4096;
/// Or if this many of those are in slots. They can then go home while the log fills.
const LONG_LOGGED: usize = 1024;
/// Or if an operation that has yet to end has made this many bytes of changes.
const LONG_CHANGES: usize = 1 << 20;
/// A tail takes slots ahead, up to this many, so that it does not scatter the transaction's blocks.
const SLOTS_AHEAD: u32 = 32;
/// Blocks are compared in pieces of this many bytes, and first in stretches of this many pieces.
const PIECE: usize = 32;
const STRETCH: usize = 16;

/// The tail of the running transaction.
#[derive(Default)]
pub(super) struct Tail {
    /// Whether it takes notes. If not, the log keeps no tails, or this one has a gap.
    pub is_on: bool,
    /// The changes for the next note.
    changes: Vec<u8>,
    /// The blocks whose bytes it holds, and which of the `copies` has each as its changes leave it.
    held: HashMap<BlockNo, usize>,
    copies: Vec<[u8; BLOCK]>,
    placed: usize,
    logged: usize,
    pinned: RangeSet<u32>,
    /// What the tail before it has pinned.
    pinned_before: RangeSet<u32>,
    follows: u64,
    notes: u64,
    /// How many slots it has taken.
    slots: u32,
    /// Those that are not full, and what the first of them holds.
    pages: VecDeque<BlockNo>,
    stream: Vec<u8>,
}

impl Tail {
    pub fn is_pinned(&self, place: BlockNo) -> bool {
        self.pinned.contains(&place.get()) || self.pinned_before.contains(&place.get())
    }

    /// Whether enough file data is in the transaction's slots to be worth taking home early.
    pub fn has_logged_much(&self) -> bool {
        self.logged >= LONG_LOGGED
    }

    /// Notes the bytes in which `buf`, which is kept `at` some place, differs from what the tail holds.
    pub fn note_bytes(&mut self, buf: &Buf<'_>, at: BlockNo) {
        if !self.is_on {
            return;
        }
        let kind = if buf.marks().contains(Marks::SEAL) { Change::METADATA } else { Change::DATA };
        let empty = Change { home: buf.block().get(), at: at.get(), kind, offset: 0, value: 0 };
        let copy = *self.held.entry(buf.block()).or_insert_with(|| {
            self.changes.extend(empty.as_bytes());
            self.copies.push([0; BLOCK]);
            self.copies.len() - 1
        });
        let (old, new) = (self.copies[copy].as_chunks_mut::<PIECE>().0, buf.as_chunks::<PIECE>().0);
        let mut end = 0;
        while let Some(start) = next_difference(old, new, end) {
            end = (start..new.len()).find(|&n| old[n] == new[n]).unwrap_or(new.len());
            old[start..end].copy_from_slice(&new[start..end]);
            let bytes = new[start..end].as_flattened();
            let change =
                Change { offset: (start * PIECE) as u16, value: bytes.len() as u32, ..empty };
            self.changes.extend(change.as_bytes());
            self.changes.extend(bytes);
        }
    }

    /// Notes that `block` is being written `at` some place, with this `sum`.
    pub fn note_placed(&mut self, block: BlockNo, at: BlockNo, sum: u32) {
        let change =
            Change { home: block.get(), at: at.get(), kind: Change::PLACED, offset: 0, value: sum };
        self.changes.extend(change.as_bytes());
        self.held.remove(&block);
        self.pinned.insert(at.get()..at.get() + 1);
        self.placed += 1;
        self.logged += usize::from(at != block);
    }
}

impl Log {
    /// Whether the log's header allows tails, and the writer wants them.
    pub(super) fn keeps_tail(&self) -> bool {
        self.wants_tail && self.header.has_tail()
    }

    /// Whether only a commit can make the running transaction survive a kill.
    pub fn has_gap(&self) -> bool {
        self.wants_tail && !self.tail.is_on
    }

    /// Whether the running transaction should be closed, for the sake of invariant 6.
    pub fn has_long_tail(&self) -> bool {
        let tail = &self.tail;
        tail.is_on
            && (tail.copies.len() >= LONG_HELD
                || tail.placed >= LONG_PLACED
                || tail.has_logged_much()
                || tail.changes.len() >= LONG_CHANGES)
    }

    /// Writes a note of the changes since the last one. If that cannot be done, it leaves a gap.
    pub fn write_note(&mut self, journal: &Journal) {
        if self.tail.is_on && !self.tail.changes.is_empty() {
            let pages = (size_of::<Note>() + self.tail.changes.len()).div_ceil(Page::CAPACITY);
            // A write that has failed is tried again, and reported, by the commit.
            self.tail.is_on = pages <= self.room() as usize && self.append_note(journal).is_ok();
        }
    }

    fn append_note(&mut self, journal: &Journal) -> Result<()> {
        let disk = &journal.disk;
        if self.tail.notes == 0 && self.tail.follows == Heading::INCOMPLETE {
            journal.wait_for_commit()?;
        }
        let heading = Heading::new(self.sequence, self.start.get(), self.tail.follows);
        let note = Note::of(&disk.uuid, &heading, self.tail.notes, &self.tail.changes);
        let tail = &mut self.tail;
        tail.stream.extend(note.as_bytes());
        tail.stream.append(&mut tail.changes);
        tail.notes += 1;

        let lacking = tail.stream.len().div_ceil(Page::CAPACITY).saturating_sub(tail.pages.len());
        if lacking > 0 {
            let ahead = (tail.slots / 2).min(SLOTS_AHEAD).min(self.room() / 8);
            for _ in 0..ahead.max(lacking as u32) {
                let slot = self.take_slot(None);
                self.tail.pages.push_back(slot);
                self.tail.slots += 1;
            }
        }

        let Tail { pages, stream, .. } = &mut self.tail;
        let slots = &pages.make_contiguous()[..stream.len().div_ceil(Page::CAPACITY)];
        write_pages(disk, slots, heading, stream)?;
        let full = stream.len() / Page::CAPACITY;
        pages.drain(..full);
        stream.drain(..full * Page::CAPACITY);
        Ok(())
    }

    /// Starts the tail of a new transaction.
    pub(super) fn renew_tail(&mut self) {
        let mut old = std::mem::take(&mut self.tail);
        for block in old.held.keys() {
            old.pinned.insert(block.get()..block.get() + 1);
        }
        let is_complete = old.is_on && old.changes.is_empty();
        // Its memory is used again, since the system is slow to give new pages.
        old.copies.clear();
        self.tail = Tail {
            copies: old.copies,
            is_on: self.keeps_tail(),
            pinned_before: old.pinned,
            follows: if is_complete { old.notes } else { Heading::INCOMPLETE },
            ..Tail::default()
        };
    }

    /// Frees the places that the last transaction has pinned, if that is durable.
    pub fn unpin(&mut self, journal: &Journal) {
        if journal.is_durable(self.sequence.saturating_sub(1)) {
            self.tail.pinned_before.clear();
        }
    }
}

/// The first piece, from number `from` on, in which two blocks differ.
fn next_difference(old: &[[u8; PIECE]], new: &[[u8; PIECE]], from: usize) -> Option<usize> {
    // Most of a block is as it was, and long comparisons are much quicker.
    let mut stretches = old[from..].chunks(STRETCH).zip(new[from..].chunks(STRETCH));
    let stretch = stretches.position(|(old, new)| old.as_flattened() != new.as_flattened())?;
    (from + stretch * STRETCH..new.len()).find(|&n| old[n] != new[n])
}

/// Writes `stream` to `slots`. Neighbours go in one request.
fn write_pages(disk: &Disk, mut slots: &[BlockNo], heading: Heading, stream: &[u8]) -> Result<()> {
    let mut parts = stream.chunks(Page::CAPACITY);
    while let Some(neighbours) = slots.chunk_by(|&slot, &next| slot.plus(1) == next).next() {
        let mut run = disk.blank_pages(slots[0], neighbours.len() as u32)?;
        slots = &slots[run.len()..];
        for (buf, part) in run.iter_mut().zip(&mut parts) {
            let page: &mut Page = layout::body_mut(buf);
            page.heading = heading;
            page.stream[..part.len()].copy_from_slice(part);
            if part.len() == Page::CAPACITY {
                buf.mark_old();
            }
        }
        run.bwrite()?;
    }
    Ok(())
}
