//! Making a log, and opening one.

use std::sync::atomic::{AtomicU32, AtomicU64};

use super::checkpoint::write_header;
use super::scan::{MAX_SEQUENCE, Scan};
use super::{Journal, Leave, Log, SMALLEST_END, State, redo, wipe};
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::layout::{self, Kind, LOG_HEADER, LOG_START, LogHeader};

/// What a log is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// Nothing is written to the device.
    Read,
    /// Only what has been committed survives a kill.
    Write,
    WriteWithTail,
}

/// Makes an empty log that ends before `end`, and opens it.
pub fn format(disk: Disk, end: BlockNo, may_discard: bool, purpose: Use) -> Result<(Journal, Log)> {
    // Records left by an earlier filesystem with this UUID would pass for ours.
    let zeroed = may_discard && disk.discard(LOG_START, end.get() - LOG_START.get())?;
    if !zeroed {
        wipe::scrub(&disk, LOG_START..end)?;
    }
    disk.back(LOG_START, SMALLEST_END - LOG_START.get())?;
    let zero_from = LOG_START.get().into();
    write_header(&disk, LogHeader { sequence: 1, scrubbed: 1, zero_from, ..LogHeader::default() })?;
    recover(disk, end, purpose)
}

/// Opens the log that ends before `end`. From then on the cache shows every committed change, and those of the tails.
pub fn recover(disk: Disk, end: BlockNo, purpose: Use) -> Result<(Journal, Log)> {
    let header = read_header(&disk)?;
    let mut scan = Scan::of(&disk, header, end)?;
    // Going on after either of these would drop acknowledged changes in silence.
    if let Some(slot) = scan.first_damaged_slot() {
        return Err(Error::damaged(slot, "the log is damaged in a committed transaction"));
    }
    if let Some(error) = scan.doubt {
        return Err(error);
    }
    if purpose == Use::Read && scan.has_tail() {
        disk.divert_writes();
    }
    redo(&disk, &mut scan)?;
    // A kill may have come between the writes of the superblock and of the header.
    if purpose != Use::Read && header.in_use == 0 && disk.set_tail_feature(false)? {
        disk.barrier()?;
    }
    let log = Log { wants_tail: purpose == Use::WriteWithTail, ..Log::new(header, &scan, end) };
    Ok((log.open(disk), log))
}

/// Takes home the copies that a repair has left in `scan`, and empties the log.
pub fn install(disk: &Disk, header: LogHeader, scan: &Scan<'_>, end: BlockNo) -> Result<()> {
    let mut log = Log::new(header, scan, end);
    // Damage may have left anything in the slots.
    log.scrubbed = false;
    log.zero_from = end.get();
    log.needs_wipe = true;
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
        let is_known = (LOG_START.get().into()..=end.get().into()).contains(&header.zero_from);
        Self {
            header,
            sequence: scan.sequence,
            start: scan.start,
            end,
            limit: SMALLEST_END,
            state: if header.in_use == 0 { State::Clean } else { State::Crashed },
            scrubbed: header.scrubbed != 0,
            zero_from: if is_known { header.zero_from as u32 } else { end.get() },
            needs_wipe: !is_known,
            running: Vec::new(),
            slots: scan.newest().map(|(home, version)| (home, version.slot)).collect(),
            freed: Default::default(),
            in_place: Default::default(),
            waived: Default::default(),
            wants_tail: false,
            tail: Default::default(),
        }
    }

    fn open(&self, disk: Disk) -> Journal {
        self.redirect_all(&disk);
        disk.binval();
        Journal {
            disk,
            commit_lock: Default::default(),
            durable: AtomicU64::new(self.sequence),
            installed_below: AtomicU32::new(0),
            commits: AtomicU64::new(0),
            stopped: Default::default(),
        }
    }
}
