//! Finding the committed transactions in a log.

use std::sync::atomic::AtomicU64;

use super::commit::put_header;
use super::{Data, Disk, Journal, Log, State};
use crate::cache::BlockNo;
use crate::error::{Error, Result};
use crate::layout::{
    self, BLOCK64, Entry, Kind, LOG_HEADER, LOG_START, LogHeader, Record, SUPERBLOCK,
};

/// No log gets this far, and from here on adding to the number could overflow.
const MAX_SEQUENCE: u64 = 1 << 62;
/// How far ahead recovery reads the log.
const AHEAD: u32 = 256;

/// Makes an empty log that ends before `end`.
pub fn format(disk: &Disk, end: BlockNo) -> Result<()> {
    // Records left by an earlier filesystem with this UUID would pass for ours.
    disk.zero(LOG_START, end.get() - LOG_START.get())?;
    disk.cache.bsync(disk.dev)?;
    put_header(disk, LogHeader { sequence: 1, in_use: 0 })
}

/// Opens the log that ends before `end`. From then on the cache shows every committed change.
pub fn recover(disk: Disk, end: BlockNo) -> Result<(Journal, Log)> {
    let header = read_header(&disk)?;
    let mut log = Log::new(header, end);
    if log.state == State::Crashed {
        log.scan(&disk)?;
        log.check_nothing_follows(&disk)?;
    }
    Ok((log.redirect(disk), log))
}

/// For fsck, when `recover` finds damage: takes home what can be read, and makes a new log.
pub fn salvage(disk: &Disk, end: BlockNo) -> Result<()> {
    let (header, trusted) = match read_header(disk) {
        Err(Error::Damaged { .. }) => {
            let sequence = read_record(disk, LOG_START)?.map_or(0, |record| record.sequence);
            (LogHeader { sequence, in_use: 1 }, false)
        }
        header => (header?, true),
    };
    let mut log = Log::new(header, end);
    log.scan(disk)?;
    // Without the header, a log that breaks off early may be one that has been taken home already.
    if trusted || log.check_nothing_follows(disk).is_ok() {
        let journal = log.redirect(disk.clone());
        log.checkpoint(&journal, false)?;
    }
    format(disk, end)
}

fn read_header(disk: &Disk) -> Result<LogHeader> {
    let header: LogHeader = *layout::body(&disk.read(LOG_HEADER, Kind::LogHeader.label())?);
    if header.sequence >= MAX_SEQUENCE {
        return Err(Error::damaged(LOG_HEADER, "impossible transaction number"));
    }
    Ok(header)
}

fn read_record(disk: &Disk, at: BlockNo) -> Result<Option<Record>> {
    match disk.read(at, Kind::LogRecord.label()) {
        Ok(buf) => {
            Ok(Some(layout::body::<Record>(&buf).clone()).filter(|r| r.sequence < MAX_SEQUENCE))
        }
        Err(Error::Damaged { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

impl Log {
    fn new(header: LogHeader, end: BlockNo) -> Self {
        Self {
            sequence: header.sequence,
            start: LOG_START,
            end,
            state: if header.in_use == 0 { State::Clean } else { State::Crashed },
            running: Vec::new(),
            slots: Default::default(),
            dead: Default::default(),
            data: Data::default(),
        }
    }

    fn read_ahead(&self, disk: &Disk, at: BlockNo) {
        if at == LOG_START || at.get().is_multiple_of(AHEAD / 2) {
            let count = AHEAD.min(self.end.get() - at.get());
            disk.cache.read_ahead(disk.addr(at, Kind::LogRecord), count);
        }
    }

    /// Notes the slots of each whole transaction, up to the first that is not.
    fn scan(&mut self, disk: &Disk) -> Result<()> {
        while let Some(blocks) = self.read_transaction(disk)? {
            self.start = blocks.last().map_or(self.end, |(_, slot)| slot.plus(1));
            self.sequence += 1;
            self.slots.extend(blocks);
        }
        Ok(())
    }

    /// The homes and slots of the transaction at `start`, if all of it arrived.
    fn read_transaction(&self, disk: &Disk) -> Result<Option<Vec<(BlockNo, BlockNo)>>> {
        let (mut at, mut blocks) = (self.start, Vec::new());
        while at < self.end {
            self.read_ahead(disk, at);
            let record = read_record(disk, at)?.filter(|record| record.sequence == self.sequence);
            let Some(record) = record else { break };
            let Some(entries @ [_, ..]) = record.entries.get(..record.count as usize) else {
                break;
            };
            for entry in entries {
                at = at.plus(1);
                let Some(home) = self.home(disk, entry).filter(|_| at < self.end) else {
                    return Ok(None);
                };
                self.read_ahead(disk, at);
                if Entry::sum(&disk.cache.bread(disk.addr(at, Kind::LogRecord))?) != entry.sum {
                    return Ok(None);
                }
                blocks.push((home, at));
            }
            if record.last != 0 {
                return Ok(Some(blocks));
            }
            at = at.plus(1);
        }
        Ok(None)
    }

    fn home(&self, disk: &Disk, entry: &Entry) -> Option<BlockNo> {
        let on_device = u64::from(entry.home) < disk.size / BLOCK64;
        BlockNo::new(entry.home)
            .filter(|&home| on_device && (home == SUPERBLOCK || home >= self.end))
    }

    /// A crash can tear only the last transaction. If a later one has a record, the break is
    /// damage, and going on would drop acknowledged changes in silence.
    fn check_nothing_follows(&self, disk: &Disk) -> Result<()> {
        for at in (self.start.get()..self.end.get()).filter_map(BlockNo::new) {
            self.read_ahead(disk, at);
            let labelled =
                Kind::LogRecord.label().is_on(&disk.cache.bread(disk.addr(at, Kind::LogRecord))?);
            if labelled && read_record(disk, at)?.is_some_and(|r| r.sequence > self.sequence) {
                return Err(Error::damaged(
                    self.start,
                    "the log breaks off in a committed transaction",
                ));
            }
        }
        Ok(())
    }

    /// Has the cache find each logged block at its slot.
    fn redirect(&self, disk: Disk) -> Journal {
        disk.cache.settle();
        disk.cache.binval(disk.dev);
        for (&home, &slot) in &self.slots {
            disk.cache.redirect(disk.dev.block(home), slot);
        }
        Journal {
            disk,
            turn: Default::default(),
            durable: AtomicU64::new(self.sequence),
            commits: AtomicU64::new(0),
            stopped: Default::default(),
        }
    }
}
