//! Allocating inodes, and opening new groups.
//!
//! The lowest free number is taken, which keeps the written part of the i-list short and puts
//! files made together in the same blocks.

use std::sync::atomic::Ordering::Relaxed;

use super::groups::IlistPlace;
use crate::error::{Error, Result};
use crate::fs::txn::{Lack, Step};
use crate::layout::{self, Bit, Dinode, Group, INODES_PER_BLOCK, Ino, Inodes, Kind, SUPERBLOCK};

impl Step<'_> {
    /// Makes the next group ready, and returns whether there was one.
    pub fn open_group(&mut self) -> Result<bool> {
        let fs = self.fs;
        let group = self.sb().ready_groups;
        if group == self.sb().groups() {
            return Ok(false);
        }
        self.back_group(group)?;
        let buf = fs.disk().blank(self.sb().group(group), Kind::Group.of(group, 0))?;
        self.on_its_own(|step| {
            step.write(buf);
            step.sb_mut().ready_groups = group + 1;
        });
        fs.ready_groups.store(group + 1, Relaxed);
        Ok(true)
    }

    /// Stores `dinode` in a free inode. This can refuse the step, so it must be its first change.
    pub fn ialloc(&mut self, dinode: Dinode) -> Result<Ino> {
        self.assert_unchanged();
        if self.sb().free_inodes == 0 {
            return Err(self.again_with(Lack::Inodes));
        }
        let mut damage = None;
        while self.inode_group < self.sb().ready_groups || self.open_group()? {
            match self.find_free_inode(self.inode_group) {
                Ok(Some((bit, block_exists))) => return self.take_inode(bit, block_exists, dinode),
                Ok(None) => {}
                Err(error @ Error::Damaged { .. }) => {
                    log::error!("skipping a group's inodes: {error}");
                    damage = Some(error);
                }
                Err(error) => return Err(error),
            }
            self.inode_group += 1;
        }
        Err(damage.unwrap_or_else(|| Error::damaged(SUPERBLOCK, "its free inodes cannot be found")))
    }

    /// The bit of a group's first free inode, and whether its block of the i-list has ever been written.
    fn find_free_inode(&self, group: u32) -> Result<Option<(u32, bool)>> {
        let buf = self.fs.read_group(group)?;
        let bitmaps: &Group = layout::body(&buf);
        let Some(bit) = bitmaps.inodes.find(0..self.sb().group_inodes, Bit::Clear) else {
            return Ok(None);
        };
        let block_exists = bit / INODES_PER_BLOCK < bitmaps.ready_ilist;
        drop(buf);
        let IlistPlace { block, label, position } = IlistPlace::of(self.sb(), group, bit);
        if !block_exists {
            return Ok(Some((bit, false)));
        }
        let ahead = self.fs.ahead_in_ilist(block, group);
        let buf = self.disk.read_with(block, label, ahead.as_slice())?;
        if layout::body::<Inodes>(&buf)[position].mode != 0 {
            let ino = self.sb().ino(group, bit);
            return Err(Error::damaged(
                block,
                format_args!("inode {ino} is in use, yet marked free"),
            ));
        }
        Ok(Some((bit, true)))
    }

    fn take_inode(&mut self, bit: u32, block_exists: bool, mut dinode: Dinode) -> Result<Ino> {
        let fs = self.fs;
        let group = self.inode_group;
        let IlistPlace { block, label, position } = IlistPlace::of(self.sb(), group, bit);
        if !block_exists {
            self.back_ilist(group, block)?;
        }
        let mut buf = fs.read_group(group)?;
        let bitmaps: &mut Group = layout::body_mut(&mut buf);
        bitmaps.inodes.set(bit..bit + 1, Bit::Set);
        bitmaps.ready_ilist = bitmaps.ready_ilist.max(bit / INODES_PER_BLOCK + 1);
        self.write(buf);

        let sb = self.sb_mut();
        sb.free_inodes -= 1;
        dinode.generation = sb.next_generation;
        sb.next_generation = dinode.generation.wrapping_add(1);

        let disk = fs.disk();
        let mut buf =
            if block_exists { disk.read(block, label)? } else { disk.blank(block, label)? };
        layout::body_mut::<Inodes>(&mut buf)[position] = dinode;
        self.write(buf);
        Ok(self.sb().ino(group, bit))
    }

    /// Marks an inode as free. The caller zeroes it.
    pub fn ifree(&mut self, ino: Ino) -> Result<()> {
        let (group, bit) = self.sb().locate_inode(ino);
        let mut buf = self.fs.read_group(group)?;
        layout::body_mut::<Group>(&mut buf).inodes.set(bit..bit + 1, Bit::Clear);
        self.write(buf);
        self.sb_mut().free_inodes = self.sb().free_inodes.saturating_add(1);
        self.inode_group = self.inode_group.min(group);
        Ok(())
    }
}
