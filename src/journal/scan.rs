//! Finding the committed transactions in a log, and what is wrong with them.
//!
//! A crash can tear only the last transaction. So one that another follows was committed, and so was
//! one that the header counts. A fault in such a transaction is damage. That matters
//! only if no later transaction has a newer copy of the block.

use hashbrown::HashMap;

use crate::cache::{BlockNo, Buf, Place};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::layout::tail::{Heading, Page};
use crate::layout::{
    self, BLOCK64, Entry, Kind, LOG_START, LogHeader, Record, SUPERBLOCK, is_lookalike,
};

/// No log gets this far, and from here on adding to the number could overflow.
pub(super) const MAX_SEQUENCE: u64 = 1 << 62;
/// How far ahead the log is read.
const AHEAD: u32 = 256;

/// A logged copy of a block.
#[derive(Clone, Copy)]
pub struct Version {
    pub slot: Place,
    pub entry: Entry,
    pub intact: bool,
}

impl Version {
    /// Compares `content`, which is that of `slot` if it can be read, with its `entry` in a record.
    pub(super) fn of(slot: BlockNo, entry: Entry, content: Option<&[u8]>) -> Self {
        let plain = Self { slot: Place::plain(slot), entry, intact: false };
        let Some(content) = content else { return plain };
        if Entry::sum(content) == entry.sum {
            return Self { intact: true, ..plain };
        }
        let inverted = Place { at: slot, inverted: true };
        let mut block = content.to_vec();
        inverted.convert(&mut block);
        if !is_lookalike(&block) {
            return plain;
        }
        Self { slot: inverted, entry, intact: Entry::sum(&block) == entry.sum }
    }
}

pub struct Scan<'a> {
    disk: &'a Disk,
    pub(super) end: BlockNo,
    header: LogHeader,
    /// The number of the transaction after the committed ones.
    pub sequence: u64,
    /// Where that transaction would start.
    pub start: BlockNo,
    /// The committed copies of each block, oldest first.
    pub versions: HashMap<BlockNo, Vec<Version>>,
    /// Where records of committed transactions should be, and are not.
    pub lost_records: Vec<BlockNo>,
    /// The failed read that leaves it unknown whether one more transaction was committed.
    pub doubt: Option<Error>,
    /// The pages of tails that lie past the committed transactions.
    pages: Vec<(BlockNo, Heading)>,
}

/// What can be read of one transaction.
struct Transaction {
    /// Each block's home, and its copy.
    versions: Vec<(BlockNo, Version)>,
    /// Whether its last record was reached.
    complete: bool,
    /// The slot after the last one that its records list.
    end: BlockNo,
    unreadable: Option<Error>,
}

/// Where a transaction starts.
#[derive(PartialEq)]
struct Position {
    sequence: u64,
    slot: BlockNo,
}

/// Reads a slot, as part of a pass through the log that ends before `end`.
pub(super) fn read_slot(disk: &Disk, slot: BlockNo, end: BlockNo) -> Result<Buf<'_>> {
    let due = slot == LOG_START || slot.get().is_multiple_of(AHEAD / 2);
    let ahead = if due { AHEAD.min(end.get() - slot.get() - 1) } else { 0 };
    disk.read_slot(slot, ahead)
}

/// The record in `slot`, if its content, `block`, is one.
pub(super) fn as_record<'a>(disk: &Disk, slot: BlockNo, block: &'a [u8]) -> Option<&'a Record> {
    let record: &Record = layout::body(block);
    let possible = record.sequence < MAX_SEQUENCE
        && (1..=Record::CAPACITY).contains(&(record.count as usize))
        && Kind::LogRecord.label().is_on(block);
    (possible && layout::is_sealed(&disk.uuid, slot, block)).then_some(record)
}

impl<'a> Scan<'a> {
    pub fn of(disk: &'a Disk, header: LogHeader, end: BlockNo) -> Result<Self> {
        let mut scan = Self {
            disk,
            end,
            header,
            sequence: header.sequence,
            start: LOG_START,
            versions: HashMap::new(),
            lost_records: Vec::new(),
            doubt: None,
            pages: Vec::new(),
        };
        if header.in_use != 0 {
            while scan.advance()? {}
        }
        Ok(scan)
    }

    /// Each logged block's home, and its newest copy.
    pub fn newest(&self) -> impl Iterator<Item = (BlockNo, Version)> {
        self.versions.iter().filter_map(|(&home, all)| Some((home, *all.last()?)))
    }

    /// The blocks whose newest copy is damaged.
    pub fn damaged(&self) -> Vec<(BlockNo, Version)> {
        let mut damaged = Vec::from_iter(self.newest().filter(|(_, version)| !version.intact));
        damaged.sort_unstable_by_key(|(_, version)| version.slot.at);
        damaged
    }

    /// The first slot whose damage costs a committed change.
    pub fn first_damaged_slot(&self) -> Option<BlockNo> {
        let copies = self.damaged().into_iter().map(|(_, version)| version.slot.at);
        self.lost_records.iter().copied().chain(copies).min()
    }

    /// Whether the transaction after the committed ones has a tail.
    pub fn has_tail(&self) -> bool {
        self.pages_of(self.sequence).next().is_some()
    }

    /// The pages of the tail of transaction `sequence`, in order.
    pub(super) fn pages_of(&self, sequence: u64) -> impl Iterator<Item = (BlockNo, Heading)> {
        self.pages.iter().copied().filter(move |(_, heading)| heading.sequence == sequence)
    }

