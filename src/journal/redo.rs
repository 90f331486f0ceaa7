//! Redo: committing, from their [tails](super::tail), the transactions that a kill has cut off.
//!
//! It makes the delayed writes that were lost, and then writes the records. That leaves the tails and
//! all that they rely on as they are, so it can be cut off and run again.
//!
//! After a power cut any part of a tail, or of the data that it has placed, may be missing. So a tail
//! counts as far as it can be verified, and the rest is no damage.

use std::collections::BTreeMap;
use std::ops::Range;

use zerocopy::FromBytes;

use super::commit::write_records;
use super::scan::{Scan, Version};
use super::tail::{LONG_HELD, LONG_PLACED};
use super::{position_of, slot_of};
use crate::cache::{BlockNo, Place};
use crate::disk::Disk;
use crate::error::Result;
use crate::layout::tail::{Change, Heading, Note, Page};
use crate::layout::{self, BLOCK, Entry, Record, is_lookalike};

/// A transaction, as far as its tail has it.
struct Redone {
    heading: Heading,
    start: BlockNo,
    /// The slot after the last one that it uses.
    end: BlockNo,
    notes: u64,
    blocks: BTreeMap<BlockNo, Changed>,
    placed: usize,
}

/// What a tail says of one block.
enum Changed {
    Placed(Version),
    Held { at: BlockNo, is_metadata: bool, bytes: Vec<u8> },
}

/// Commits the tails that follow the transactions of `scan`, and adds them to it.
pub fn redo(disk: &Disk, scan: &mut Scan<'_>) -> Result<()> {
    let Some(mut first) = read_tail(disk, scan, scan.sequence, scan.start)? else { return Ok(()) };
    // The commit that was cut off may have left records, which must not come to count beside ours.
    let records = |slots: Range<BlockNo>| {
        BlockNo::each(slots.start.get()..slots.end.get()).step_by(Record::CAPACITY + 1)
    };
    let Some(second) = read_follower(disk, scan, &first)? else {
        // Nor must a tail pass for the follower of a transaction that has lost its end.
        let strays = scan.pages_of(scan.sequence + 1).map(|(slot, _)| slot);
        erase(disk, records(first.start..scan.end).chain(strays).collect())?;
        return first.commit(disk, scan, scan.end);
    };
    first.end = second.start;
    erase(disk, records(first.start..first.end).collect())?;
    first.commit(disk, scan, second.start)?;
    second.commit(disk, scan, scan.end)
}

/// Reads the tail that was written while `first` was being committed, if all of `first` has been read.
fn read_follower(disk: &Disk, scan: &Scan<'_>, first: &Redone) -> Result<Option<Redone>> {
    let sequence = first.heading.sequence + 1;
    let Some((_, heading)) = scan.pages_of(sequence).next() else { return Ok(None) };
    let fits = |&start: &BlockNo| {
        start >= first.end && position_of(first.start, start.get() - 1).is_some()
    };
    match BlockNo::new(heading.start).filter(fits) {
        Some(start) if heading.follows == first.notes => read_tail(disk, scan, sequence, start),
        _ => Ok(None),
    }
}

/// Reads the tail of transaction `sequence`, if it has a note that counts.
fn read_tail(
    disk: &Disk,
    scan: &Scan<'_>,
    sequence: u64,
    start: BlockNo,
) -> Result<Option<Redone>> {
    let Some((_, heading)) = scan.pages_of(sequence).next() else { return Ok(None) };
    let mut found =
        Redone { heading, start, end: start, notes: 0, blocks: BTreeMap::new(), placed: 0 };
    let mut stream = Vec::new();
    for (slot, heading) in scan.pages_of(sequence) {
        if heading.start != start.get() || position_of(start, slot.get()).is_none() {
            break;
        }
        found.end = found.end.max(slot.plus(1));
        stream.extend(layout::body::<Page>(&disk.read_raw(slot)?).stream);
        let mut rest = &stream[..];
        while let Ok((note, after)) = Note::read_from_prefix(rest)
            && let Some((changes, after)) = after.split_at_checked(note.len as usize)
        {
            let is_intact = note == Note::of(&disk.uuid, &heading, found.notes, changes);
            if !is_intact || !found.take_in(disk, scan, changes)? {
                return Ok((found.notes > 0).then_some(found));
            }
            rest = after;
        }
        stream.drain(..stream.len() - rest.len());
    }
    Ok((found.notes > 0).then_some(found))
}

/// Splits a note into its changes and their bytes, if it is well formed.
fn parse(mut note: &[u8]) -> Option<Vec<(Change, &[u8])>> {
    let mut changes = Vec::new();
    while !note.is_empty() {
        let (change, rest) = Change::read_from_prefix(note).ok()?;
        let len = match change.kind {
            Change::PLACED => 0,
            Change::DATA | Change::METADATA => change.value as usize,
            _ => return None,
        };
        let bytes;
        (bytes, note) = rest.split_at_checked(len)?;
        changes.push((usize::from(change.offset) + len <= BLOCK).then_some((change, bytes))?);
    }
    Some(changes)
}

/// Zeroes those of `slots` that hold a record or a page, durably.
fn erase(disk: &Disk, mut slots: Vec<BlockNo>) -> Result<()> {
    slots.retain(|&slot| disk.read_raw(slot).is_ok_and(|buf| is_lookalike(&buf)));
    for &slot in &slots {
        disk.blank_data(slot)?.bwrite()?;
    }
    if slots.is_empty() { Ok(()) } else { disk.barrier() }
}

