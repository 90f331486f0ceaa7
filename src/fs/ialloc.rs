//! Allocating inodes, and opening new groups.
//!
//! The lowest free number is taken, which keeps the written part of the i-list short and puts
//! files made together in the same blocks.

use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use zerocopy::FromZeros;

use super::txn::Txn;
use super::{Fs, Inode};
use crate::cache::Buf;
use crate::error::{Error, Result, ensure};
use crate::layout::{self, Dinode, Group, INODES_PER_BLOCK, Ino, Inodes, Kind, SUPERBLOCK};

/// How many blocks of an i-list the host is asked to make room for at a time.
const ILIST_AHEAD: u32 = 16;

impl Fs {
    pub(super) fn read_group(&self, group: u32) -> Result<Buf<'_>> {
        self.disk().read(self.geometry.group(group), Kind::Group.of(group, 0))
    }
}

impl Txn<'_> {
    /// Brings the next unwritten group into use, if there is one.
    pub fn open_group(&mut self) -> Result<bool> {
        let (fs, group) = (self.fs, self.sb.ready_groups);
        if group == self.sb.groups() {
            return Ok(false);
        }
        let block = self.sb.group(group);
        self.back(block, 1, 0)?;
        self.write_alone(fs.disk().blank(block, Kind::Group.of(group, 0))?);
        self.sb.ready_groups += 1;
        fs.ready_groups.store(group + 1, Relaxed);
        Ok(true)
    }

    /// Stores `dinode` in a free inode. If there is none, nothing changes.
    pub fn ialloc(&mut self, dinode: Dinode) -> Result<Ino> {
        ensure(self.sb.free_inodes > 0, Errno::ENOSPC)?;
        let mut damage = None;
        while self.inode_group < self.sb.ready_groups || self.open_group()? {
            match self.find_free_inode(self.inode_group) {
                Ok(Some((ino, written))) => {
                    return self.take_inode(ino, written, dinode).map(|()| ino);
                }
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

    /// A free inode in `group`, and whether its block has ever been written.
    fn find_free_inode(&self, group: u32) -> Result<Option<(Ino, bool)>> {
        let buf = self.fs.read_group(group)?;
        let bitmaps: &Group = layout::body(&buf);
        let Some(bit) = bitmaps.inodes.find(0..self.sb.group_inodes, false) else {
            return Ok(None);
        };
        let (ino, written) =
            (self.sb.ino(group, bit), bit / INODES_PER_BLOCK < bitmaps.ready_ilist);
        drop(buf);
        if written {
            let (buf, slot) = self.fs.read_ilist(ino)?;
            if layout::body::<Inodes>(&buf)[slot].mode != 0 {
                return Err(self.fs.bad_inode(ino, "is in use, yet marked free"));
            }
        }
        Ok(Some((ino, written)))
    }

    fn take_inode(&mut self, ino: Ino, written: bool, mut dinode: Dinode) -> Result<()> {
        let (fs, (group, bit)) = (self.fs, self.sb.locate_inode(ino));
        let (block, label, slot) = fs.ilist_place(ino)?;
        if !written {
            self.back(block, 1, self.sb.data(group).start.min(block.get() + ILIST_AHEAD))?;
        }
        let mut buf = fs.read_group(group)?;
        let bitmaps: &mut Group = layout::body_mut(&mut buf);
        bitmaps.inodes.set(bit..bit + 1, true);
        bitmaps.ready_ilist = bitmaps.ready_ilist.max(bit / INODES_PER_BLOCK + 1);
        self.write(buf);
        self.sb.free_inodes -= 1;
        dinode.generation = self.sb.next_generation;
        self.sb.next_generation = dinode.generation.wrapping_add(1);

        let mut buf =
            if written { fs.disk().read(block, label) } else { fs.disk().blank(block, label) }?;
        layout::body_mut::<Inodes>(&mut buf)[slot] = dinode;
        self.write(buf);
        fs.inodes.lock().insert(Inode::new(ino, dinode));
        Ok(())
    }

    /// Frees a locked inode that has no blocks left.
    pub fn ifree(&mut self, ip: &mut Inode) -> Result<()> {
        let (fs, (group, bit)) = (self.fs, self.sb.locate_inode(ip.ino));
        let mut buf = fs.read_group(group)?;
        layout::body_mut::<Group>(&mut buf).inodes.set(bit..bit + 1, false);
        self.write(buf);
        self.sb.free_inodes = self.sb.free_inodes.saturating_add(1);
        self.inode_group = self.inode_group.min(group);
        **ip = Dinode::new_zeroed();
        self.iupdate(ip)?;
        fs.inodes.lock().remove(ip.ino);
        fs.indexes.lock().remove(ip.ino);
        fs.atimes.lock().remove(&ip.ino);
        Ok(())
    }
}
