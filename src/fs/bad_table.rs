//! What can be saved of a damaged table of checksums. Both fsck and a writer who meets one use this.
//!
//! If only the table is damaged, its checksums can be taken again from the data. But an unfinished copy
//! has a stretch of zeros in place of both tables and data, and those zeros must get no checksums.

use std::collections::BTreeSet;

use super::Fs;
use super::sums::Entries;
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::{Result, sift};
use crate::layout::{self, Bit, Group, SUMS_PER_TABLE, Sum, Superblock, Table};

/// What shows where an image has stretches of zeros.
pub(super) struct Evidence {
    /// For each ready group, whether its bitmaps were all zeros. Sound data can be, and bitmaps cannot.
    has_wiped_bitmaps: Vec<bool>,
    /// Blocks that have got their content from the log or from a repair, and so show nothing.
    pub restored: BTreeSet<BlockNo>,
}

impl Evidence {
    /// The log hides what the blocks' homes hold, so this is best done before the log is opened.
    pub fn gather(disk: &Disk, sb: &Superblock) -> Result<Self> {
        let groups = if sb.has_checksums() { sb.ready_groups } else { 0 };
        let bitmaps = Vec::from_iter((0..groups).map(|group| sb.group(group)));
        let has_wiped_bitmaps = which_are_zeros(disk, &bitmaps).collect::<Result<_>>()?;
        Ok(Self { has_wiped_bitmaps, restored: BTreeSet::new() })
    }
}

impl Fs {
    /// The entries to put in place of a damaged table. Unless its only fault is one flipped bit, they are
    /// `LOST`, or `NONE` for blocks that have been wiped with it.
    pub(super) fn salvage_table(&self, entries: &Entries, evidence: &Evidence) -> Result<Table> {
        let &Entries { table, label, .. } = entries;
        let disk = self.disk();
        let mut sums = [Sum::LOST; SUMS_PER_TABLE as usize];
        let Ok(mut buf) = sift(disk.read_raw(table))? else { return Ok(sums) };
        let is_mended = layout::mend_bit(&disk.uuid, table, &mut buf) && label.is_on(&buf);
        let remains: Table = *layout::body(&buf);
        buf.reject();
        drop(buf);
        if is_mended {
            return Ok(remains);
        }

        if self.is_in_stretch_of_zeros(entries, &remains, evidence)? {
            let data = self.geometry().data(label.owner);
            let first = data.start + label.index * SUMS_PER_TABLE;
            let blocks = Vec::from_iter(BlockNo::each(first..data.end.min(first + SUMS_PER_TABLE)));
            for (sum, is_zeros) in sums.iter_mut().zip(which_are_zeros(disk, &blocks)) {
                if is_zeros? {
                    *sum = Sum::NONE;
                }
            }
        }
        Ok(sums)
    }

    /// Whether a damaged table lies in a stretch of zeros that reaches the bitmaps before it, those after
    /// it, or the end of the last ready group.
    fn is_in_stretch_of_zeros(
        &self,
        entries: &Entries,
        remains: &Table,
        evidence: &Evidence,
    ) -> Result<bool> {
        let group = entries.label.owner;
        let is_wiped = |group: u32| evidence.has_wiped_bitmaps.get(group as usize).copied();
        if is_wiped(group) == Some(true) {
            return Ok(true);
        }
        if let Some(is_next_wiped) = is_wiped(group + 1) {
            return Ok(is_next_wiped);
        }

        // No bitmaps follow, so the zeros must start within the table and fill the rest of the group.
        if self.has_last_entry(entries, remains)? {
            return Ok(false);
        }
        let rest = BlockNo::each(entries.table.get() + 1..self.geometry().data(group).end);
        let rest = Vec::from_iter(rest.filter(|block| !evidence.restored.contains(block)));
        for is_zeros in which_are_zeros(self.disk(), &rest) {
            if !is_zeros? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the `remains` of a table still have an entry for the last of its blocks that is in use.
    fn has_last_entry(&self, entries: &Entries, remains: &Table) -> Result<bool> {
        let Ok(bitmaps) = sift(self.read_group(entries.label.owner))? else { return Ok(false) };
        let first = entries.label.index * SUMS_PER_TABLE;
        let bits = first..Group::MAX_BLOCKS.min(first + SUMS_PER_TABLE);
        let last_run = layout::body::<Group>(&bitmaps).blocks.runs(bits, Bit::Set).last();
        Ok(last_run.is_some_and(|run| remains[(run.end - 1 - first) as usize] != Sum::NONE))
    }
}

/// Says for each of `blocks` whether it can be read, and is all zeros.
fn which_are_zeros(disk: &Disk, blocks: &[BlockNo]) -> impl Iterator<Item = Result<bool>> {
    let is_zeros = |block: &[u8]| block.iter().all(|&byte| byte == 0);
    disk.read_each(blocks).map(move |buf| Ok(sift(buf)?.is_ok_and(|buf| is_zeros(&buf))))
}
