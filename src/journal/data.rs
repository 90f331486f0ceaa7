//! File data and the log.
//!
//! New file data is written in place, and a commit that exposes it waits until it is durable. Data goes
//! through the log instead if it is an [`Overwrite::Logged`], if its block is there already, or if the
//! transaction has only a little of it.

use rangemap::RangeSet;

use super::Log;
use crate::cache::{BlockNo, Run};
use crate::disk::{Disk, Flow};
use crate::error::Result;
use crate::layout::is_lookalike;

/// Up to this many blocks of file data go through the log with their transaction. Writing them
/// twice is cheaper than the second flush that ordering them would take.
const SMALL_DATA: usize = 16;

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
    /// Releases changed file data as delayed writes. It replaces `bdwrite`.
    pub fn write_data(&mut self, disk: &Disk, run: Run<'_>, overwrite: Overwrite) {
        for buf in run.iter() {
            let block = buf.block();
            let is_logged =
                overwrite == Overwrite::Logged && !self.in_place.unvouched.contains(&block.get());
            if is_logged || self.contains(block) {
                self.give_slot(disk, buf, is_lookalike(buf));
            } else {
                self.in_place.add(block);
            }
        }
        run.bdwrite();
    }

    /// Says that these blocks are new, or read as zeros, and that this transaction exposes their content.
    pub fn note_unvouched(&mut self, first: BlockNo, count: u32) {
        self.in_place.unvouched.insert(first.get()..first.get() + count);
        self.in_place.exposed = true;
    }

    /// Fills blocks of file data with zeros.
    pub fn zero_data(&mut self, disk: &Disk, first: BlockNo, count: u32) -> Result<()> {
        self.flush_before_commit();
        let blocks = Vec::from_iter((0..count).map(|n| first.plus(n)));
        for run in blocks.split(|&block| self.contains(block)) {
            if let Some(&first) = run.first() {
                disk.zero_data(first, run.len() as u32)?;
            }
        }
        for block in blocks {
            if self.contains(block) {
                self.write_data(disk, disk.blank_data(block)?, Overwrite::Logged);
            }
        }
        Ok(())
    }

    /// Says that the running transaction must not outlive a crash without its file data.
    pub fn expose_data(&mut self) {
        self.in_place.exposed = true;
    }

    /// Says that the running transaction relies on something that the device has been given without
    /// the journal: file data, or a new length. That is flushed before the transaction's records.
    pub fn flush_before_commit(&mut self) {
        self.in_place.needs_flush = true;
        self.in_place.exposed = true;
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
