//! Checkpoint: copying the logged blocks home, and emptying the log.

use std::sync::atomic::Ordering;

use super::{Journal, Log, State, lookalike};
use crate::cache::Place;
use crate::disk::Disk;
use crate::error::Result;
use crate::layout::{self, Kind, LOG_ENDS, LOG_HEADER, LOG_START, LogHeader};

/// How a checkpoint leaves the empty log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leave {
    /// Ready for more transactions.
    Open,
    /// Marked as cleanly unmounted.
    Clean,
}

impl Log {
    /// Empties the log. The running transaction must be empty. If a write fails, nothing is lost and
    /// a later checkpoint can try again.
    pub fn checkpoint(&mut self, journal: &Journal, leave: Leave) -> Result<()> {
        assert!(self.is_idle(), "a checkpoint would take uncommitted blocks home");
        let _commit = journal.lock_commit()?;
        if !self.slots.is_empty()
            && let Err(error) = self.install(journal)
        {
            self.redirect_all(&journal.disk);
            return Err(error);
        }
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
        for &block in &self.freed {
            disk.redirect(block, Place::plain(block));
            disk.invalidate(block, 1);
        }
        let mut blocks = Vec::from_iter(self.slots.keys().copied());
        blocks.retain(|block| !self.freed.contains(block));
        blocks.sort_unstable();
        for buf in disk.read_each(&blocks) {
            let buf = buf?;
            disk.redirect(buf.block(), Place::plain(buf.block()));
            buf.bdwrite();
        }
        // A request fails as a whole. The second time, the cache tries each block alone.
        disk.bflush().or_else(|_| disk.bflush())?;
        journal.barrier()
    }

    /// Opens a crashed log without emptying it, for when a checkpoint has failed. It does nothing to
    /// a log that is open or empty.
    pub fn reopen(&mut self, journal: &Journal) -> Result<()> {
        if self.state == State::Crashed && !self.slots.is_empty() {
            // The records of the transaction that the crash cut off would pass for the next one's.
            lookalike::scrub(&journal.disk, self.start..self.end)?;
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
        self.start = LOG_START;
        // Skip more numbers than the largest log has slots, so that no old record fits the new header.
        self.sequence += u64::from(LOG_ENDS[LOG_ENDS.len() - 1]);
        // If a write below fails, the disk may have either header. No transaction may be added then.
        self.state = State::Crashed;
        if !self.scrubbed {
            self.renew_header(journal, Leave::Clean)?;
            lookalike::scrub(&journal.disk, LOG_START..self.end)?;
            journal.barrier()?;
            self.scrubbed = true;
        }
        self.renew_header(journal, leave)?;
        self.state = match leave {
            Leave::Open => State::Open,
            Leave::Clean => State::Clean,
        };
        journal.durable.store(self.sequence, Ordering::Release);
        Ok(())
    }

    /// Gives the empty log its header.
    fn renew_header(&mut self, journal: &Journal, leave: Leave) -> Result<()> {
        self.header = LogHeader {
            sequence: self.sequence,
            in_use: u64::from(leave == Leave::Open),
            scrubbed: u64::from(self.scrubbed),
            committed_below: 0,
        };
        commit_header(journal, self.header)
    }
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
