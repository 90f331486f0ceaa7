//! Commit and checkpoint.

use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::{Disk, Journal, Log, State};
use crate::cache::{BlockNo, Buf};
use crate::error::Result;
use crate::layout::{self, Entry, Kind, LOG_ENDS, LOG_HEADER, LOG_START, LogHeader, Record};

/// A transaction that is closed and written, but for its records.
#[must_use]
pub struct Commit<'a> {
    journal: &'a Journal,
    _turn: MutexGuard<'a, ()>,
    sequence: u64,
    start: BlockNo,
    entries: Vec<Entry>,
    /// Whether file data outside the log needs a flush of its own.
    ordered: bool,
}

impl Commit<'_> {
    /// Makes the transaction durable. After a failure nothing is known of the disk, so the journal
    /// stops.
    pub fn finish(self) -> Result<()> {
        self.write().inspect_err(|error| self.journal.stop(error))?;
        if !self.entries.is_empty() {
            self.journal.durable.store(self.sequence + 1, Ordering::Release);
            self.journal.commits.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    fn write(&self) -> Result<()> {
        let Disk { cache, dev, .. } = &self.journal.disk;
        if self.ordered {
            cache.barrier(*dev)?;
        }
        if !self.entries.is_empty() {
            self.write_records()?;
            cache.barrier(*dev)?; // The commit point.
        }
        Ok(())
    }

    fn write_records(&self) -> Result<()> {
        let batches = self.entries.chunks(Record::CAPACITY);
        let (count, mut at) = (batches.len(), self.start);
        for (n, batch) in batches.enumerate() {
            let mut buf = self.journal.disk.blank(at, Kind::LogRecord.label())?;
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
        let (disk, turn) = (&journal.disk, journal.turn.lock());
        journal.check_running()?;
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
        Ok(Commit { journal, _turn: turn, sequence, start, entries, ordered })
    }

    fn log_small_data(&mut self, disk: &Disk) -> Result<()> {
        self.data.more |= self.data.blocks.len() > self.room() as usize;
        while let Some(&block) = self.data.blocks.last().filter(|_| !self.data.more) {
            self.write(disk, disk.cache.bread(disk.addr(block, Kind::Data))?);
            self.data.blocks.pop();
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

    /// Copies the logged blocks home and empties the log, leaving it open for more or marked clean.
    /// The running transaction must be empty.
    pub fn checkpoint(&mut self, journal: &Journal, stay_open: bool) -> Result<()> {
        assert!(self.is_idle(), "a checkpoint would take uncommitted blocks home");
        let _turn = journal.turn.lock();
        journal.check_running()?;
        let result =
            self.install(&journal.disk).and_then(|()| self.reset(&journal.disk, stay_open));
        result.inspect_err(|error| journal.stop(error))?;
        journal.durable.store(self.sequence, Ordering::Release);
        Ok(())
    }

    fn install(&mut self, disk: &Disk) -> Result<()> {
        if self.slots.is_empty() {
            return Ok(());
        }
        if self.state == State::Crashed {
            // A killed daemon's last transaction can be readable and not yet durable.
            disk.cache.barrier(disk.dev)?;
        }
        for block in self.dead.drain() {
            self.slots.remove(&block);
            disk.cache.redirect(disk.dev.block(block), block);
            disk.cache.forget(disk.dev.block(block), 1);
        }
        let mut blocks: Vec<_> = self.slots.drain().map(|(block, _)| block).collect();
        blocks.sort_unstable();
        for buf in disk.read_each(&blocks) {
            let buf = buf?;
            disk.cache.redirect(disk.dev.block(buf.block()), buf.block());
            buf.bdwrite();
        }
        Ok(disk.cache.bsync(disk.dev)?)
    }

    fn reset(&mut self, disk: &Disk, stay_open: bool) -> Result<()> {
        // Past the number of any record that the log can hold, committed or not.
        self.sequence += u64::from(LOG_ENDS[LOG_ENDS.len() - 1]);
        put_header(disk, LogHeader { sequence: self.sequence, in_use: stay_open.into() })?;
        self.start = LOG_START;
        self.state = if stay_open { State::Open } else { State::Clean };
        Ok(())
    }
}

pub(super) fn put_header(disk: &Disk, header: LogHeader) -> Result<()> {
    let mut buf = disk.blank(LOG_HEADER, Kind::LogHeader.label())?;
    *layout::body_mut(&mut buf) = header;
    buf.bwrite()?;
    Ok(disk.cache.barrier(disk.dev)?)
}
