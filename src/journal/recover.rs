//! Making a log, opening one, and saving what a damaged one holds.

use std::sync::atomic::AtomicU64;

use super::checkpoint::{put_header, scrub};
use super::scan::{self, MAX_SEQUENCE, Scan, Version};
use super::{ALWAYS_BACKED, Data, Disk, Journal, Log, State};
use crate::cache::BlockNo;
use crate::error::{Error, Result, sift};
use crate::layout::{self, Kind, LOG_HEADER, LOG_START, LogHeader, SUPERBLOCK, Superblock};

/// Makes an empty log that ends before `end`, and opens it.
pub fn format(disk: Disk, end: BlockNo, discard: bool) -> Result<(Journal, Log)> {
    // Records left by an earlier filesystem with this UUID would pass for ours.
    let slots = disk.dev.block(LOG_START);
    if !(discard && disk.cache.discard(slots, end.get() - LOG_START.get())?) {
        scrub(&disk, end)?;
    }
    disk.cache.reserve(slots, ALWAYS_BACKED - LOG_START.get())?;
    put_header(&disk, LogHeader { sequence: 1, in_use: 0, scrubbed: 1 })?;
    recover(disk, end)
}

/// Opens the log that ends before `end`. From then on the cache shows every committed change.
pub fn recover(disk: Disk, end: BlockNo) -> Result<(Journal, Log)> {
    let header = read_header(&disk)?;
    let scan = Scan::of(&disk, header, end)?;
    // Going on would drop acknowledged changes in silence.
    let copies = scan.damaged().into_iter().map(|(_, version)| version.slot);
    if let Some(slot) = scan.lost_records.iter().copied().chain(copies).min() {
        return Err(Error::damaged(slot, "the log is damaged in a committed transaction"));
    }
    scan.doubt.clone().map_or(Ok(()), Err)?;
    let log = Log::new(header, &scan, end);
    Ok((log.open(disk), log))
}

/// What `salvage` could not save.
#[derive(Default)]
pub struct Salvage {
    /// Blocks that lack their newest content.
    pub outdated: Vec<BlockNo>,
    /// Slots from which transactions are missing.
    pub gaps: Vec<BlockNo>,
    /// Whether a last transaction may be missing.
    pub doubt: bool,
}

/// For fsck, when `recover` finds damage: takes home what can be read, and empties the log.
pub fn salvage(disk: &Disk, end: BlockNo) -> Result<Salvage> {
    let mend_bit = |at| disk.mend(at, |block| layout::mend_bit(&disk.uuid, at, block));
    mend_bit(LOG_HEADER)?;
    let stored = sift(read_header(disk))?;
    let header = stored.clone().or_else(|_| guess_header(disk, end))?;
    let mut scan = Scan::of(disk, header, end)?;
    while scan
        .lost_records
        .iter()
        .try_fold(false, |any, &at| Ok::<_, Error>(mend_bit(at)? || any))?
    {
        scan = Scan::of(disk, header, end)?;
    }
    let (gaps, doubt) = (scan.lost_records.clone(), scan.doubt.is_some());
    let mut lost = Salvage { outdated: Vec::new(), gaps, doubt };
    for (home, newest) in scan.damaged() {
        if !disk.mend(newest.slot, |block| newest.entry.mend_bit(block))? {
            lost.outdated.push(home);
            let versions = scan.versions.entry(home).or_default();
            if !is_better(disk, home, newest, versions)? {
                versions.retain(|version| version.intact);
            }
        }
    }
    // Without the header, a log with holes may be one that has been taken home already.
    let whole = lost.outdated.is_empty() && lost.gaps.is_empty() && !scan.versions.is_empty();
    if stored.is_err() && !whole && !has_newer_files(disk, &scan)? {
        (scan.versions, lost) = (Default::default(), Salvage { doubt: true, ..Salvage::default() });
    }
    let mut log = Log::new(LogHeader { in_use: 1, scrubbed: 0, ..header }, &scan, end);
    log.checkpoint(&log.open(disk.clone()), false).map(|()| lost)
}

/// Whether a damaged copy is worth more than the last intact one. It is, unless it has lost its
/// label too: fsck keeps what is plausible of metadata, and file data has no better source.
fn is_better(disk: &Disk, home: BlockNo, damaged: Version, all: &[Version]) -> Result<bool> {
    let older = all.iter().rfind(|version| version.intact).map_or(home, |version| version.slot);
    let Ok(start) = sift(disk.read_raw(damaged.slot).map(|buf| buf[4..16].to_vec()))? else {
        return Ok(false);
    };
    let is_other = |buf: &[u8]| layout::is_sealed(&disk.uuid, home, buf) && buf[4..16] != start;
    Ok(!sift(disk.read_raw(older))?.is_ok_and(|buf| is_other(&buf)))
}

fn read_header(disk: &Disk) -> Result<LogHeader> {
    let header: LogHeader = *layout::body(&disk.read(LOG_HEADER, Kind::LogHeader.label())?);
    if header.sequence >= MAX_SEQUENCE {
        return Err(Error::damaged(LOG_HEADER, "impossible transaction number"));
    }
    Ok(header)
}

/// The header that goes with the log's first record. Replaying a log a second time does no harm.
fn guess_header(disk: &Disk, end: BlockNo) -> Result<LogHeader> {
    let mut header = LogHeader { sequence: 0, in_use: 1, scrubbed: 1 };
    for at in (LOG_START.get()..end.get()).filter_map(BlockNo::new) {
        let Ok(buf) = sift(scan::read_slot(disk, at, end))? else { continue };
        if let Some(record) = scan::as_record(disk, at, &buf) {
            header.sequence = record.sequence.saturating_sub(u64::from(at != LOG_START));
            break;
        }
    }
    Ok(header)
}

/// Whether files were made in the logged transactions that the superblock at home has not counted.
fn has_newer_files(disk: &Disk, scan: &Scan<'_>) -> Result<bool> {
    let made =
        |at| sift(disk.read_raw(at).map(|buf| layout::body::<Superblock>(&buf).next_generation));
    let copies = scan.versions.get(&SUPERBLOCK).into_iter().flatten();
    let Some(newest) = copies.rev().find(|version| version.intact) else { return Ok(false) };
    Ok(made(newest.slot)?.ok() > made(SUPERBLOCK)?.ok())
}

impl Log {
    fn new(header: LogHeader, scan: &Scan<'_>, end: BlockNo) -> Self {
        let newest = scan.versions.iter().filter_map(|(&home, all)| Some((home, all.last()?.slot)));
        Self {
            sequence: scan.sequence,
            start: scan.start,
            end,
            backed: ALWAYS_BACKED,
            state: if header.in_use == 0 { State::Clean } else { State::Crashed },
            scrubbed: header.scrubbed != 0,
            running: Vec::new(),
            slots: newest.collect(),
            dead: Default::default(),
            data: Data::default(),
        }
    }

    fn open(&self, disk: Disk) -> Journal {
        self.redirect(&disk);
        disk.cache.binval(disk.dev);
        Journal {
            disk,
            turn: Default::default(),
            durable: AtomicU64::new(self.sequence),
            commits: AtomicU64::new(0),
            stopped: Default::default(),
        }
    }
}
