//! Checking the bitmaps and the free counts. Until then, the stored bitmaps are evidence.

use super::Checker;
use crate::error::{Result, Sifted, sift};
use crate::layout::{self, Group, Kind};

impl Checker<'_> {
    /// A group's bitmaps as they are on disk.
    pub(super) fn stored_group(&self, group: u32) -> Result<Sifted<Group>> {
        sift(self.fs.read_group(group).map(|buf| layout::body::<Group>(&buf).clone()))
    }

    /// Makes the bitmaps and the free counts agree with what has been found.
    pub(super) fn check_bitmaps(&mut self) -> Result<()> {
        let sb = *self.op.sb();
        let mut free_blocks = sb.data_blocks();
        let mut free_inodes = sb.inodes();
        for (group, found) in (0..).zip(std::mem::take(&mut self.groups)) {
            free_blocks -= found.blocks.count();
            free_inodes -= found.inodes.count();
            let block = sb.group(group);
            let fault = match self.stored_group(group)? {
                Ok(stored) if stored == found => continue,
                Ok(_) => format!("block {block}: the bitmaps of group {group} are wrong"),
                Err(fault) => fault,
            };
            self.report(fault, "rebuilt");
            self.rewrite(block, Kind::Group.of(group, 0), &found)?;
        }
        if sb.free_blocks != free_blocks || sb.free_inodes != free_inodes {
            let fault = format!(
                "{} blocks and {} inodes are counted as free, but {free_blocks} and {free_inodes} are",
                sb.free_blocks, sb.free_inodes
            );
            self.report(fault, "corrected");
            self.op.step(|step| {
                step.sb_mut().free_blocks = free_blocks;
                step.sb_mut().free_inodes = free_inodes;
                Ok(())
            })?;
        }
        Ok(())
    }
}
