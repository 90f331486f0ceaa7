//! Judging a log that has lost its header.
//!
//! Only the header says whether the records are live, or have been retired by a checkpoint. Retired
//! records stay in their slots, and a trim or damage may have cut off the later ones. Replaying the
//! rest would undo synced changes. So a log is replayed only on evidence that it is live.
//!
//! A checkpoint takes every block home. So if a home lacks a logged change, there has been no
//! checkpoint. The difficulty is to tell such a home from one that has a later change.

use std::cmp::Ordering;

use super::scan::{self, Scan};
use crate::cache::{BlockNo, Place};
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
    let mut header = LogHeader { sequence: 0, in_use: 1, scrubbed: 1, committed_below: 0 };
    for slot in BlockNo::each(LOG_START.get()..end.get()) {
        let Ok(buf) = sift(scan::read_slot(disk, slot, end))? else { continue };
        if let Some(record) = scan::as_record(disk, slot, &buf) {
            // A record that is not in the first slot follows at least one that is lost.
            header.sequence = record.sequence.saturating_sub(u64::from(slot != LOG_START));
            break;
        }
    }
    Ok(header)
}

/// A block's home, and the slot of its newest intact copy.
#[derive(Clone, Copy)]
struct Logged {
    home: BlockNo,
    slot: Place,
}

/// What the logged blocks of the i-list show about their homes.
#[derive(Default)]
struct InodeEvidence {
    /// Whether some inode at home has earlier times than its copy.
    older: bool,
    /// Whether some inode at home has later times than its copy.
    newer: bool,
    /// Whether some block at home equals its copy, which shows that a checkpoint has begun.
    installed: bool,
    /// Whether some block at home differs from its copy, or is damaged.
    differs: bool,
    /// Whether some inode is in use in its copy, and at home is free or has never been written.
    missing: bool,
    /// The highest generation of any of those inodes at home.
    last_generation: u32,
}

/// Compares the transactions in `scan` with the homes. `sb` is the superblock at home.
pub(super) fn judge(disk: &Disk, sb: &Superblock, scan: &Scan<'_>) -> Result<Standing> {
    let mut blocks = Vec::new();
    for (&home, versions) in &scan.versions {
        if let Some(newest) = versions.iter().rfind(|version| version.intact) {
            blocks.push(Logged { home, slot: newest.slot });
        }
    }
    let logged_sb = match blocks.iter().find(|block| block.home == SUPERBLOCK) {
        Some(block) => Some(*layout::body::<Superblock>(&disk.read_raw(block.slot.at)?)),
        None => None,
    };
    let counters = compare_counters(sb, &logged_sb.unwrap_or(*sb));
    let mut inodes = InodeEvidence::default();
    for &block in &blocks {
        inodes.add(disk, sb, block)?;
    }

    // Each new log starts in the first slot. Without that, these records may be from any earlier mount,
    // and since then the clock may have been set back, or the superblock restored from its backup.
    if blocks.is_empty() || scan.lost_records.contains(&LOG_START) {
        // A counter that is behind some inode's generation has been restored, and proves nothing.
        let is_counter_whole = sb.next_generation > inodes.last_generation;
        let has_new_files = counters == Ordering::Less && inodes.missing;
        let is_live = has_new_files && is_counter_whole && !inodes.newer;
        return Ok(if is_live { Standing::Live } else { Standing::Unknown });
    }

    // These are the latest records, and while they were written the counters only grew.
    match counters {
        Ordering::Less => return Ok(Standing::Live),
        Ordering::Greater => return Ok(Standing::Retired),
        Ordering::Equal => {}
    }
    if inodes.newer {
        // Times from before this log may have come from a clock that was ahead.
        let is_retired = inodes.installed && !inodes.older;
        return Ok(if is_retired { Standing::Retired } else { Standing::Unknown });
    }
    // If the counts at home are the logged ones, no later transaction can have freed an inode.
    if inodes.older || (inodes.missing && logged_sb == Some(*sb)) {
        return Ok(Standing::Live);
    }
    for &block in &blocks {
        if is_missed_at_home(disk, sb, block)? {
            // A later change to that block would have changed its inode. So a checkpoint was cut off.
            let is_live = inodes.installed && !inodes.differs && logged_sb.unwrap_or(*sb) == *sb;
            return Ok(if is_live { Standing::Live } else { Standing::Unknown });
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

impl InodeEvidence {
    /// Takes in a logged block, if it is one of an i-list.
    fn add(&mut self, disk: &Disk, sb: &Superblock, block: Logged) -> Result<()> {
        let inodes_at = |place| -> Result<Option<Inodes>> {
            let Ok(buf) = sift(disk.read_raw(place))? else { return Ok(None) };
            let is_sound = Label::read(Kind::Inodes, &buf).is_some()
                && layout::is_sealed(&sb.uuid, block.home, &buf);
            let is_unwritten = place == block.home && buf.iter().all(|&byte| byte == 0);
            Ok((is_sound || is_unwritten).then(|| *layout::body(&buf)))
        };
        if sb.locate_block(block.home.get()).is_some() {
            return Ok(());
        }
        let Some(logged) = inodes_at(block.slot.at)? else { return Ok(()) };
        let stored = inodes_at(block.home)?;
        if stored == Some(logged) {
            self.installed = true;
        } else {
            self.differs = true;
        }
        for (stored, logged) in stored.iter().flatten().zip(&logged) {
            self.last_generation = self.last_generation.max(stored.generation);
            self.missing |= stored.mode == 0 && logged.mode != 0;
            if stored.mode != 0 && logged.mode != 0 {
                // A read moves the access time forward. Every other change moves the change time.
                let age = (stored.ctime, stored.atime).cmp(&(logged.ctime, logged.atime));
                self.older |= age == Ordering::Less;
                self.newer |= age == Ordering::Greater;
            }
        }
        Ok(())
    }
}

/// Whether a logged block's home lacks its content, and should have it.
fn is_missed_at_home(disk: &Disk, sb: &Superblock, block: Logged) -> Result<bool> {
    // The superblock's counters are equal, and fsck rebuilds the rest of it and its backup.
    if block.home == SUPERBLOCK || block.home == sb.backup() {
        return Ok(false);
    }
    let mut logged = disk.read_raw(block.slot.at)?.to_vec();
    block.slot.convert(&mut logged);
    if sift(disk.read_raw(block.home))?.is_ok_and(|stored| *stored == logged) {
        return Ok(false);
    }
    // A checkpoint leaves out the blocks that have been freed.
    let Some((group, bit)) = sb.locate_block(block.home.get()) else { return Ok(true) };
    let bitmaps = sift(disk.read(sb.group(group), Kind::Group.of(group, 0)))?;
    Ok(!bitmaps.is_ok_and(|buf| !layout::body::<Group>(&buf).blocks.get(bit)))
}
