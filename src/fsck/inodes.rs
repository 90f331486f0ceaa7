//! Finding the inodes that are in use.

use zerocopy::FromZeros;

use super::{Checker, Harm, Node};
use crate::cache::BlockNo;
use crate::error::{Result, Sifted, sift};
use crate::layout::{
    self, BLOCK64, Bit, Dinode, FileType, Group, INODES_PER_BLOCK, Ino, Inodes, Kind, MAX_FILE_SIZE,
};

impl Checker<'_> {
    pub(super) fn check_inodes(&mut self) -> Result<()> {
        if self.op.sb().ready_groups == 0 {
            self.report("no group is in use", "the first opened");
            self.op.step(|step| step.open_group())?;
        }
        let sb = *self.op.sb();
        for group in 0..sb.ready_groups {
            // If this fails, the bitmaps are rebuilt at the end.
            let _ = self.mend(sb.group(group), Kind::Group.of(group, 0))?;
            let mut found = Group::new_zeroed();
            found.ready_ilist = self.written_ilist(group)?;
            self.groups.push(found);
        }
        for group in 0..sb.ready_groups {
            for index in 0..self.groups[group as usize].ready_ilist {
                self.check_ilist_block(group, index)?;
            }
        }
        Ok(())
    }

    /// How many blocks of a group's i-list have been written. The root's always counts.
    fn written_ilist(&self, group: u32) -> Result<u32> {
        let sb = self.op.sb();
        let mut ready = u32::from(group == 0);
        if let Ok(stored) = self.stored_group(group)? {
            let used =
                stored.inodes.runs(0..sb.group_inodes, Bit::Set).last().map_or(0, |run| run.end);
            ready = ready.max(stored.ready_ilist).max(used.div_ceil(INODES_PER_BLOCK));
            return Ok(ready.min(sb.ilist_blocks()));
        }
        for index in 0..sb.ilist_blocks() {
            let block = sb.ilist_block(group, index);
            if sift(self.fs.disk().read(block, Kind::Inodes.of(group, index)))?.is_ok() {
                ready = index + 1;
            }
        }
        Ok(ready)
    }

    fn check_ilist_block(&mut self, group: u32, index: u32) -> Result<()> {
        let sb = *self.op.sb();
        let block = sb.ilist_block(group, index);
        let label = Kind::Inodes.of(group, index);
        self.read_ahead(block, index, self.groups[group as usize].ready_ilist);
        if let Err(fault) = self.mend(block, label)? {
            self.report(fault, "its inodes cleared");
            self.rewrite(block, label, &Inodes::new_zeroed())?;
        }
        let inodes: Inodes = *layout::body(&self.fs.disk().read(block, label)?);
        for (bit, dinode) in (index * INODES_PER_BLOCK..).zip(inodes) {
            if dinode.mode == 0 {
                continue;
            }
            let ino = sb.ino(group, bit);
            if let Err(fault) = self.check_inode(ino, dinode)? {
                self.report(format_args!("inode {ino} {fault}"), "cleared");
                self.put_inode(ino, Dinode::new_zeroed())?;
                self.harm(ino, Harm::LostInode);
            }
        }
        Ok(())
    }

    /// Adds an inode to those in use, or says why it is beyond repair.
    fn check_inode(&mut self, ino: Ino, mut dinode: Dinode) -> Result<Sifted<()>> {
        if let Err(fault) = dinode.check() {
            dinode.size = match FileType::from_mode(dinode.mode) {
                None | Some(FileType::Symlink) => return Ok(Err(fault.into())),
                Some(FileType::File) => MAX_FILE_SIZE.min(u64::from(dinode.blocks) * BLOCK64),
                // A directory grows again over the blocks that it is found to have.
                Some(_) => 0,
            };
            dinode.distrust();
            self.report(format_args!("inode {ino} {fault}"), "kept unverified");
            self.put_inode(ino, dinode)?;
            self.harm(ino, Harm::Unverified);
        }
        if ino == Ino::ROOT && !dinode.is_dir() {
            return Ok(Err("is the root, yet no directory".into()));
        }
        if dinode.content() == Some(Kind::Symlink) {
            for (lbn, &address) in (0..).zip(&dinode.addr[..2]) {
                if let Some(block) = BlockNo::new(address)
                    && self.fs.locate_run(block, 1).is_some()
                {
                    // If this fails, so does `readlink` below.
                    let _ = self.mend(block, Kind::Symlink.of(ino.0, lbn))?;
                }
            }
            if let Err(fault) = sift(self.fs.readlink(ino))? {
                return Ok(Err(format!("is a symlink without a target: {fault}")));
            }
        }
        self.add_node(ino, &dinode);
        Ok(Ok(()))
    }

    pub(super) fn add_node(&mut self, ino: Ino, dinode: &Dinode) {
        let (group, bit) = self.op.sb().locate_inode(ino);
        self.groups[group as usize].inodes.set(bit..bit + 1, Bit::Set);
        let has_blocks = dinode.addr.iter().chain([&dinode.xattr, &dinode.blocks]).any(|&n| n != 0);
        let node = Node {
            file_type: dinode.file_type(),
            stored_links: dinode.links,
            has_blocks,
            links: 0,
            reached: false,
        };
        self.nodes.insert(ino, node);
    }

    /// Replaces an inode that `iget` would refuse.
    pub(super) fn put_inode(&mut self, ino: Ino, dinode: Dinode) -> Result<()> {
        if dinode.unverified != 0 {
            self.allow_losses()?;
        }
        self.op.step(|step| {
            let (mut buf, position) = step.fs.read_ilist(ino)?;
            layout::body_mut::<Inodes>(&mut buf)[position] = dinode;
            step.write(buf);
            Ok(())
        })?;
        self.fs.inodes.lock().remove(ino);
        Ok(())
    }
}
