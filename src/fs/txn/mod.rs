//! The writer: how changes enter the journal.
//!
//! One thread at a time changes the filesystem, in an [`Operation`]. An operation is a series of
//! [`Step`]s, and usually just one. Between steps the filesystem is consistent.
//!
//! # Invariants
//!
//! 1. Only a step can change the files, and only an operation that is between steps can commit. So a
//!    crash leaves each step whole or absent. The compiler checks this: the log and the superblock are
//!    private to this module, and a step borrows its operation.
//! 2. A step checks all that can refuse it before it changes anything, and `assert_unchanged` holds it
//!    to that. If it fails later all the same, on a bad disk, the journal stops, so that half a step is
//!    never committed. Opening a group does not count as a change, since it is whole by itself.
//! 3. The writer holds no inode's lock and no buffer between steps.
//! 4. A block that cannot be written stays dirty, and nothing that has it commits. Until a write of it
//!    succeeds, only operations with an [`Excuse`] make steps.
//! 5. An operation that returns success has called `secure` after its last step.

mod activity;
mod operation;
mod slots;
mod step;

use std::collections::BTreeSet;

use super::Writer;
use crate::cache::BlockNo;
use crate::journal::{Log, Overwrite};
use crate::layout::Superblock;
pub use activity::{Activity, Due};
pub use operation::{Excuse, Operation};
use slots::Slots;
pub use step::{Lack, Step};

/// The most metadata blocks that a step and its commit change. A rename is the worst: two directory
/// blocks, two indirect blocks, three groups and their tables, five inodes and both superblocks.
const STEP_METADATA: u32 = 20;
/// A step may always change this many blocks of file data, which may be in the log too.
const STEP_DATA: u32 = 8;
/// The most blocks that one step of a deletion or a truncation, and its commit, change.
const DELETION_SLOTS: u32 = 12;

/// The part of the [`Writer`] that goes to disk, and that only this module changes.
pub struct Transaction {
    sb: Superblock,
    /// `sb` as it was last logged.
    logged_sb: Superblock,
    log: Log,
    slots: Slots,
    /// A block and its checksum must change together, so with checksums overwrites are logged.
    overwrite: Overwrite,
}

impl Transaction {
    pub fn new(sb: Superblock, log: Log) -> Self {
        let overwrite = if sb.has_checksums() { Overwrite::Logged } else { Overwrite::InPlace };
        Self { sb, logged_sb: sb, log, slots: Slots::NEW, overwrite }
    }
}

#[cfg(test)]
impl super::Fs {
    /// Overwrites file data in place though it has checksums, to show that the crash tests notice.
    pub fn sabotage_overwrites(&self) {
        self.writer.lock().txn.overwrite = Overwrite::InPlace;
    }
}

impl Writer {
    pub fn sb(&self) -> &Superblock {
        &self.txn.sb
    }

    pub fn log(&self) -> &Log {
        &self.txn.log
    }

    /// Whether `block` is written at its home, and is no part of the log.
    fn is_in_place(&self, block: BlockNo) -> bool {
        block > self.txn.log.end && !self.txn.log.contains(block)
    }

    /// The blocks of file data that commits wait for, because their last write has failed.
    pub fn stuck_data(&self) -> BTreeSet<BlockNo> {
        self.disk
            .failed_writes()
            .into_iter()
            .filter(|&block| self.is_in_place(block) && self.txn.log.is_needed(block))
            .collect()
    }

    /// Says that commits need not wait for `block`, since a crash would delete its file.
    pub fn waive(&mut self, block: BlockNo) {
        self.txn.log.waive(block);
    }

    pub fn add_to_history(&mut self, change: &[u8]) {
        self.txn.log.add_to_history(change);
    }

    /// Says that these blocks need not be written, since no file will show their content again.
    pub fn drop_content(&mut self, first: BlockNo, count: u32) {
        self.txn.log.note_freed(&self.disk, first, count);
    }
}
