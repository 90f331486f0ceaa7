//! What can be saved of a damaged table of checksums. Both fsck and a writer who meets one use this.

use super::Fs;
use super::sums::Entries;
use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::layout::{self, SUMS_PER_TABLE, Sum, Table};

impl Fs {
    /// The entries to put in place of a damaged table. Unless its only fault is one flipped bit, they are
    /// `LOST`, or `NONE` for blocks that have been wiped with it.
    pub(super) fn salvage_table(&self, &Entries { table, label, .. }: &Entries) -> Result<Table> {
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

        // An unfinished copy has zeros in place of both tables and data. Those must not get checksums.
        if remains.ends_with(&[Sum::NONE]) && self.is_followed_by_zeros(table, label.owner)? {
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

    /// Whether a stretch of zeros goes on from `table` to the end of its `group`. Sound data can be all
    /// zeros and bitmaps cannot, so the next group's bitmaps are the better evidence, if there are any.
    fn is_followed_by_zeros(&self, table: BlockNo, group: u32) -> Result<bool> {
        let sb = self.geometry();
        let blocks = if self.is_ready(group + 1) {
            vec![sb.group(group + 1)]
        } else {
            BlockNo::each(table.get() + 1..sb.data(group).end).collect()
        };
        for buf in self.disk().read_each(&blocks) {
            if !sift(buf)?.is_ok_and(|buf| is_zeros(&buf)) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn is_zeros(block: &[u8]) -> bool {
    block.iter().all(|&byte| byte == 0)
}
