//! The writer: how changes enter the journal.
//!
//! An operation is a series of steps, usually one. Between steps the filesystem is consistent and a
//! commit may happen. A step checks all that can refuse it before it changes anything. If it fails
//! later all the same, on a bad disk, the journal stops, so that half a step is never committed.

use std::ops::{Deref, DerefMut};

use nix::errno::Errno;
use parking_lot::MutexGuard;

use super::balloc::Allocator;
use super::orphan::Orphans;
use super::{Fs, Inode};
use crate::cache::Buf;
use crate::error::{Result, ensure};
use crate::journal::{Commit, Log};
use crate::layout::{self, Kind, SUPERBLOCK, Superblock};

/// The most metadata blocks that a step and its commit change. A rename is the worst: two directory
/// blocks, two indirect blocks, three groups, five inodes and both superblocks.
const STEP_METADATA: u32 = 20;
/// A step may always change this many blocks of file data, which may be in the log too.
const STEP_DATA: u32 = 8;

/// What only the writer touches.
pub(super) struct Writer {
    pub sb: Superblock,
    /// `sb` as it was last logged.
    logged_sb: Superblock,
    pub log: Log,
    pub allocator: Allocator,
    /// No group before this one has a free inode.
    pub inode_group: u32,
    pub orphans: Orphans,
    pub closed: bool,
}

impl Writer {
    pub fn new(sb: Superblock, log: Log) -> Self {
        let (allocator, orphans) = (Allocator::new(&sb), Orphans::default());
        Self { sb, logged_sb: sb, log, allocator, inode_group: 0, orphans, closed: false }
    }
}

/// The right to change the filesystem.
pub(super) struct Txn<'a> {
    pub fs: &'a Fs,
    writer: MutexGuard<'a, Writer>,
    /// Whether the current step has changed anything.
    mid_step: bool,
}

impl Fs {
    /// Runs one operation.
    pub(super) fn change<T>(&self, operation: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        ensure(!self.options.read_only, Errno::EROFS)?;
        let mut tx = self.begin();
        ensure(!tx.closed, Errno::EROFS)?;
        self.activity.note();
        tx.attempt(operation)
    }

    pub(super) fn begin(&self) -> Txn<'_> {
        Txn { fs: self, writer: self.writer.lock(), mid_step: false }
    }
}

impl<'a> Txn<'a> {
    /// Runs `steps`, and stops the journal if they fail with one half done.
    pub fn attempt<T>(&mut self, steps: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = self.step().and_then(|()| steps(self));
        if let (true, Err(error)) = (std::mem::take(&mut self.mid_step), &result) {
            self.fs.journal.stop(error);
        }
        result
    }

    /// Starts a step, making room for it in the log and in the cache.
    pub fn step(&mut self) -> Result<()> {
        self.mid_step = false;
        self.fs.journal.check_running()?;
        let full = self.log.room() < STEP_METADATA + STEP_DATA;
        if full || !self.log.is_open() || self.log.is_mostly_stale() {
            self.checkpoint(true)?;
        }
        self.release_freed();
        Ok(self.fs.cache().write_behind(self.fs.disk().dev)?)
    }

    /// Ends a step of an operation on `ip`, so that damage met while looking further stops nothing.
    pub fn end_step(&mut self, ip: &mut Inode) -> Result<()> {
        self.iupdate(ip)?;
        self.mid_step = false;
        Ok(())
    }

    /// Starts the next step of an operation on `ip`.
    pub fn step_on(&mut self, ip: &mut Inode) -> Result<()> {
        self.end_step(ip)?;
        self.step()
    }

    /// How many blocks of file data the step that has just started may change.
    pub fn data_room(&self) -> u32 {
        self.log.room().saturating_sub(STEP_METADATA).max(STEP_DATA)
    }

    /// Adds a changed block to the transaction, and releases it.
    pub fn write(&mut self, buf: Buf<'_>) {
        self.mid_step = true;
        self.writer.log.write(self.fs.disk(), buf);
    }

    /// Says that the step has changed something that is not in a buffer yet.
    pub fn note_change(&mut self) {
        self.mid_step = true;
    }

    /// Runs the clean-up after an operation that is complete without it, and so cannot fail now.
    pub fn tidy(&mut self, steps: impl FnOnce(&mut Self) -> Result<()>) {
        if let Err(error) = self.attempt(steps) {
            log::error!("cannot free unused blocks: {error}");
        }
    }

    /// Closes the running transaction, between steps. The caller finishes the commit.
    pub fn close_transaction(&mut self) -> Result<Commit<'a>> {
        let (fs, sb) = (self.fs, self.sb);
        fs.journal.check_running()?;
        let copies = [
            (SUPERBLOCK, sb, self.logged_sb),
            (sb.backup(), sb.for_backup(), self.logged_sb.for_backup()),
        ];
        for (block, new, _) in copies.into_iter().filter(|(_, new, old)| new != old) {
            let mut buf = fs.disk().blank(block, Kind::Superblock.label())?;
            *layout::body_mut(&mut buf) = new;
            self.log.write(fs.disk(), buf);
        }
        self.logged_sb = sb;
        self.log.close(&fs.journal)
    }

    /// Commits, between steps.
    pub fn commit(&mut self) -> Result<()> {
        self.close_transaction()?.finish()?;
        self.release_freed();
        Ok(())
    }

    /// Commits and empties the log, between steps.
    pub fn checkpoint(&mut self, stay_open: bool) -> Result<()> {
        self.commit()?;
        self.writer.log.checkpoint(&self.fs.journal, stay_open)
    }
}

impl Deref for Txn<'_> {
    type Target = Writer;

    fn deref(&self) -> &Writer {
        &self.writer
    }
}

impl DerefMut for Txn<'_> {
    fn deref_mut(&mut self) -> &mut Writer {
        &mut self.writer
    }
}