    /// Adds the copies of a committed transaction. The next one has number `sequence`, and begins at `start`.
    pub(super) fn take_in(
        &mut self,
        copies: Vec<(BlockNo, Version)>,
        sequence: u64,
        start: BlockNo,
    ) {
        self.sequence = sequence;
        self.start = start;
        for (home, version) in copies {
            self.versions.entry(home).or_default().push(version);
        }
    }

    /// Takes in the transaction at `start`, and returns whether it was committed.
    fn advance(&mut self) -> Result<bool> {
        let mut found = self.read_transaction()?;
        let mut next = Position { sequence: self.sequence + 1, slot: found.end };
        if !found.complete || found.versions.iter().any(|(_, version)| !version.intact) {
            let resumption = match self.find_follower(&mut found)? {
                Some(follower) => follower,
                // No record follows, but the header says how many transactions there were.
                None if self.sequence < self.header.committed_below => {
                    Position { sequence: self.header.committed_below, slot: found.end }
                }
                None => {
                    self.doubt = found.unreadable;
                    return Ok(false);
                }
            };
            // Either this transaction lacks a record, or whole transactions are missing after it.
            if !found.complete || resumption != next {
                self.lost_records.push(found.end);
            }
            next = resumption;
        }
        self.take_in(found.versions, next.sequence, next.slot);
        Ok(true)
    }

    /// Reads from `start` for as long as the records lead on.
    fn read_transaction(&self) -> Result<Transaction> {
        let mut found = Transaction {
            versions: Vec::new(),
            complete: false,
            end: self.start,
            unreadable: None,
        };
        while !found.complete && found.end < self.end {
            let mut slot = found.end;
            let buf = self.read(slot, &mut found.unreadable)?;
            let record = buf.and_then(|buf| as_record(self.disk, slot, &buf).cloned());
            let Some(record) = record.filter(|record| self.is_next(record, slot)) else { break };
            for &entry in &record.entries[..record.count as usize] {
                slot = slot.plus(1);
                if let Some(home) = self.home(entry.home) {
                    let buf = self.read(slot, &mut found.unreadable)?;
                    found.versions.push((home, Version::of(slot, entry, buf.as_deref())));
                }
            }
            found.complete = record.last != 0;
            found.end = slot.plus(1);
        }
        Ok(found)
    }

    /// Whether the record in `slot` belongs to the transaction that is being read, and makes sense.
    fn is_next(&self, record: &Record, slot: BlockNo) -> bool {
        let is_possible = |entry: &Entry| *entry == Entry::NONE || self.home(entry.home).is_some();
        record.sequence == self.sequence
            && slot.plus(record.count) < self.end
            && record.entries[..record.count as usize].iter().all(is_possible)
    }

    /// The block `number`, if a logged block can belong there.
    pub(super) fn home(&self, number: u32) -> Option<BlockNo> {
        let home = BlockNo::new(number)?;
        let on_device = u64::from(number) < self.disk.size() / BLOCK64;
        (on_device && (home == SUPERBLOCK || home >= self.end)).then_some(home)
    }

    /// Reads a slot. If the medium fails, the error is left in `unreadable` and the scan goes on.
    fn read(&self, slot: BlockNo, unreadable: &mut Option<Error>) -> Result<Option<Buf<'a>>> {
        match read_slot(self.disk, slot, self.end) {
            Ok(buf) => Ok(Some(buf)),
            Err(error) if error.damage().is_some() => {
                *unreadable = Some(error);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Finds the first record after those `found` that is of a later transaction. On the way it collects
    /// the pages of tails, which may be in any slot.
    fn find_follower(&mut self, found: &mut Transaction) -> Result<Option<Position>> {
        let (from, has_tail) = (found.end, self.header.has_tail());
        self.pages.clear();
        for slot in BlockNo::each(if has_tail { self.start } else { from }.get()..self.end.get()) {
            let mut unreadable = None;
            let Some(mut buf) = self.read(slot, &mut unreadable)? else {
                found.unreadable = found.unreadable.take().or(unreadable.filter(|_| has_tail));
                continue;
            };
            if has_tail && let Some(page) = Page::of(&buf) {
                self.pages.push((slot, page.heading));
            } else {
                buf.mark_old();
            }
            // Each transaction takes at least two slots.
            let most = u64::from(slot.get() - self.start.get()) / 2;
            if slot >= from
                && let Some(record) = as_record(self.disk, slot, &buf)
                && (self.sequence + 1..=self.sequence + most).contains(&record.sequence)
            {
                return Ok(Some(Position { sequence: record.sequence, slot }));
            }
            if slot == from && self.header.scrubbed == 0 && is_leftover(&buf, self.sequence) {
                break;
            }
        }
        Ok(None)
    }
}

/// Whether `block`, in the slot where transaction `sequence` should have a record, is old content.
///
/// A wiped record would be all zeros, and a spoilt one would still have its number. Anything else was
/// there before the log was last emptied, so the log ends here. A log that has not been scrubbed
/// needs this test, because a record that is found further on may be a lookalike.
fn is_leftover(block: &[u8], sequence: u64) -> bool {
    let is_numbered = layout::body::<Record>(block).sequence.wrapping_sub(sequence) <= 1;
    !is_numbered && block.iter().any(|&byte| byte != 0)
}
