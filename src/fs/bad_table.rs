//! What can be saved of a damaged table of checksums. Both fsck and a writer who meets one use this.

use std::ops::Range;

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
        if let Ok(mut buf) = sift(disk.read_raw(table))? {
            let is_mended = layout::mend_bit(&disk.uuid, table, &mut buf) && label.is_on(&buf);
            let sums = *layout::body(&buf);
            buf.reject();
            if is_mended {
                return Ok(sums);
            }
        }

        // An unfinished copy has a long stretch of zeros. If one runs from the table into the data, then
        // nothing shows that the zeros there were ever a file's, so they must not get checksums.
        let mut sums = [Sum::LOST; SUMS_PER_TABLE as usize];
        let data = self.geometry().data(label.owner);
        if self.leading_zeros(table.get()..data.start + 1)? > data.start - table.get() {
            let first = data.start + label.index * SUMS_PER_TABLE;
            let wiped = self.leading_zeros(first..data.end.min(first + SUMS_PER_TABLE))?;
            sums[..wiped as usize].fill(Sum::NONE);
        }
        Ok(sums)
    }

    /// How many of `blocks`, from the first on, hold only zeros.
    fn leading_zeros(&self, blocks: Range<u32>) -> Result<u32> {
        let blocks = Vec::from_iter(blocks.filter_map(BlockNo::new));
        let mut count = 0;
        for buf in self.disk().read_each(&blocks) {
            if !sift(buf)?.is_ok_and(|buf| buf.iter().all(|&byte| byte == 0)) {
                break;
            }
            count += 1;
        }
        Ok(count)
    }
}
