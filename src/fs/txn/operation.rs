//! An operation: the writer's lock, and all that may happen between steps.

use std::ops::{Deref, DerefMut};

use nix::errno::Errno;
use parking_lot::MutexGuard;

use super::step::{Lack, Step};
use super::{DELETION_SLOTS, STEP_DATA, STEP_METADATA};
use crate::cache::BlockNo;
use crate::error::{Result, ensure};
use crate::fs::{Fs, Writer};
use crate::journal::{Commit, Leave};
use crate::layout::{self, Kind, SUPERBLOCK, Superblock, TAIL};

/// The right to change the filesystem. Only the writer changes inodes and directories, so what it
/// has read of them stays true until its own next step.
pub struct Operation<'a> {
    pub fs: &'a Fs,
    writer: MutexGuard<'a, Writer>,
    excuse: Option<Excuse>,
}

/// Why an operation may go on while some block cannot be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Excuse {
    /// It only deletes, so it adds no file data to what is waiting.
    Deletes,
    /// What it deletes may be that very block. It may use the log's last slots too.
    Cures,
}

impl Fs {
    /// Begins an operation for the filesystem's user. If that changes anything, it ends with `secure`.
    pub fn begin(&self) -> Result<Operation<'_>> {
        ensure(!self.options.read_only, Errno::EROFS)?;
        let op = self.begin_own();
        ensure(!op.closed, Errno::EROFS)?;
        self.journal.check_running()?;
        self.activity.note();
        Ok(op)
    }

    /// Begins an operation of the filesystem's own, such as a commit. It is never refused.
    pub fn begin_own(&self) -> Operation<'_> {
        Operation { fs: self, writer: self.writer.lock(), excuse: None }
    }
}

impl<'a> Operation<'a> {
    /// Runs one step, for which `make_room` has prepared. Also returns what it has lacked, if anything.
    pub fn try_step<T>(
        &mut self,
        work: impl FnOnce(&mut Step<'_>) -> Result<T>,
    ) -> (Result<T>, Option<Lack>) {
        let mut step = Step::new(self.fs, &mut self.writer);
        let result = work(&mut step);
        let lack = step.end(&result);
        (result, lack)
    }

    pub fn excuse(&mut self, excuse: Excuse) {
        self.excuse = Some(excuse);
    }

    /// Makes room for a step, in the log and in the cache.
    pub fn make_room(&mut self) -> Result<()> {
        self.fs.journal.check_running()?;
        if self.txn.log.has_long_tail() {
            // If this fails, the check below finds the block that cannot be written.
            let _ = self.hand_over_commit();
        }
        self.writer.txn.log.unpin(&self.fs.journal);
        self.back_log();
        let most = STEP_METADATA + STEP_DATA;
        if !self.txn.log.is_open() || self.txn.log.room() < most || self.txn.log.is_mostly_stale() {
            self.make_room_in_log(most)?;
        }
        if self.disk.write_behind() {
            return Ok(());
        }
        let is_excused = |block| self.excuse.is_some() && self.is_in_place(block);
        self.disk.bflush_only(|block| self.txn.log.is_needed(block) && !is_excused(block))
    }

    /// Makes every step so far survive a kill.
    pub fn secure(&mut self) -> Result<()> {
        self.write_note()?;
        if self.txn.log.has_gap() { self.commit() } else { Ok(()) }
    }

    fn write_note(&mut self) -> Result<()> {
        self.fs.journal.check_running()?;
        self.log_superblock()?;
        self.writer.txn.log.write_note(&self.fs.journal);
        Ok(())
    }

    /// Closes the running transaction, and leaves its commit to the committer, or else to the next one.
    pub fn hand_over_commit(&mut self) -> Result<()> {
        self.write_note()?;
        drop(self.close_transaction()?);
        self.fs.activity.note_closed();
        Ok(())
    }

    /// Empties the log. If that fails, it is enough that the log has `most` slots left.
    fn make_room_in_log(&mut self, most: u32) -> Result<()> {
        let journal = &self.fs.journal;
        if let Err(error) = self.checkpoint(Leave::Open) {
            let cures = self.excuse == Some(Excuse::Cures);
            let has_room = self.txn.log.room() >= most
                || (cures && self.txn.log.room_with_headroom() >= DELETION_SLOTS);
            if !journal.is_running() || !self.txn.log.is_open() || !has_room {
                return Err(error);
            }
            log::warn!("cannot empty the log: {error}");
        }
        // The checkpoint may have opened the log.
        self.back_log();
        Ok(())
    }

    /// Closes the running transaction. The caller finishes the commit, and may end the operation first.
    pub fn close_transaction(&mut self) -> Result<Commit<'a>> {
        let journal = &self.fs.journal;
        journal.check_running()?;
        self.log_superblock()?;
        self.txn.log.close_transaction(journal)
    }

    /// Adds the superblock and its backup to the running transaction, if they have changed.
    fn log_superblock(&mut self) -> Result<()> {
        let sb = self.txn.sb;
        if sb != self.txn.logged_sb {
            let mut copy = sb;
            if self.txn.log.may_have_tail() {
                copy.read_features |= TAIL;
            }
            self.log_copy(SUPERBLOCK, copy)?;
        }
        if sb.for_backup() != self.txn.logged_sb.for_backup() {
            self.log_copy(sb.backup(), sb.for_backup())?;
        }
        self.txn.logged_sb = sb;
        Ok(())
    }

    fn log_copy(&mut self, block: BlockNo, sb: Superblock) -> Result<()> {
        let disk = self.fs.disk();
        let mut buf = disk.blank(block, Kind::Superblock.label())?;
        *layout::body_mut(&mut buf) = sb;
        self.txn.log.write(disk, buf);
        Ok(())
    }

    /// Makes every step so far durable.
    pub fn commit(&mut self) -> Result<()> {
        self.close_transaction()?.finish()
    }

    /// Zeroes the slots of the log, which a checkpoint has just emptied.
    pub fn wipe_log(&mut self) -> Result<()> {
        self.writer.txn.log.wipe(self.fs.disk())
    }

    /// Commits, and empties the log. If a block cannot go home, the log stays open with what it has.
    pub fn checkpoint(&mut self, leave: Leave) -> Result<()> {
        let journal = &self.fs.journal;
        self.commit()?;
        let result = self.txn.log.checkpoint(journal, leave);
        if result.is_err() && journal.is_running() && !self.disk.failed_writes().is_empty() {
            self.txn.log.reopen(journal)?;
            self.back_log();
        }
        result
    }
}

impl Deref for Operation<'_> {
    type Target = Writer;

    fn deref(&self) -> &Writer {
        &self.writer
    }
}

impl DerefMut for Operation<'_> {
    fn deref_mut(&mut self) -> &mut Writer {
        &mut self.writer
    }
}
