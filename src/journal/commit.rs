//! Commit: making a transaction durable.

use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::{Disk, Journal, Log};
use crate::cache::{BlockNo, Buf};
use crate::error::Result;
use crate::layout::{self, Entry, Kind, Record};

/// A transaction that is closed and written, but for its records.
pub(super) struct Closed {
    sequence: u64,
    start: BlockNo,
    entries: Vec<Entry>,
    /// Whether file data outside the log needs a flush of its own.
    ordered: bool,
}

/// The turn to commit.
#[must_use]
pub struct Commit<'a> {
    journal: &'a Journal,
    closed: MutexGuard<'a, Option<Closed>>,
}

impl Journal {
    /// Waits for the commit that is under way, or tries again one that has failed.
    pub fn take_turn(&self) -> Result<Commit<'_>> {
        let mut turn = Commit { journal: self, closed: self.turn.lock() };
        turn.finish().map(|()| turn)
    }
}

impl Commit<'_> {
    /// Makes the closed transaction durable. If a write fails, it stays for the next turn.
    pub fn finish(&mut self) -> Result<()> {
        let journal = self.journal;
        journal.check_running()?;
        let Some(closed) = &*self.closed else { return Ok(()) };
        if closed.ordered {
            journal.barrier()?;
        }
        if !closed.entries.is_empty() {
            closed.write_records(&journal.disk)?;
            journal.barrier()?; // The commit point.
            journal.durable.store(closed.sequence + 1, Ordering::Release);
            journal.commits.fetch_add(1, Ordering::Relaxed);
        }
        *self.closed = None;
        Ok(())
    }
}

impl Closed {
    fn write_records(&self, disk: &Disk) -> Result<()> {
        let batches = self.entries.chunks(Record::CAPACITY);
        let (count, mut at) = (batches.len(), self.start);
        for (n, batch) in batches.enumerate() {
            let mut buf = disk.blank(at, Kind::LogRecord.label())?;
            let record: &mut Record = layout::body_mut(&mut buf);
            (record.sequence, record.count) = (self.sequence, batch.len() as u32);
            record.last = u32::from(n + 1 == count);
            record.entries[..batch.len()].copy_from_slice(batch);
            buf.mark_old();
            buf.bwrite()?;
            at = at.plus(1 + batch.len() as u32);
        }
        Ok(())
    }
}

impl Log {
    /// Writes out the running transaction's blocks and starts the next transaction. If this fails,
    /// the transaction is still running, and a later commit can try again.
    pub fn close<'a>(&mut self, journal: &'a Journal) -> Result<Commit<'a>> {
        let (disk, mut turn) = (&journal.disk, journal.take_turn()?);
        self.log_small_data(disk)?;
        let entries = self.describe(disk)?;
        disk.cache.bflush(disk.dev)?;

        let (sequence, start) = (self.sequence, self.start);
        let data = std::mem::take(&mut self.data);
        let ordered = data.more && (data.exposed || entries.is_empty());
        if let Some(last) = entries.len().checked_sub(1) {
            self.start = self.slot(last).plus(1);
            self.sequence += 1;
            self.running.clear();
        }
        *turn.closed = Some(Closed { sequence, start, entries, ordered });
        Ok(turn)
    }

    fn log_small_data(&mut self, disk: &Disk) -> Result<()> {
        self.data.more |= self.data.blocks.len() > self.room() as usize;
        while let Some(&block) = self.data.blocks.last().filter(|_| !self.data.more) {
            let buf = disk.cache.bread(disk.addr(block, Kind::Data))?;
            self.data.more = layout::is_lookalike(&buf);
            if !self.data.more {
                self.write(disk, buf);
                self.data.blocks.pop();
            }
        }
        Ok(())
    }

    fn describe(&self, disk: &Disk) -> Result<Vec<Entry>> {
        let entry = |mut buf: Buf<'_>| {
            disk.seal(&mut buf);
            Entry { home: buf.block().get(), sum: Entry::sum(&buf) }
        };
        disk.read_each(&self.running).map(|buf| buf.map(entry)).collect()
    }
}
