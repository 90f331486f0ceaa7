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
use crate::layout::{self, SUMS_PER_TABLE, Sum, Superblock, Table};

/// What shows where an image has stretches of zeros.
pub(super) struct Evidence {
    /// How many groups had their bitmaps looked at. The log may make more groups ready, but the homes of
    /// their bitmaps need never have been written, so zeros there are no sign of damage.
    examined_groups: u32,
    /// The groups whose bitmaps were all zeros. Sound bitmaps never are, since they have a header.
    wiped_groups: BTreeSet<u32>,
    /// Blocks that have got their content from the log or from a repair, and so show nothing.
    pub restored: BTreeSet<BlockNo>,
}

impl Evidence {
    /// A logged block hides what its home holds. So fsck calls this before it opens the log. A writer
    /// cannot, and misses the wiped bitmaps that the log has a copy of.
    pub fn gather(disk: &Disk, sb: &Superblock) -> Result<Self> {
        let groups = if sb.has_checksums() { sb.ready_groups } else { 0 };
        let bitmaps = Vec::from_iter((0..groups).map(|group| sb.group(group)));
        let mut wiped_groups = BTreeSet::new();
        for (group, is_zeros) in (0..).zip(which_are_zeros(disk, &bitmaps)) {
            if is_zeros? {
                wiped_groups.insert(group);
            }
        }
        Ok(Self { examined_groups: groups, wiped_groups, restored: BTreeSet::new() })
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
        if evidence.wiped_groups.contains(&group) {
            return Ok(true);
        }
        if group + 1 < evidence.examined_groups {
            return Ok(evidence.wiped_groups.contains(&(group + 1)));
        }

        // No examined bitmaps follow, so the zeros must cover the table's end and all the rest of the group.
        if !remains.last().is_some_and(|sum| sum.may_be_cut_off()) {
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
}

/// Says for each of `blocks` whether it can be read, and is all zeros.
fn which_are_zeros(disk: &Disk, blocks: &[BlockNo]) -> impl Iterator<Item = Result<bool>> {
    let is_zeros = |block: &[u8]| block.iter().all(|&byte| byte == 0);
    disk.read_each(blocks).map(move |buf| Ok(sift(buf)?.is_ok_and(|buf| is_zeros(&buf))))
}
