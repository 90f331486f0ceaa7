//! File data and the log.
//!
//! New file data is written in place, and a commit that exposes it waits until it is durable. Data goes
//! through the log instead if it is an [`Overwrite::Logged`], if its block is there already, or if the
//! transaction has only a little of it. It also does if the [tail](super::tail) has pinned its home.

use rangemap::RangeSet;

use super::Log;
use crate::cache::{BlockNo, Run};
use crate::disk::{Disk, Flow};
use crate::error::Result;
use crate::layout::{BLOCK, Entry, is_lookalike};

/// Up to this many blocks of file data go through the log with their transaction. Writing them
/// twice is cheaper than the second flush that ordering them would take.
pub const SMALL_DATA: usize = 16;

/// The tail notes at most this many zeroed blocks at a time. For more, a commit is cheaper.
const FEW_ZEROS: u32 = 256;

/// How much of each block a write has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Whole,
    /// Only a part, so the block is likely to change again.
    Part,
}

/// How file data replaces what a commit has vouched for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Overwrite {
    /// At any time, so that a crash may leave it torn.
    InPlace,
    /// With the running transaction or not at all.
    Logged,
}

/// The file data that the running transaction has written in place.
#[derive(Default)]
pub(super) struct InPlace {
    /// The blocks, for as long as they may yet go through the log.
    blocks: Vec<BlockNo>,
    /// The blocks whose content no commit has vouched for, so that a crash may leave them torn.
    unvouched: RangeSet<u32>,
    /// The blocks in which it has replaced bytes of a file.
    pub overwritten: RangeSet<u32>,
    /// Whether some of it stays in place, and so is durable only after a flush.
    pub needs_flush: bool,
    /// Whether the transaction makes any of it visible.
    pub exposed: bool,
}

impl InPlace {
    fn add(&mut self, block: BlockNo) {
        if !self.needs_flush && !self.blocks.contains(&block) {
            self.blocks.push(block);
            self.needs_flush = self.blocks.len() > SMALL_DATA;
        }
    }

    pub fn remove(&mut self, first: BlockNo, count: u32) {
        self.blocks.retain(|block| !(first..first.plus(count)).contains(block));
    }
}

impl Log {
    /// Releases changed file data. It replaces `bdwrite`, though the tail may have it written at once.
    pub fn write_data(&mut self, disk: &Disk, run: Run<'_>, overwrite: Overwrite, fill: Fill) {
        let is_rewrite = self.slots.get(&run[0].block()).is_some_and(|slot| slot.at >= self.start);
        let mut places = Vec::with_capacity(run.len());
        for buf in run.iter() {
            let block = buf.block();
            let is_logged =
                overwrite == Overwrite::Logged && !self.in_place.unvouched.contains(&block.get());
            if is_logged || self.must_log(block) {
                places.push(self.give_slot(disk, buf, is_lookalike(buf)));
            } else {
                self.in_place.add(block);
                places.push(block);
            }
        }
        let is_delayed = if places[0] == run[0].block() {
            // The commit may yet move a little data into the log. And one block is quicker to put in the
            // note than to write apart from it.
            !self.in_place.needs_flush || run.len() == 1
        } else {
            // Placing it each time would take a new slot each time.
            is_rewrite && run.len() == 1
        };
        if is_delayed || fill == Fill::Part || !self.tail.is_on {
            run.iter().zip(places).for_each(|(buf, at)| self.tail.note_bytes(buf, at));
            return run.bdwrite();
        }
        for (buf, at) in run.iter().zip(places) {
            self.tail.note_placed(buf.block(), at, Entry::sum(buf));
        }
        // A write that has failed is tried again, and reported, by the commit.
        self.tail.is_on = run.bwrite().is_ok();
    }

    /// Whether the home of `block` must stay as it is for now.
    fn must_log(&self, block: BlockNo) -> bool {
        self.contains(block) || self.tail.is_pinned(block)
    }

    /// Says that these blocks are new, or read as zeros, and that this transaction exposes their content.
    pub fn note_unvouched(&mut self, first: BlockNo, count: u32) {
        self.in_place.unvouched.insert(first.get()..first.get() + count);
        self.in_place.exposed = true;
    }

    /// Fills blocks of file data with zeros.
    pub fn zero_data(&mut self, disk: &Disk, first: BlockNo, count: u32) -> Result<()> {
        self.in_place.needs_flush = true;
        self.expose_data();
        self.tail.is_on &= count <= FEW_ZEROS;
        let blocks = (0..count).map(|n| first.plus(n));
        let (logged, in_place): (Vec<_>, Vec<_>) = blocks.partition(|&block| self.must_log(block));
        for run in in_place.chunk_by(|&block, &next| block.plus(1) == next) {
            disk.zero_data(run[0], run.len() as u32)?;
        }
        if self.tail.is_on {
            let sum = Entry::sum(&[0; BLOCK]);
            in_place.iter().for_each(|&block| self.tail.note_placed(block, block, sum));
            // The device may have left the zeroing to delayed writes.
            self.tail.is_on =
                disk.bflush_only(|block| in_place.binary_search(&block).is_ok()).is_ok();
        }
        for block in logged {
            self.write_data(disk, disk.blank_data(block)?, Overwrite::Logged, Fill::Whole);
        }
        Ok(())
    }

    /// Says that the running transaction must not outlive a crash without its file data.
    pub fn expose_data(&mut self) {
        self.in_place.exposed = true;
    }

    /// Says that the running transaction relies on something that the device has been given without
    /// the journal, such as a new length. That is flushed before the records, and no tail can verify it.
    pub fn flush_before_commit(&mut self) {
        self.in_place.needs_flush = true;
        self.in_place.exposed = true;
        self.tail.is_on = false;
    }

    /// Moves the running transaction's file data into the log, if there is little of it and plenty
    /// of room.
    pub(super) fn log_small_data(&mut self, disk: &Disk) {
        if self.in_place.blocks.len() + SMALL_DATA > self.room() as usize {
            self.in_place.needs_flush = true;
        }
        while !self.in_place.needs_flush
            && let Some(&block) = self.in_place.blocks.last()
        {
            match disk.read_data(block, 1, Flow::Cached, &[]) {
                Ok(run) => {
                    self.give_slot(disk, &run[0], is_lookalike(&run[0]));
                    run.bdwrite();
                    self.in_place.blocks.pop();
                }
                // A block that has to be read has been written in place already, so it can stay there.
                Err(_) => self.in_place.needs_flush = true,
            }
        }
    }
}
