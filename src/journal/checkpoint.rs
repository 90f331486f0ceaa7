//! Checkpoint: copying the logged blocks home, and emptying the log.

use std::sync::atomic::Ordering;

use super::{Disk, Journal, Log, SLOTS_AHEAD, State, scan};
use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::layout::{self, Kind, LOG_ENDS, LOG_HEADER, LOG_START, LogHeader};

impl Log {
    /// Empties the log, leaving it open for more or marked clean. The running transaction must be
    /// empty. If a write fails, nothing is lost and a later checkpoint can try again.
    pub fn checkpoint(&mut self, journal: &Journal, stay_open: bool) -> Result<()> {
        assert!(self.is_idle(), "a checkpoint would take uncommitted blocks home");
        let _turn = journal.take_turn()?;
        if !self.slots.is_empty() {
            self.install(journal).inspect_err(|_| self.redirect(&journal.disk))?;
        }
        self.reset(journal, stay_open)
    }

    fn install(&self, journal: &Journal) -> Result<()> {
        let disk = &journal.disk;
        if self.state == State::Crashed {
            // A killed daemon's last transaction can be readable and not yet durable.
            journal.barrier()?;
        }
        for &block in &self.dead {
            disk.cache.redirect(disk.dev.block(block), block);
            disk.cache.forget(disk.dev.block(block), 1);
        }
        let mut blocks =
            Vec::from_iter(self.slots.keys().filter(|b| !self.dead.contains(*b)).copied());
        blocks.sort_unstable();
        for buf in disk.read_each(&blocks) {
            let buf = buf?;
            disk.cache.redirect(disk.dev.block(buf.block()), buf.block());
            buf.bdwrite();
        }
        disk.cache.bflush(disk.dev)?;
        journal.barrier()
    }

    /// Has the cache find each logged block at its slot.
    pub(super) fn redirect(&self, disk: &Disk) {
        disk.cache.settle();
        for (&home, &slot) in &self.slots {
            disk.cache.redirect(disk.dev.block(home), slot);
        }
    }

    fn reset(&mut self, journal: &Journal, stay_open: bool) -> Result<()> {
        // Until the new header is known to be on disk, no transaction may rely on either.
        (self.slots, self.dead, self.state) =
            (Default::default(), Default::default(), State::Crashed);
        // Past the number of any record that the log can hold, committed or not.
        self.sequence += u64::from(LOG_ENDS[LOG_ENDS.len() - 1]);
        (self.start, self.backed) = (LOG_START, self.backed.min(LOG_START.get() + 2 * SLOTS_AHEAD));
        if !self.scrubbed {
            self.put_header(journal, false)?;
            scrub(&journal.disk, self.end)?;
            journal.barrier()?;
            self.scrubbed = true;
        }
        self.put_header(journal, stay_open)?;
        self.state = if stay_open { State::Open } else { State::Clean };
        journal.durable.store(self.sequence, Ordering::Release);
        Ok(())
    }

    fn put_header(&self, journal: &Journal, in_use: bool) -> Result<()> {
        let (in_use, scrubbed) = (in_use.into(), self.scrubbed.into());
        put_header(&journal.disk, LogHeader { sequence: self.sequence, in_use, scrubbed })?;
        journal.barrier()
    }
}

pub(super) fn put_header(disk: &Disk, header: LogHeader) -> Result<()> {
    let mut buf = disk.blank(LOG_HEADER, Kind::LogHeader.label())?;
    *layout::body_mut(&mut buf) = header;
    Ok(buf.bwrite()?)
}

/// Zeroes each slot of an empty log that could be taken for a record or a superblock, or that
/// cannot be read.
pub(super) fn scrub(disk: &Disk, end: BlockNo) -> Result<()> {
    for slot in (LOG_START.get()..end.get()).filter_map(BlockNo::new) {
        if !sift(scan::read_slot(disk, slot, end))?.is_ok_and(|buf| !layout::is_lookalike(&buf)) {
            let mut buf = disk.cache.getblk(disk.dev.block(slot))?;
            buf.fill(0);
            buf.set_checked(false);
            buf.bdwrite();
        }
    }
    disk.cache.bflush(disk.dev)?;
    // From now on these slots are written under their blocks' own names.
    disk.cache.forget(disk.dev.block(LOG_START), end.get() - LOG_START.get());
    Ok(())
}
