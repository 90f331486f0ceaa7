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
use crate::cache::{BlockNo, Buf};
use crate::error::{Result, ensure};
use crate::journal::{Backing, Commit, Log};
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
    pub backing: Backing,
    pub allocator: Allocator,
    /// No group before this one has a free inode.
    pub inode_group: u32,
    pub orphans: Orphans,
    pub closed: bool,
}

impl Writer {
    pub fn new(sb: Superblock, log: Log) -> Self {
        let (allocator, (backing, orphans)) = (Allocator::new(&sb), Default::default());
        Self { sb, logged_sb: sb, log, backing, allocator, inode_group: 0, orphans, closed: false }
    }
}

/// The right to change the filesystem.
pub(super) struct Txn<'a> {
    pub fs: &'a Fs,
    writer: MutexGuard<'a, Writer>,
    /// Whether the current step has changed anything.
    mid_step: bool,
    /// Whether the operation gives up space, and so may be the cure for a write that has failed.
    freeing: bool,
}

impl Fs {
    /// Runs one operation.
    pub(super) fn change<T>(&self, operation: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.admit()?.attempt(operation)
    }

    /// Runs one that gives up space.
    pub(super) fn free<T>(&self, operation: impl FnOnce(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.admit_freeing()?.attempt(operation)
    }

    pub(super) fn admit_freeing(&self) -> Result<Txn<'_>> {
        Ok(Txn { freeing: true, ..self.admit()? })
    }

    fn admit(&self) -> Result<Txn<'_>> {
        ensure(!self.options.read_only, Errno::EROFS)?;
        let tx = self.begin();
        ensure(!tx.closed, Errno::EROFS)?;
        self.activity.note();
        Ok(tx)
    }

    pub(super) fn begin(&self) -> Txn<'_> {
        Txn { fs: self, writer: self.writer.lock(), mid_step: false, freeing: false }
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
        self.release_freed();
        let (disk, Writer { log, backing, .. }) = (self.fs.disk(), &mut *self.writer);
        if log.is_open() {
            log.back(disk, backing);
        }
        let (cache, most) = (&disk.cache, STEP_METADATA + STEP_DATA);
        // Failed writes hold up all else. They go when their file does.
        let passes =
            self.freeing && cache.is_stuck(disk.dev) && cache.clean_buffers() > most as usize;
        let log = &self.log;
        if log.room() < most || !log.is_open() || log.is_mostly_stale() && !passes {
            self.checkpoint(true)?;
        }
        if passes { Ok(()) } else { Ok(cache.write_behind(disk.dev)?) }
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

    /// How many blocks of file data the step that has just started may change. It must find
    /// buffers for them even if every write under way fails.
    pub fn data_room(&self) -> u32 {
        let buffers = self.fs.options.cache.buffers as u32 / 8;
        self.log.room().saturating_sub(STEP_METADATA).min(buffers).max(STEP_DATA)
    }

    /// Adds a changed block to the transaction, and releases it.
    pub fn write(&mut self, buf: Buf<'_>) {
        self.mid_step = true;
        self.writer.log.write(self.fs.disk(), buf);
    }

    /// Like `write`, for a change that is whole by itself, so that the step may still be refused.
    pub fn write_alone(&mut self, buf: Buf<'_>) {
        self.writer.log.write(self.fs.disk(), buf);
    }

    /// Has the host make room for `count` blocks, and if it can, for more up to block `wish`.
    pub fn back(&mut self, first: BlockNo, count: u32, wish: u32) -> Result<()> {
        if !self.fs.options.back_blocks {
            return Ok(());
        }
        self.writer.backing.provide(self.fs.disk(), first.get()..first.get() + count, wish)
    }

    /// Says that the step has changed something that is not in a buffer yet.
    pub fn note_change(&mut self) {
        self.mid_step = true;
    }

    /// Closes the running transaction, between steps. The caller finishes the commit.
    pub fn close_transaction(&mut self) -> Result<Commit<'a>> {
        let (fs, sb) = (self.fs, self.sb);
        fs.journal.check_running()?;
        // The space that this gives the host may be what the commit needs.
        self.release_freed();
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
        let freed = self.freed_in_log();
        self.writer.log.checkpoint(&self.fs.journal, stay_open)?;
        freed.iter().for_each(|(&group, blocks)| self.discard_freed(group, blocks));
        Ok(())
    }
}

/// Ends the clean-up after an operation that is complete without it, and so cannot fail now.
pub(super) fn tidy(result: Result<()>) {
    if let Err(error) = result {
        log::error!("cannot free unused blocks: {error}");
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
