//! What can be saved of a damaged table of checksums. Both fsck and a writer who meets one use this.
//!
//! If only the table is damaged, its checksums can be taken again from the data. But an unfinished copy
//! has a stretch of zeros in place of both tables and data, and those zeros must get no checksums.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Fs;
use super::sums::Entries;
use crate::cache::BlockNo;
use crate::disk::Disk;
use crate::error::{Result, sift};
use crate::layout::{self, BLOCK, BLOCK64, Kind, NO_LIMIT, SUMS_PER_TABLE, Sum, Superblock, Table};

/// What shows where an image has stretches of zeros.
pub(super) struct Evidence {
    /// How many groups had their bitmaps looked at. The last ones may turn out not to be ready.
    examined_groups: u32,
    /// The groups whose bitmaps were all zeros. Sound bitmaps never are, since they have a header.
    wiped_groups: BTreeSet<u32>,
    /// Blocks whose content has come from the log or from a repair, and may cover up zeros. It starts
    /// empty, and fsck adds each block that it replays or rewrites.
    pub restored: BTreeSet<BlockNo>,
}

impl Evidence {
    /// A logged block hides what its home holds. So fsck calls this before it opens the log. A writer
    /// cannot, and misses the wiped bitmaps that the log has a copy of.
    pub fn gather(disk: &Disk, sb: &Superblock) -> Result<Self> {
        let groups = if sb.has_checksums() { groups_to_examine(disk, sb) } else { 0 };
        let bitmaps = Vec::from_iter((0..groups).map(|group| sb.group(group)));
        let mut wiped_groups = BTreeSet::new();
        for (group, zeros) in (0..).zip(leading_zeros(disk, &bitmaps)) {
            if zeros? == BLOCK {
                wiped_groups.insert(group);
            }
        }
        Ok(Self { examined_groups: groups, wiped_groups, restored: BTreeSet::new() })
    }
}

/// Counts the groups that `sb` calls ready, and those after them that have bitmaps. The log may have
/// made those ready, and may have grown the image to hold them.
fn groups_to_examine(disk: &Disk, sb: &Superblock) -> u32 {
    let mut largest = *sb;
    largest.blocks = sb.blocks.max((disk.size().min(NO_LIMIT) / BLOCK64) as u32);
    let groups = largest.groups();
    // The label is enough, since a checkpoint that was cut off can leave bitmaps torn.
    let has_bitmaps = |group: u32| {
        disk.read_raw(sb.group(group)).is_ok_and(|buf| Kind::Group.of(group, 0).is_on(&buf))
    };
    (sb.ready_groups..groups).find(|&group| !has_bitmaps(group)).unwrap_or(groups)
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
            let blocks = first..data.end.min(first + SUMS_PER_TABLE);
            for block in self.wiped_blocks(blocks, evidence)? {
                sums[(block.get() - first) as usize] = Sum::NONE;
            }
        }
        Ok(sums)
    }

    /// Those of `blocks` that a stretch of zeros may have reached. They are the blocks of zeros, and any
    /// that follows one and starts with a zero, since the stretch may end within it. A restored block is
    /// never among them. The stretch may have run through its home, so the next block counts as following zeros.
    fn wiped_blocks(&self, blocks: Range<u32>, evidence: &Evidence) -> Result<Vec<BlockNo>> {
        let with_previous = Vec::from_iter(BlockNo::each(blocks.start - 1..blocks.end));
        let mut wiped = Vec::new();
        let mut follows_zeros = false;
        for (&block, zeros) in with_previous.iter().zip(leading_zeros(self.disk(), &with_previous))
        {
            let zeros = zeros?;
            let is_reached = zeros == BLOCK || (follows_zeros && zeros > 0);
            let is_restored = evidence.restored.contains(&block);
            if is_reached && !is_restored && blocks.contains(&block.get()) {
                wiped.push(block);
            }
            follows_zeros = zeros == BLOCK || is_restored;
        }
        Ok(wiped)
    }

    /// Whether a damaged table is taken to lie in a stretch of zeros. It is if the bitmaps before or after
    /// it have been wiped, or if only zeros follow it in the last ready group.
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
        if self.is_ready(group + 1) && group + 1 < evidence.examined_groups {
            return Ok(evidence.wiped_groups.contains(&(group + 1)));
        }

        // No examined bitmaps follow, so the zeros must cover the table's end and all the rest of the group.
        if !remains.last().is_some_and(|sum| sum.may_be_cut_off()) {
            return Ok(false);
        }
        let rest = BlockNo::each(entries.table.get() + 1..self.geometry().data(group).end);
        let rest = Vec::from_iter(rest.filter(|block| !evidence.restored.contains(block)));
        for zeros in leading_zeros(self.disk(), &rest) {
            if zeros? < BLOCK {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Counts the zero bytes that each of `blocks` starts with. A block that cannot be read has none.
fn leading_zeros(disk: &Disk, blocks: &[BlockNo]) -> impl Iterator<Item = Result<usize>> {
    let count = |block: &[u8]| block.iter().take_while(|&&byte| byte == 0).count();
    disk.read_each(blocks).map(move |buf| Ok(sift(buf)?.map_or(0, |buf| count(&buf))))
}
