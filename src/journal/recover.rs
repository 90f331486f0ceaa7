//! Making a log, and opening one.

use std::sync::atomic::AtomicU64;

use super::checkpoint::write_header;
use super::scan::{MAX_SEQUENCE, Scan};
use super::{Journal, Leave, Log, SMALLEST_END, State, lookalike};
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::layout::{self, Kind, LOG_HEADER, LOG_START, LogHeader};

/// Makes an empty log that ends before `end`, and opens it.
pub fn format(disk: Disk, end: BlockNo, may_discard: bool) -> Result<(Journal, Log)> {
    // Records left by an earlier filesystem with this UUID would pass for ours.
    let zeroed = may_discard && disk.discard(LOG_START, end.get() - LOG_START.get())?;
    if !zeroed {
        lookalike::scrub(&disk, LOG_START..end)?;
    }
    disk.back(LOG_START, SMALLEST_END - LOG_START.get())?;
    write_header(&disk, LogHeader { sequence: 1, in_use: 0, scrubbed: 1, committed_below: 0 })?;
    recover(disk, end)
}

/// Opens the log that ends before `end`. From then on the cache shows every committed change.
pub fn recover(disk: Disk, end: BlockNo) -> Result<(Journal, Log)> {
    let header = read_header(&disk)?;
    let scan = Scan::of(&disk, header, end)?;
    // Going on after either of these would drop acknowledged changes in silence.
    if let Some(slot) = scan.first_damaged_slot() {
        return Err(Error::damaged(slot, "the log is damaged in a committed transaction"));
    }
    if let Some(error) = scan.doubt {
        return Err(error);
    }
    let log = Log::new(header, &scan, end);
    Ok((log.open(disk), log))
}

/// Takes home the copies that a repair has left in `scan`, and empties the log.
pub fn install(disk: &Disk, header: LogHeader, scan: &Scan<'_>, end: BlockNo) -> Result<()> {
    let mut log = Log::new(header, scan, end);
    // Damage may have left anything in the slots.
    log.scrubbed = false;
    let journal = log.open(disk.clone());
    log.checkpoint(&journal, Leave::Clean)
}

pub fn read_header(disk: &Disk) -> Result<LogHeader> {
    let header: LogHeader = *layout::body(&disk.read(LOG_HEADER, Kind::LogHeader.label())?);
    if header.sequence.max(header.committed_below) >= MAX_SEQUENCE {
        return Err(Error::damaged(LOG_HEADER, "impossible transaction number"));
    }
    Ok(header)
}

impl Log {
    fn new(header: LogHeader, scan: &Scan<'_>, end: BlockNo) -> Self {
        Self {
            header,
            sequence: scan.sequence,
            start: scan.start,
            end,
            limit: SMALLEST_END,
            state: if header.in_use == 0 { State::Clean } else { State::Crashed },
            scrubbed: header.scrubbed != 0,
            running: Vec::new(),
            slots: scan.newest().map(|(home, version)| (home, version.slot)).collect(),
            freed: Default::default(),
            in_place: Default::default(),
        }
    }

    fn open(&self, disk: Disk) -> Journal {
        self.redirect_all(&disk);
        disk.binval();
        Journal {
            disk,
            commit_lock: Default::default(),
            durable: AtomicU64::new(self.sequence),
            commits: AtomicU64::new(0),
            stopped: Default::default(),
        }
    }
}