impl Redone {
    /// The home and the place that `change` names, if this transaction can keep a block so.
    fn locate(&self, scan: &Scan<'_>, change: &Change) -> Option<(BlockNo, BlockNo)> {
        let (home, at) = (scan.home(change.home)?, BlockNo::new(change.at)?);
        let is_slot = at < scan.end && position_of(self.start, at.get()).is_some();
        (is_slot || (at == home && home > scan.end)).then_some((home, at))
    }

    /// Applies a note, unless it makes no sense or the data that it has placed is missing.
    fn take_in(&mut self, disk: &Disk, scan: &Scan<'_>, note: &[u8]) -> Result<bool> {
        let Some(changes) = parse(note) else { return Ok(false) };
        let located = changes.iter().map(|(change, _)| self.locate(scan, change));
        let Some(located) = located.collect::<Option<Vec<_>>>() else { return Ok(false) };
        let all = || changes.iter().zip(&located);
        let placed = || all().filter(|((change, _), _)| change.kind == Change::PLACED);

        // No writer comes near this, since it closes a long tail before its next step.
        self.placed += placed().count();
        let new = located.iter().filter(|(home, _)| !self.blocks.contains_key(home)).count();
        if self.placed.max(self.blocks.len() + new) > 4 * (LONG_HELD + LONG_PLACED) {
            return Ok(false);
        }
        let places = Vec::from_iter(placed().map(|(_, &(_, at))| at));
        let mut versions = Vec::new();
        for (((change, _), &(home, at)), buf) in placed().zip(disk.read_each(&places)) {
            let mut buf = buf?;
            buf.mark_old();
            let version =
                Version::of(at, Entry { home: change.home, sum: change.value }, Some(&buf));
            if !version.intact || (version.slot.inverted && at == home) {
                return Ok(false);
            }
            versions.push(version);
        }

        let mut versions = versions.into_iter();
        for ((change, bytes), &(home, at)) in all() {
            let changed = match versions.as_slice().first() {
                Some(&version) if change.kind == Change::PLACED => {
                    versions.next();
                    Changed::Placed(version)
                }
                _ => self.patched(home, at, change, bytes),
            };
            self.blocks.insert(home, changed);
            if at != home {
                self.end = self.end.max(at.plus(1));
            }
        }
        self.notes += 1;
        Ok(true)
    }

    /// What the tail holds of `home` once it has these `new` bytes.
    fn patched(&mut self, home: BlockNo, at: BlockNo, change: &Change, new: &[u8]) -> Changed {
        let mut bytes = match self.blocks.remove(&home) {
            Some(Changed::Held { bytes, .. }) => bytes,
            _ => vec![0; BLOCK],
        };
        bytes[change.offset.into()..][..new.len()].copy_from_slice(new);
        Changed::Held { at, is_metadata: change.kind == Change::METADATA, bytes }
    }

    /// Writes its blocks. One whose home cannot be written gets a new slot before `limit`, so that the
    /// image can be mounted and its file deleted.
    fn write_blocks(&mut self, disk: &Disk, limit: BlockNo) -> Result<BTreeMap<BlockNo, Version>> {
        let mut written = BTreeMap::new();
        for (&home, changed) in &self.blocks {
            written.insert(home, changed.write(disk, home)?);
        }
        let Err(error) = disk.bflush_each(|_| true) else { return Ok(written) };
        for home in disk.failed_writes() {
            let slot = slot_of(self.start, self.len());
            match self.blocks.get_mut(&home) {
                Some(Changed::Held { at, .. }) if *at == home && slot < limit => *at = slot,
                _ => return Err(error),
            }
            disk.invalidate(home, 1);
            written.insert(home, self.blocks[&home].write(disk, home)?);
            self.end = slot.plus(1);
        }
        disk.bflush()?;
        Ok(written)
    }

    /// How many slots it has, besides those of its records.
    fn len(&self) -> usize {
        position_of(self.start, self.end.get() - 1).map_or(0, |last| last + 1)
    }

    /// Writes its blocks and then its records, as its own commit would have.
    fn commit(mut self, disk: &Disk, scan: &mut Scan<'_>, limit: BlockNo) -> Result<()> {
        let written = self.write_blocks(disk, limit)?;
        let mut entries = vec![Entry::NONE; self.len()];
        let mut versions = Vec::new();
        for (home, version) in written {
            if version.slot.at != home
                && let Some(position) = position_of(self.start, version.slot.at.get())
            {
                entries[position] = version.entry;
                versions.push((home, version));
            }
        }
        disk.barrier()?;
        write_records(disk, self.heading.sequence, self.start, &entries)?;
        disk.barrier()?;
        scan.take_in(versions, self.heading.sequence + 1, self.end);
        Ok(())
    }
}

impl Changed {
    /// Makes sure that the block is in its place, or is a delayed write to it.
    fn write(&self, disk: &Disk, home: BlockNo) -> Result<Version> {
        let (at, is_metadata, mut bytes) = match *self {
            Self::Placed(version) => return Ok(version),
            Self::Held { at, is_metadata, ref bytes } => (at, is_metadata, bytes.clone()),
        };
        if is_metadata {
            layout::seal(&disk.uuid, home, &mut bytes);
        }
        let entry = Entry { home: home.get(), sum: Entry::sum(&bytes) };
        let slot = Place { at, inverted: !is_metadata && at != home && is_lookalike(&bytes) };
        slot.convert(&mut bytes);
        let mut run = disk.blank_data(at)?;
        run[0].copy_from_slice(&bytes);
        run[0].mark_old();
        run.bdwrite();
        Ok(Version { slot, entry, intact: true })
    }
}
