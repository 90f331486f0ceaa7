//! Judging a log that has lost its header.
//!
//! Only the header says whether the records are live, or have been retired by a checkpoint. Retired
//! records stay in their slots, and a trim or damage may have cut off the later ones. Replaying the
//! rest would undo synced changes. So a log is replayed only on evidence that it is live: a
//! checkpoint takes every block home, so a home that is older than its logged copy rules one out.

use std::cmp::Ordering;

use super::scan::{self, Scan};
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::{Result, sift};
use crate::layout::{
    self, Group, Inodes, Kind, LOG_START, Label, LogHeader, SUPERBLOCK, Superblock,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Live,
    Retired,
    Unknown,
}

/// The header that goes with the first record that is left in the log.
pub(super) fn guess_header(disk: &Disk, end: BlockNo) -> Result<LogHeader> {
    let mut header = LogHeader { sequence: 0, in_use: 1, scrubbed: 1 };
    for slot in scan::each_slot(LOG_START..end) {
        let Ok(buf) = sift(scan::read_slot(disk, slot, end))? else { continue };
        if let Some(record) = scan::as_record(disk, slot, &buf) {
            // A record that is not in the first slot follows at least one that is lost.
            header.sequence = record.sequence.saturating_sub(u64::from(slot != LOG_START));
            break;
        }
    }
    Ok(header)
}

/// Compares the transactions in `scan` with the homes. `sb` is the superblock at home.
pub(super) fn judge(disk: &Disk, sb: &Superblock, scan: &Scan<'_>) -> Result<Standing> {
    let mut copies = Vec::new();
    for (&home, versions) in &scan.versions {
        if let Some(newest) = versions.iter().rfind(|version| version.intact) {
            copies.push((home, newest.slot));
        }
    }
    if copies.is_empty() {
        return Ok(Standing::Unknown);
    }

    // The superblock's counters only grow, so they are proof.
    if let Some(&(_, slot)) = copies.iter().find(|&&(home, _)| home == SUPERBLOCK) {
        match compare_counters(sb, layout::body(&disk.read_raw(slot)?)) {
            Ordering::Less => return Ok(Standing::Live),
            Ordering::Greater => return Ok(Standing::Retired),
            Ordering::Equal => {}
        }
    }

    // The inodes' times depend on the clock, so they count only if none contradicts another.
    let mut ages = Vec::new();
    for &(home, slot) in &copies {
        ages.extend(compare_inodes(disk, sb, home, slot)?);
    }
    match (ages.contains(&Ordering::Less), ages.contains(&Ordering::Greater)) {
        (true, false) => return Ok(Standing::Live),
        (false, true) => return Ok(Standing::Retired),
        (true, true) => return Ok(Standing::Unknown),
        (false, false) => {}
    }

    for &(home, slot) in &copies {
        if !is_needless(disk, sb, home, slot)? {
            return Ok(Standing::Unknown);
        }
    }
    Ok(Standing::Retired)
}

/// Whether the superblock at `home` is older or newer than a `logged` one.
fn compare_counters(home: &Superblock, logged: &Superblock) -> Ordering {
    let size = |sb: &Superblock| (sb.blocks, sb.ready_groups);
    let files_made = match home.next_generation {
        // It has been restored from the backup, which does not count files.
        0 => Ordering::Equal,
        next => (next.wrapping_sub(logged.next_generation) as i32).cmp(&0),
    };
    size(home).cmp(&size(logged)).then(files_made)
}

/// If `home` is a sound block of an i-list, says for each inode that is in use both there and in
/// `slot` whether the one at home is older or newer.
fn compare_inodes(
    disk: &Disk,
    sb: &Superblock,
    home: BlockNo,
    slot: BlockNo,
) -> Result<Vec<Ordering>> {
    let inodes_at = |place| -> Result<Option<Inodes>> {
        let Ok(buf) = sift(disk.read_raw(place))? else { return Ok(None) };
        let is_sound =
            Label::read(Kind::Inodes, &buf).is_some() && layout::is_sealed(&sb.uuid, home, &buf);
        Ok(is_sound.then(|| *layout::body(&buf)))
    };
    let mut ages = Vec::new();
    if sb.locate_block(home.get()).is_none()
        && let Some(logged) = inodes_at(slot)?
        && let Some(stored) = inodes_at(home)?
    {
        for (stored, logged) in stored.iter().zip(&logged) {
            if stored.mode != 0 && logged.mode != 0 {
                // A read moves the access time forward. Every other change moves the change time.
                ages.push((stored.ctime, stored.atime).cmp(&(logged.ctime, logged.atime)));
            }
        }
    }
    Ok(ages)
}

/// Whether nothing is lost if the copy in `slot` is not taken `home`.
fn is_needless(disk: &Disk, sb: &Superblock, home: BlockNo, slot: BlockNo) -> Result<bool> {
    // The superblock's counters are equal, and fsck rebuilds the rest of it and its backup.
    if home == SUPERBLOCK || home == sb.backup() {
        return Ok(true);
    }
    let logged = disk.read_raw(slot)?.to_vec();
    if sift(disk.read_raw(home))?.is_ok_and(|stored| *stored == logged) {
        return Ok(true);
    }
    // A checkpoint leaves out the blocks that have been freed.
    let Some((group, bit)) = sb.locate_block(home.get()) else { return Ok(false) };
    let bitmaps = sift(disk.read(sb.group(group), Kind::Group.of(group, 0)))?;
    Ok(bitmaps.is_ok_and(|buf| !layout::body::<Group>(&buf).blocks.get(bit)))
}
