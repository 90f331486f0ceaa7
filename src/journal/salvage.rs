//! Saving what a damaged log holds. fsck does this when `recover` has refused the log.

use std::ops::Range;

use super::checkpoint::write_header;
use super::headerless::{self, Standing};
use super::lookalike::is_lookalike;
use super::recover::read_header;
use super::scan::{Scan, Version};
use super::{Leave, Log};
use crate::cache::{BlockNo, Place};
use crate::disk::Disk;
use crate::error::{Result, sift};
use crate::layout::{self, Entry, LOG_HEADER, LogHeader, Superblock};

/// The bytes of a metadata block that hold its label.
const LABEL: Range<usize> = 4..16;

/// What `salvage` did, and what it could not save.
#[derive(Default)]
pub struct Salvage {
    /// Whether the log was replayed, and not left out.
    pub replayed: bool,
    /// The blocks that it has taken home.
    pub installed: Vec<BlockNo>,
    /// Blocks that lack their newest content.
    pub outdated: Vec<BlockNo>,
    /// Slots from which transactions are missing.
    pub gaps: Vec<BlockNo>,
    /// Whether a last transaction may be missing.
    pub doubt: bool,
}

/// Takes home what can be read of the log, and empties it. `sb` is the superblock at home.
pub fn salvage(disk: &Disk, sb: &Superblock) -> Result<Salvage> {
    let end = sb.backup();
    mend_bit(disk, LOG_HEADER)?;
    let stored = sift(read_header(disk))?;
    let header = match stored {
        Ok(header) => header,
        Err(_) => headerless::guess_header(disk, end)?,
    };
    let mut scan = scan_and_mend_records(disk, header, end)?;
    let mut lost = Salvage {
        replayed: true,
        installed: Vec::new(),
        outdated: mend_copies(disk, &mut scan)?,
        gaps: scan.lost_records.clone(),
        doubt: scan.doubt.is_some(),
    };
    if stored.is_err() {
        let standing = headerless::judge(disk, sb, &scan)?;
        if standing == Standing::Live {
            // The checkpoint destroys the evidence, so a run that is cut off there needs the header.
            write_header(disk, header)?;
            disk.barrier()?;
        } else {
            lost = Salvage { doubt: standing == Standing::Unknown, ..Salvage::default() };
            scan.versions.clear();
        }
    }
    // No older copy of a table will do, because its checksums would not be those of the data.
    for &table in lost.outdated.iter().filter(|&&block| sb.is_table(block)) {
        scan.versions.remove(&table);
        erase_label(disk, table)?;
    }
    // The erasures must be durable before the log is emptied, since nothing else then shows which
    // tables are outdated.
    disk.barrier()?;
    let mut log = Log::new(header, &scan, end);
    // Damage may have left anything in the slots.
    log.scrubbed = false;
    lost.installed.extend(log.blocks());
    let journal = log.open(disk.clone());
    log.checkpoint(&journal, Leave::Clean)?;
    Ok(lost)
}

/// Spoils an outdated table of checksums, so that it is rebuilt like any damaged one, even if this
/// run is cut off. Its entries stay, because they show whether a stretch of zeros has reached it.
fn erase_label(disk: &Disk, table: BlockNo) -> Result<()> {
    disk.mend(table, |block| {
        block[LABEL].fill(0);
        true
    })?;
    Ok(())
}

/// Repairs the header or a record, if its only fault is one flipped bit.
fn mend_bit(disk: &Disk, at: BlockNo) -> Result<bool> {
    disk.mend(at, |block| layout::mend_bit(&disk.uuid, at, block))
}

/// Scans the log, and does so again for as long as records can be repaired.
fn scan_and_mend_records(disk: &Disk, header: LogHeader, end: BlockNo) -> Result<Scan<'_>> {
    loop {
        let scan = Scan::of(disk, header, end)?;
        let mut mended = false;
        for &slot in &scan.lost_records {
            mended |= mend_bit(disk, slot)?;
        }
        if !mended {
            return Ok(scan);
        }
    }
}

/// Repairs or replaces the damaged copies that are their blocks' newest. Returns the blocks for which
/// that fails. In `scan`, the best copy that each of those has left becomes its newest.
fn mend_copies(disk: &Disk, scan: &mut Scan<'_>) -> Result<Vec<BlockNo>> {
    let mut outdated = Vec::new();
    for (home, newest) in scan.damaged() {
        let versions = scan.versions.entry(home).or_default();
        let intact_copy = if is_installed(disk, home, newest)? {
            // The home stands in for the slot, and the checkpoint copies it onto itself.
            Some(Place::plain(home))
        } else {
            mend_copy(disk, newest)?
        };
        if let Some(slot) = intact_copy {
            versions.push(Version { slot, intact: true, ..newest });
            continue;
        }
        outdated.push(home);
        if !is_worth_keeping(disk, home, newest, versions)? {
            versions.retain(|version| version.intact);
        }
    }
    Ok(outdated)
}

/// Whether `home` holds what `copy` should hold. It may if a checkpoint was cut off.
fn is_installed(disk: &Disk, home: BlockNo, copy: Version) -> Result<bool> {
    Ok(sift(disk.read_raw(home))?.is_ok_and(|buf| Entry::sum(&buf) == copy.entry.sum))
}

/// Repairs a copy whose only fault is one flipped bit, and says how it is kept in its slot. The flipped
/// bit may have hidden that it is inverted, so both forms are tried.
fn mend_copy(disk: &Disk, copy: Version) -> Result<Option<Place>> {
    for inverted in [false, true] {
        let slot = Place { at: copy.slot.at, inverted };
        let mend_bit = |block: &mut [u8]| {
            let mut content = block.to_vec();
            slot.convert(&mut content);
            let mended = copy.entry.mend_bit(&mut content) && (!inverted || is_lookalike(&content));
            if mended {
                slot.convert(&mut content);
                block.copy_from_slice(&content);
            }
            mended
        };
        if disk.mend(slot.at, mend_bit)? {
            return Ok(Some(slot));
        }
    }
    Ok(None)
}

/// Whether a damaged copy is worth more than the last intact one. It is, unless it has lost its
/// label too: fsck keeps what is plausible of metadata, and file data has no better source.
fn is_worth_keeping(disk: &Disk, home: BlockNo, damaged: Version, all: &[Version]) -> Result<bool> {
    let read_label = disk.read_raw(damaged.slot.at).map(|buf| buf[LABEL].to_vec());
    let Ok(label) = sift(read_label)? else { return Ok(false) };
    let older = all.iter().rfind(|version| version.intact).map_or(home, |version| version.slot.at);
    let Ok(older) = sift(disk.read_raw(older))? else { return Ok(true) };
    let was_metadata = layout::is_sealed(&disk.uuid, home, &older);
    Ok(!was_metadata || older[LABEL] == label)
}
