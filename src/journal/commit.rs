//! Commit: making a transaction durable.
//!
//! `Log::close_transaction` writes the transaction's blocks, under the writer's lock. `Commit::finish` writes
//! its records and flushes, and does not need that lock.

use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::{Journal, Log};
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::Result;
use crate::layout::{self, Entry, Kind, Record};

/// A transaction whose blocks have been written, and whose records have not.
pub(super) struct Closed {
    sequence: u64,
    start: BlockNo,
    entries: Vec<Entry>,
    /// Whether file data outside the log needs a flush of its own.
    flush_before_records: bool,
}

/// The commit lock, held.
#[must_use]
pub struct Commit<'a> {
    journal: &'a Journal,
    closed: MutexGuard<'a, Option<Closed>>,
}

impl Journal {
    /// Waits for the commit that is under way, or tries again one that has failed.
    pub fn lock_commit(&self) -> Result<Commit<'_>> {
        let mut commit = Commit { journal: self, closed: self.commit_lock.lock() };
        commit.finish()?;
        Ok(commit)
    }

    /// Returns when every transaction that has been closed is durable.
    pub fn wait_for_commit(&self) -> Result<()> {
        drop(self.lock_commit()?);
        Ok(())
    }
}

impl Log {
    /// Writes out the running transaction's blocks and starts the next transaction. If this fails,
    /// the transaction is still running, and a later commit can try again.
    pub fn close_transaction<'a>(&mut self, journal: &'a Journal) -> Result<Commit<'a>> {
        let disk = &journal.disk;
        let mut commit = journal.lock_commit()?;
        self.log_small_data(disk);
        let entries = self.list_entries(disk)?;
        disk.bflush()?;

        // Data that is not exposed shares the flush after the records, if there are to be any.
        let data = std::mem::take(&mut self.in_place);
        let flush_before_records = data.needs_flush && (data.exposed || entries.is_empty());
        *commit.closed = Some(Closed {
            sequence: self.sequence,
            start: self.start,
            entries,
            flush_before_records,
        });
        if !self.is_idle() {
            self.start = self.slot(self.running.len() - 1).plus(1);
            self.sequence += 1;
            self.running.clear();
        }
        Ok(commit)
    }

    /// The home and the checksum of each block in the running transaction.
    fn list_entries(&self, disk: &Disk) -> Result<Vec<Entry>> {
        let mut entries = Vec::with_capacity(self.running.len());
        for buf in disk.read_each(&self.running) {
            let mut buf = buf?;
            disk.seal(&mut buf);
            entries.push(Entry { home: buf.block().get(), sum: Entry::sum(&buf) });
        }
        Ok(entries)
    }
}

impl Commit<'_> {
    /// Makes the closed transaction durable. If a write fails, it stays for the next holder of the lock.
    pub fn finish(&mut self) -> Result<()> {
        let journal = self.journal;
        journal.check_running()?;
        let Some(closed) = &*self.closed else { return Ok(()) };
        if closed.flush_before_records {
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
        let mut batches = self.entries.chunks(Record::CAPACITY).peekable();
        let mut slot = self.start;
        while let Some(batch) = batches.next() {
            let mut buf = disk.blank(slot, Kind::LogRecord.label())?;
            let record: &mut Record = layout::body_mut(&mut buf);
            record.sequence = self.sequence;
            record.count = batch.len() as u32;
            record.last = u32::from(batches.peek().is_none());
            record.entries[..batch.len()].copy_from_slice(batch);
            buf.mark_old();
            buf.bwrite()?;
            slot = slot.plus(1 + batch.len() as u32);
        }
        Ok(())
    }
}
