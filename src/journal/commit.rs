//! Commit: making a transaction durable.
//!
//! `Log::close_transaction` writes the transaction's blocks, under the writer's lock. `Commit::finish` writes
//! its records and flushes, and does not need that lock.

use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;
use zerocopy::IntoBytes;

use super::checkpoint::{Early, write_header};
use super::{Journal, Log, slot_of};
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::Result;
use crate::layout::{self, Entry, Kind, LogHeader, Record};

/// A transaction whose blocks have been written, and whose records have not.
pub(super) struct Closed {
    sequence: u64,
    start: BlockNo,
    entries: Vec<Entry>,
    /// Whether file data outside the log needs a flush of its own.
    flush_before_records: bool,
    /// The log's header.
    header: LogHeader,
    /// What is to go home after the commit.
    early: Option<Early>,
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
        disk.bflush_only(|block| self.is_needed(block))?;
        if !entries.is_empty() {
            self.add_to_history(entries.as_bytes());
        }

        // Data that is not exposed shares the flush after the records, if there are to be any.
        let data = std::mem::take(&mut self.in_place);
        let flush_before_records = data.needs_flush && (data.exposed || entries.is_empty());
        let end = if self.is_idle() {
            self.start
        } else {
            slot_of(self.start, entries.len() - 1).plus(1)
        };
        *commit.closed = Some(Closed {
            sequence: self.sequence,
            start: self.start,
            entries,
            flush_before_records,
            header: self.header,
            early: self.tail.has_logged_much().then(|| self.plan_early(journal, end)),
        });
        self.sequence += u64::from(!self.is_idle());
        self.start = end;
        self.running.clear();
        self.renew_tail();
        Ok(commit)
    }

    /// For each slot of the running transaction, the home and the checksum of its block.
    fn list_entries(&self, disk: &Disk) -> Result<Vec<Entry>> {
        let is_newest = |n, block: &BlockNo| self.slots[block].at == slot_of(self.start, n);
        let (positions, blocks): (Vec<_>, Vec<_>) = (self.running.iter().enumerate())
            .filter_map(|(n, block)| Some((n, block.filter(|block| is_newest(n, block))?)))
            .unzip();
        let mut entries = vec![Entry::NONE; self.running.len()];
        for (n, buf) in positions.into_iter().zip(disk.read_each(&blocks)) {
            let mut buf = buf?;
            disk.seal(&mut buf);
            entries[n] = Entry { home: buf.block().get(), sum: Entry::sum(&buf) };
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
            write_records(&journal.disk, closed.sequence, closed.start, &closed.entries)?;
            journal.barrier()?; // The commit point.
            journal.durable.store(closed.sequence + 1, Ordering::Release);
            journal.commits.fetch_add(1, Ordering::Relaxed);
            if let Err(error) = closed.follow_up(journal) {
                log::warn!("{error}");
            }
        }
        *self.closed = None;
        Ok(())
    }
}

impl Closed {
    /// What comes after the commit point. If it fails, the checkpoint makes up for it.
    fn follow_up(&self, journal: &Journal) -> Result<()> {
        // Invariant 8.
        write_header(
            &journal.disk,
            LogHeader { committed_below: self.sequence + 1, ..self.header },
        )?;
        self.early.as_ref().map_or(Ok(()), |early| early.install(journal))
    }
}

/// Writes the records of transaction `sequence`, which begins at `start`.
pub(super) fn write_records(
    disk: &Disk,
    sequence: u64,
    start: BlockNo,
    entries: &[Entry],
) -> Result<()> {
    let mut batches = entries.chunks(Record::CAPACITY).peekable();
    let mut slot = start;
    while let Some(batch) = batches.next() {
        let mut buf = disk.blank(slot, Kind::LogRecord.label())?;
        let record: &mut Record = layout::body_mut(&mut buf);
        record.sequence = sequence;
        record.count = batch.len() as u32;
        record.last = u32::from(batches.peek().is_none());
        record.entries[..batch.len()].copy_from_slice(batch);
        buf.mark_old();
        buf.bwrite()?;
        slot = slot.plus(1 + batch.len() as u32);
    }
    Ok(())
}
