//! Building a filesystem whose file data goes to a packer, and never to the device.
//!
//! The packer chooses the data's blocks, from stretches that are set aside for it. So no block that holds
//! an address lies among them. The filesystem starts as large as it may get, and is cut to fit at the end.

use std::ops::Range;

use nix::errno::Errno;

use super::bmap::FileRun;
use crate::cache::BlockNo;
use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::layout::{self, BLOCK, BLOCK64, Bit, Group, Ino, MIB_BLOCKS};

/// So many blocks of the first group stay for metadata. If it needs more, it takes a group of its own.
const METADATA_ROOM: u32 = 16 * MIB_BLOCKS;

impl Fs {
    /// Sets the blocks of one more group aside, and returns them. Call it first before any block is used.
    pub fn set_aside(&self) -> Result<Range<u32>> {
        self.begin()?.step(|step| {
            let last = step.sb().ready_groups - 1;
            let is_used = step.taken(last)?.find(0..Group::MAX_BLOCKS, Bit::Set).is_some();
            ensure(!is_used || step.open_group()?, Errno::EFBIG)?;
            let group = step.sb().ready_groups - 1;
            let data = step.sb().data(group);
            let skip = if group == 0 { METADATA_ROOM } else { 0 };
            step.placement.set_aside.insert(group, skip..data.len() as u32);
            Ok(data.start + skip..data.end)
        })
    }

    /// Makes a file's hole at `offset` stand for `data`, which the caller keeps in the blocks from `first`
    /// on. It starts at a block's start, and ends at a block's end or at the file's.
    pub fn adopt(&self, ino: Ino, offset: u64, mut data: &[u8], mut first: BlockNo) -> Result<()> {
        let end = offset + data.len() as u64;
        let mut lbn = (offset / BLOCK64) as u32;
        let mut op = self.begin()?;
        while !data.is_empty() {
            let count = op.step_on(ino, |step, ip| {
                let hole = self.bmap(ip, lbn, data.len().div_ceil(BLOCK) as u32)?;
                step.need_blocks(hole.cost())?;
                let count = step.map_at(ip, hole, first)?;
                let part = &data[..data.len().min(count as usize * BLOCK)];
                step.sum_new_data(FileRun { ino, lbn, first, count }, part)?;
                ip.size = end;
                Ok(count)
            })?;
            data = data.get(count as usize * BLOCK..).unwrap_or_default();
            first = first.plus(count);
            lbn += count;
        }
        Ok(())
    }

    /// Ends the filesystem with the MiB of its last block in use. Only `close` may follow.
    pub fn cut_to_fit(&self) -> Result<()> {
        self.begin()?.step(|step| {
            let old = *step.sb();
            let data = old.data(old.ready_groups - 1);
            let bitmaps = self.read_group(old.ready_groups - 1)?;
            let in_use = &layout::body::<Group>(&bitmaps).blocks;
            let used = in_use.runs(0..data.len() as u32, Bit::Set).last().map_or(1, |run| run.end);
            drop(bitmaps);
            let blocks = (data.start + used).next_multiple_of(MIB_BLOCKS).min(old.blocks);
            let sb = step.sb_mut();
            sb.blocks = blocks;
            sb.free_blocks -= old.data_blocks() - sb.data_blocks();
            sb.free_inodes -= old.inodes() - sb.inodes();
            Ok(())
        })
    }
}
