//! What can be saved of a damaged table of checksums. Both fsck and a writer who meets one use this.

use std::collections::BTreeSet;

use super::Fs;
use super::sums::Entries;
use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::layout::{self, BLOCK, SUMS_PER_TABLE, Sum, Table};

impl Fs {
    /// The entries to put in place of a damaged table. Unless its only fault is one flipped bit, they are
    /// `LOST`, or `NONE` for blocks that have been wiped with it. The `restored` blocks have come from the
    /// log or from a repair, so they do not show what has happened to their places on the disk.
    pub(super) fn salvage_table(
        &self,
        &Entries { table, label, .. }: &Entries,
        restored: &BTreeSet<BlockNo>,
    ) -> Result<Table> {
        let disk = self.disk();
        let mut sums = [Sum::LOST; SUMS_PER_TABLE as usize];
        let Ok(mut buf) = sift(disk.read_raw(table))? else { return Ok(sums) };
        let is_mended = layout::mend_bit(&disk.uuid, table, &mut buf) && label.is_on(&buf);
        let remains: Table = *layout::body(&buf);
        let ends_in_zeros = is_zeros(&buf[BLOCK - size_of::<Sum>()..]);
        buf.reject();
        drop(buf);
        if is_mended {
            return Ok(remains);
        }

        // An unfinished copy has zeros in place of both tables and data. Those must not get checksums.
        if ends_in_zeros && self.is_among_zeros(table, label.owner, restored)? {
            let data = self.geometry().data(label.owner);
            let first = data.start + label.index * SUMS_PER_TABLE;
            let blocks = Vec::from_iter(BlockNo::each(first..data.end.min(first + SUMS_PER_TABLE)));
            for (sum, buf) in sums.iter_mut().zip(disk.read_each(&blocks)) {
                if sift(buf)?.is_ok_and(|buf| is_zeros(&buf)) {
                    *sum = Sum::NONE;
                }
            }
        }
        Ok(sums)
    }

    /// Whether the zeros in `table` are part of a stretch that reaches beyond its `group`'s tables.
    fn is_among_zeros(
        &self,
        table: BlockNo,
        group: u32,
        restored: &BTreeSet<BlockNo>,
    ) -> Result<bool> {
        // Sound data can be all zeros and bitmaps cannot, so those on either side are the best evidence.
        let sb = self.geometry();
        if self.are_zeros(&[sb.group(group)])? {
            return Ok(true);
        }
        let next_bitmaps = sb.group(group + 1);
        if self.is_ready(group + 1) && !restored.contains(&next_bitmaps) {
            return self.are_zeros(&[next_bitmaps]);
        }
        let rest_of_group = BlockNo::each(table.get() + 1..sb.data(group).end);
        self.are_zeros(&Vec::from_iter(rest_of_group.filter(|block| !restored.contains(block))))
    }

    fn are_zeros(&self, blocks: &[BlockNo]) -> Result<bool> {
        for buf in self.disk().read_each(blocks) {
            if !sift(buf)?.is_ok_and(|buf| is_zeros(&buf)) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
