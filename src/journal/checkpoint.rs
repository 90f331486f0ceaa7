//! Checkpoint: copying the logged blocks home, and emptying the log.
//!
//! The writer waits for a checkpoint. So after a commit of many overwrites they go home early, while the
//! writer goes on, and the checkpoint has only the rest to copy.

use std::sync::atomic::Ordering;

use super::{Journal, Log, State, wipe};
use crate::cache::{BlockNo, Place};
use crate::disk::Disk;
use crate::error::{Result, sift};
use crate::layout::{self, Kind, LOG_ENDS, LOG_HEADER, LOG_START, LogHeader};

/// How a checkpoint leaves the empty log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leave {
    /// Ready for more transactions.
    Open,
    /// Marked as cleanly unmounted.
    Clean,
}

/// The blocks whose newest versions are in the committed slots, which lie before `end`.
pub(super) struct Early {
    end: BlockNo,
    blocks: Vec<BlockNo>,
}

impl Early {
    /// Copies them home, but for those that have changed since. They stay in the log. The caller has the
    /// commit lock, and has written the header.
    pub fn install(&self, journal: &Journal) -> Result<()> {
        journal.barrier()?;
        for run in self.blocks.chunk_by(|&block, &next| block.plus(1) == next) {
            journal
                .disk
                .move_home(run[0]..run[0].plus(run.len() as u32), &(LOG_START..self.end))?;
        }
        journal.installed_below.store(self.end.get(), Ordering::Relaxed);
        Ok(())
    }
}

impl Log {
    /// What can go home early, once the slots before `end` have committed.
    pub(super) fn plan_early(&self, journal: &Journal, end: BlockNo) -> Early {
        Early { end, blocks: self.not_installed(journal) }
    }

    /// The logged blocks that have not gone home early, in order.
    fn not_installed(&self, journal: &Journal) -> Vec<BlockNo> {
        let from = journal.installed_below.load(Ordering::Relaxed);
        let newer = self.slots.iter().filter(|(_, slot)| slot.at.get() >= from);
        let mut blocks = Vec::from_iter(newer.map(|(&block, _)| block));
        blocks.sort_unstable();
        blocks
    }

    /// Empties the log. The running transaction must be empty. If a write fails, nothing is lost and
    /// a later checkpoint can try again.
    pub fn checkpoint(&mut self, journal: &Journal, leave: Leave) -> Result<()> {
        assert!(self.is_idle(), "a checkpoint would take uncommitted blocks home");
        let _commit = journal.lock_commit()?;
        let installed = if self.slots.is_empty() { Ok(()) } else { self.install(journal) };
        journal.installed_below.store(0, Ordering::Relaxed);
        installed.inspect_err(|_| self.redirect_all(&journal.disk))?;
        self.retire(journal, leave)
    }

    /// Copies the logged blocks home, durably.
    fn install(&self, journal: &Journal) -> Result<()> {
        let disk = &journal.disk;
        if self.state == State::Crashed {
            // A killed daemon's last transaction can be readable and not yet durable.
            journal.barrier()?;
        }
        // Invariant 8.
        commit_header(journal, LogHeader { committed_below: self.sequence, ..self.header })?;
        let (freed, in_use): (Vec<_>, Vec<_>) =
            self.not_installed(journal).into_iter().partition(|block| self.freed.contains(block));
        copy_home(disk, &in_use)?;
        // Nobody needs these, so they may fail. But their homes may hold what they have overwritten.
        let _ = copy_home(disk, &freed);
        for &block in &self.freed {
            disk.redirect(block, Place::plain(block));
            disk.invalidate(block, 1);
        }
        journal.barrier()
    }

    /// Opens a crashed log without emptying it, for when a checkpoint has failed. It does nothing to
    /// a log that is open or empty.
    pub fn reopen(&mut self, journal: &Journal) -> Result<()> {
        if self.state == State::Crashed && !self.slots.is_empty() {
            // The records of the transaction that the crash cut off would pass for the next one's.
            wipe::scrub(&journal.disk, self.start..self.end)?;
            journal.barrier()?;
            self.state = State::Open;
        }
        Ok(())
    }

    /// Has the cache find each logged block at its slot.
    pub(super) fn redirect_all(&self, disk: &Disk) {
        disk.settle();
        for (&home, &slot) in &self.slots {
            disk.redirect(home, slot);
        }
    }

    /// Writes a header that none of the log's records belongs to.
    fn retire(&mut self, journal: &Journal, leave: Leave) -> Result<()> {
        self.slots = Default::default();
        self.freed = Default::default();
        self.zero_from = self.zero_from.max(self.start.get());
        self.start = LOG_START;
        // Skip more numbers than the largest log has slots, so that no old record fits the new header.
        self.sequence += u64::from(LOG_ENDS[LOG_ENDS.len() - 1]);
        // If a write below fails, the disk may have either header. No transaction may be added then.
        self.state = State::Crashed;
        if (leave == Leave::Clean && self.needs_wipe) || !self.scrubbed {
            self.renew_header(journal, 0, 0)?;
            self.wipe(&journal.disk)?;
            journal.barrier()?;
            self.scrubbed = true;
        }
        match leave {
            Leave::Open if self.wants_tail => {
                journal.disk.set_tail_feature(true)?;
                self.renew_header(journal, LogHeader::WITH_TAIL, 0)?;
            }
            Leave::Open => self.renew_header(journal, 1, 0)?,
            Leave::Clean => {
                self.renew_header(journal, 0, self.zero_from)?;
                // A superblock that is damaged is left for fsck.
                if sift(journal.disk.set_tail_feature(false))? == Ok(true) {
                    journal.barrier()?;
                }
            }
        }
        self.state = if leave == Leave::Open { State::Open } else { State::Clean };
        self.renew_tail();
        journal.durable.store(self.sequence, Ordering::Release);
        Ok(())
    }

    /// Gives the empty log its header.
    fn renew_header(&mut self, journal: &Journal, in_use: u64, zero_from: u32) -> Result<()> {
        self.header = LogHeader {
            sequence: self.sequence,
            in_use,
            scrubbed: self.scrubbed.into(),
            committed_below: 0,
            zero_from: zero_from.into(),
            history: self.header.history,
        };
        commit_header(journal, self.header)
    }
}

/// Writes logged `blocks`, which are in order, to their homes, where the cache keeps them from then on.
fn copy_home(disk: &Disk, blocks: &[BlockNo]) -> Result<()> {
    for buf in disk.read_each(blocks) {
        let buf = buf?;
        disk.redirect(buf.block(), Place::plain(buf.block()));
        buf.bdwrite();
    }
    disk.bflush_each(|block| blocks.binary_search(&block).is_ok())
}

fn commit_header(journal: &Journal, header: LogHeader) -> Result<()> {
    write_header(&journal.disk, header)?;
    journal.barrier()
}

pub(super) fn write_header(disk: &Disk, header: LogHeader) -> Result<()> {
    let mut buf = disk.blank(LOG_HEADER, Kind::LogHeader.label())?;
    *layout::body_mut(&mut buf) = header;
    Ok(buf.bwrite()?)
}
