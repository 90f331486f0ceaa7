//! Saving what a damaged log holds. fsck does this when `recover` has refused the log.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Finding;
use crate::cache::{BlockNo, Place};
use crate::disk::Disk;
use crate::error::{Result, sift};
use crate::journal::{self, Scan, Version, read_header};
use crate::layout::{self, BLOCK, Entry, LOG_HEADER, LogHeader, is_lookalike};

/// The bytes of a metadata block that hold its checksum, and those that hold its label.
const SEAL: Range<usize> = 0..4;
const LABEL: Range<usize> = 4..16;
const LEFT_OUT: &str =
    "unless the image was unmounted cleanly, the changes in its log are lost, even synced ones";

/// Takes home what can be read of the log that ends before `end`, and empties it. It reports the log's
/// `fault` and what that has cost, and returns the blocks that lack their newest content.
pub fn salvage(
    disk: &Disk,
    end: BlockNo,
    fault: String,
    findings: &mut Vec<Finding>,
) -> Result<BTreeSet<BlockNo>> {
    mend_bit(disk, LOG_HEADER)?;
    let stored = sift(read_header(disk))?.ok();
    // Only the header says whether the records are live, so without it they are left out.
    let empty = LogHeader { sequence: 1, ..LogHeader::default() };
    let header = stored.unwrap_or(empty);
    let mut scan = scan_and_mend_records(disk, header, end)?;
    if sift(journal::redo(disk, &mut scan))?.is_err() {
        findings.push(Finding::Doubt("changes that were not synced may be missing".into()));
    }
    let outdated = mend_copies(disk, &mut scan, end)?;
    journal::install(disk, header, &scan, end)?;

    if stored.is_some() {
        findings.push(Finding::Fault(fault, "replayed as far as it can be read"));
    } else {
        findings.push(Finding::Fault(fault, "rebuilt, with an empty log"));
        findings.push(Finding::Doubt(LEFT_OUT.into()));
    }
    for slot in &scan.lost_records {
        findings.push(Finding::Loss(format!("the changes that were logged at block {slot}")));
    }
    for block in &outdated {
        findings.push(Finding::Loss(format!("the last changes to block {block}")));
    }
    if scan.doubt.is_some() {
        findings.push(Finding::Doubt("the latest changes may be missing".into()));
    }
    Ok(outdated.into_iter().collect())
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

/// Repairs the damaged copies that are their blocks' newest. Returns the blocks for which that fails.
fn mend_copies(disk: &Disk, scan: &mut Scan<'_>, backup: BlockNo) -> Result<Vec<BlockNo>> {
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
        if home == backup {
            // The superblock may need it, and an older one is better than none.
            versions.retain(|version| version.intact);
        } else {
            let older = versions.iter().rfind(|version| version.intact);
            keep_remains(disk, home, newest.slot.at, older.map_or(home, |older| older.slot.at))?;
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

/// Leaves in `slot` the best that is left of `home`: the damaged copy, or the `older` one if that is
/// metadata and this has lost even its label. Neither passes its checksum, so neither is trusted.
fn keep_remains(disk: &Disk, home: BlockNo, slot: BlockNo, older: BlockNo) -> Result<()> {
    let read =
        |at| sift(disk.read_raw(at)).map(|buf| buf.map_or(vec![0; BLOCK], |buf| buf.to_vec()));
    let mut remains = read(slot)?;
    let older = read(older)?;
    if layout::is_sealed(&disk.uuid, home, &older) && older[LABEL] != remains[LABEL] {
        remains = older;
    }
    if layout::is_sealed(&disk.uuid, home, &remains) {
        remains[SEAL].iter_mut().for_each(|byte| *byte = !*byte);
    }
    let mut run = disk.blank_data(slot)?;
    run[0].copy_from_slice(&remains);
    run.bdwrite();
    disk.bflush()
}
