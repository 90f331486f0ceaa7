//! Finding the committed transactions in a log, and what is wrong with them.
//!
//! A crash can tear only the last transaction. So one that another follows was committed, and a
//! fault in it is damage. That matters only if no later transaction has a newer copy of the block.

use hashbrown::HashMap;

use super::Disk;
use crate::cache::{BlockNo, Buf};
use crate::error::{Error, Result, sift};
use crate::layout::{self, BLOCK64, Entry, Kind, LOG_START, LogHeader, Record, SUPERBLOCK};

/// No log gets this far, and from here on adding to the number could overflow.
pub(super) const MAX_SEQUENCE: u64 = 1 << 62;
/// How far ahead the log is read.
const AHEAD: u32 = 256;

/// A logged copy of a block.
#[derive(Clone, Copy)]
pub(super) struct Version {
    pub slot: BlockNo,
    pub entry: Entry,
    pub intact: bool,
}

pub(super) struct Scan<'a> {
    disk: &'a Disk,
    end: BlockNo,
    scrubbed: bool,
    /// The number of the transaction after the committed ones, and where it would start.
    pub sequence: u64,
    pub start: BlockNo,
    /// The committed copies of each block, oldest first.
    pub versions: HashMap<BlockNo, Vec<Version>>,
    /// Where records of committed transactions should be, and are not.
    pub lost_records: Vec<BlockNo>,
    /// Why it is not known whether one more transaction was committed.
    pub doubt: Option<Error>,
}

/// What can be read of one transaction.
#[derive(Default)]
struct Transaction {
    versions: Vec<(BlockNo, Version)>,
    /// Whether its last record was reached.
    complete: bool,
    unreadable: Option<Error>,
}

/// Reads a slot, as part of a pass through the log that ends before `end`.
pub(super) fn read_slot(disk: &Disk, at: BlockNo, end: BlockNo) -> Result<Buf<'_>> {
    let due = at == LOG_START || at.get().is_multiple_of(AHEAD / 2);
    let ahead = if due { AHEAD.min(end.get() - at.get() - 1) } else { 0 };
    Ok(disk.cache.breada(disk.addr(at, Kind::LogRecord), ahead)?)
}

/// The record at `at`, if `block` is one.
pub(super) fn as_record<'a>(disk: &Disk, at: BlockNo, block: &'a [u8]) -> Option<&'a Record> {
    let record: &Record = layout::body(block);
    let possible = record.sequence < MAX_SEQUENCE
        && (1..=Record::CAPACITY).contains(&(record.count as usize))
        && Kind::LogRecord.label().is_on(block);
    (possible && layout::is_sealed(&disk.uuid, at, block)).then_some(record)
}

impl<'a> Scan<'a> {
    pub fn of(disk: &'a Disk, header: LogHeader, end: BlockNo) -> Result<Self> {
        let (versions, lost_records, doubt) = Default::default();
        let (sequence, start, scrubbed) = (header.sequence, LOG_START, header.scrubbed != 0);
        let mut scan = Self { disk, end, scrubbed, sequence, start, versions, lost_records, doubt };
        let mut more = header.in_use != 0;
        while more {
            more = scan.advance()?;
        }
        Ok(scan)
    }

    /// The blocks whose newest copy is damaged.
    pub fn damaged(&self) -> Vec<(BlockNo, Version)> {
        let newest = self.versions.iter().filter_map(|(&home, all)| Some((home, *all.last()?)));
        let mut damaged = Vec::from_iter(newest.filter(|(_, version)| !version.intact));
        damaged.sort_unstable_by_key(|(_, version)| version.slot);
        damaged
    }

    /// Takes in the transaction at `start`, and returns whether it was committed.
    fn advance(&mut self) -> Result<bool> {
        let (found, stop) = self.read_transaction()?;
        let mut next = (self.sequence + 1, stop);
        if !found.complete || found.versions.iter().any(|(_, version)| !version.intact) {
            let Some(follower) = self.find_follower(stop)? else {
                self.doubt = found.unreadable;
                return Ok(false);
            };
            if !found.complete || follower != next {
                self.lost_records.push(stop);
            }
            next = follower;
        }
        (self.sequence, self.start) = next;
        for (home, version) in found.versions {
            self.versions.entry(home).or_default().push(version);
        }
        Ok(true)
    }

    /// Reads from `start` for as long as the records lead on, and says where they stop.
    fn read_transaction(&self) -> Result<(Transaction, BlockNo)> {
        let (mut found, mut at) = (Transaction::default(), self.start);
        while !found.complete && at < self.end {
            let buf = self.read(at, &mut found.unreadable)?;
            let record = buf.and_then(|buf| as_record(self.disk, at, &buf).cloned());
            let Some(record) = record.filter(|record| self.is_next(record, at)) else { break };
            for &entry in &record.entries[..record.count as usize] {
                at = at.plus(1);
                let buf = self.read(at, &mut found.unreadable)?;
                let intact = buf.is_some_and(|buf| Entry::sum(&buf) == entry.sum);
                found.versions.extend(self.home(entry).zip(Some(Version {
                    slot: at,
                    entry,
                    intact,
                })));
            }
            (found.complete, at) = (record.last != 0, at.plus(1));
        }
        Ok((found, at))
    }

    fn is_next(&self, record: &Record, at: BlockNo) -> bool {
        record.sequence == self.sequence
            && at.plus(record.count) < self.end
            && record.entries[..record.count as usize].iter().all(|&e| self.home(e).is_some())
    }

    fn home(&self, entry: Entry) -> Option<BlockNo> {
        let on_device = u64::from(entry.home) < self.disk.size / BLOCK64;
        BlockNo::new(entry.home)
            .filter(|&home| on_device && (home == SUPERBLOCK || home >= self.end))
    }

    fn read(&self, at: BlockNo, unreadable: &mut Option<Error>) -> Result<Option<Buf<'a>>> {
        let result = read_slot(self.disk, at, self.end);
        *unreadable = result.as_ref().err().cloned().or(unreadable.take());
        Ok(sift(result)?.ok())
    }

    /// The number and place of the first record from `from` on that is of a later transaction.
    fn find_follower(&self, from: BlockNo) -> Result<Option<(u64, BlockNo)>> {
        for at in (from.get()..self.end.get()).filter_map(BlockNo::new) {
            let Ok(buf) = sift(read_slot(self.disk, at, self.end))? else { continue };
            // Each transaction takes at least two slots.
            let most = u64::from(at.get() - self.start.get()) / 2;
            let later = self.sequence + 1..=self.sequence + most;
            if let Some(record) =
                as_record(self.disk, at, &buf).filter(|r| later.contains(&r.sequence))
            {
                return Ok(Some((record.sequence, at)));
            }
            // In a log that may hold lookalikes, a leftover right here is the better evidence.
            if at == from && !self.scrubbed && self.is_leftover(&buf) {
                break;
            }
        }
        Ok(None)
    }

    /// Whether `block` is from before the log was last emptied, rather than a wiped or spoilt record.
    fn is_leftover(&self, block: &[u8]) -> bool {
        let numbered = layout::body::<Record>(block).sequence.wrapping_sub(self.sequence) <= 1;
        !numbered && block.iter().any(|&byte| byte != 0)
    }
}
