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
//! 4. A block that cannot be written stays dirty, and nothing commits without it. Until a write of it
//!    succeeds, only operations with an [`Excuse`] make steps.

mod operation;
mod step;

use std::collections::BTreeSet;

use super::Options;
use super::balloc::Freed;
use super::host::Host;
use super::orphan::Orphans;
use super::placement::Placement;
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::journal::{Log, Overwrite};
use crate::layout::Superblock;
pub(super) use operation::{Excuse, Operation};
pub(super) use step::Step;

/// The most metadata blocks that a step and its commit change. A rename is the worst: two directory
/// blocks, two indirect blocks, three groups and their tables, five inodes and both superblocks.
const STEP_METADATA: u32 = 20;
/// A step may always change this many blocks of file data, which may be in the log too.
const STEP_DATA: u32 = 8;
/// The most blocks that one step of a deletion or a truncation, and its commit, change.
const DELETION_SLOTS: u32 = 12;

/// What only the writer touches. The public fields are not on disk, and may change at any time.
pub(super) struct Writer {
    sb: Superblock,
    /// `sb` as it was last logged.
    logged_sb: Superblock,
    log: Log,
    /// A block and its checksum must change together, so with checksums overwrites are logged.
    overwrite: Overwrite,
    pub disk: Disk,
    pub freed: Freed,
    pub placement: Placement,
    pub host: Host,
    /// No group before this one has a free inode.
    pub inode_group: u32,
    pub orphans: Orphans,
    /// Whether the filesystem has been closed, and admits no more operations.
    pub closed: bool,
}

#[cfg(test)]
impl super::Fs {
    /// Overwrites file data in place though it has checksums, to show that the crash tests notice.
    pub fn sabotage_overwrites(&self) {
        self.writer.lock().overwrite = Overwrite::InPlace;
    }
}

impl Writer {
    pub fn new(disk: Disk, sb: Superblock, log: Log, options: &Options) -> Self {
        Self {
            sb,
            logged_sb: sb,
            log,
            overwrite: if sb.has_checksums() { Overwrite::Logged } else { Overwrite::InPlace },
            disk,
            freed: Freed::default(),
            placement: Placement::new(&sb),
            host: Host::new(&sb, options),
            inode_group: 0,
            orphans: Orphans::default(),
            closed: false,
        }
    }

    pub fn sb(&self) -> &Superblock {
        &self.sb
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The blocks of file data that commits wait for, because their last write has failed.
    pub fn stuck_data(&self) -> BTreeSet<BlockNo> {
        self.disk.failed_writes().into_iter().filter(|&block| !self.log.contains(block)).collect()
    }

    /// Says that these blocks need not be written, since no file will show their content again.
    pub fn drop_content(&mut self, first: BlockNo, count: u32) {
        self.log.note_freed(&self.disk, first, count);
    }

    /// Lets the log use its slots up to `limit`, and no others.
    pub fn limit_log(&mut self, limit: u32) {
        self.log.limit = limit.min(self.log.end.get());
    }
}
