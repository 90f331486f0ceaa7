//! Finding the inodes that are in use.

use zerocopy::FromZeros;

use super::{Checker, Harm, Node};
use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::layout::{
    self, BLOCK64, Dinode, FileType, Group, INODES_PER_BLOCK, Ino, Inodes, Kind, MAX_FILE_SIZE,
};

impl Checker<'_> {
    pub(super) fn check_inodes(&mut self) -> Result<()> {
        if self.tx.sb.ready_groups == 0 {
            self.problem("no group is in use", "the first opened")?;
            self.tx.open_group()?;
        }
        for group in 0..self.tx.sb.ready_groups {
            // If this fails, the bitmaps are rebuilt at the end.
            let _ = self.mend(self.tx.sb.group(group), Kind::Group.of(group, 0))?;
            let mut found = Group::new_zeroed();
            found.ready_ilist = self.written_ilist(group)?;
            self.groups.push(found);
        }
        for group in 0..self.tx.sb.ready_groups {
            for index in 0..self.groups[group as usize].ready_ilist {
                self.check_ilist_block(group, index)?;
            }
        }
        Ok(())
    }

    /// How many blocks of a group's i-list have been written. The root's always counts.
    fn written_ilist(&self, group: u32) -> Result<u32> {
        let (disk, sb) = (self.fs.disk(), &self.tx.sb);
        let mut ready = u32::from(group == 0);
        if let Ok(stored) = self.stored_group(group)? {
            let used = stored.inodes.runs(0..sb.group_inodes, true).last().map_or(0, |run| run.end);
            ready = ready.max(stored.ready_ilist).max(used.div_ceil(INODES_PER_BLOCK));
            return Ok(ready.min(sb.ilist_blocks()));
        }
        for index in 0..sb.ilist_blocks() {
            let (block, label) = (sb.ilist_block(group, index), Kind::Inodes.of(group, index));
            if sift(disk.read(block, label))?.is_ok() {
                ready = index + 1;
            }
        }
        // The one after the last sound one may have been lost with the bitmaps.
        Ok(sb.ilist_blocks().min(ready + 1))
    }

    fn check_ilist_block(&mut self, group: u32, index: u32) -> Result<()> {
        let (fs, sb) = (self.fs, self.tx.sb);
        let (block, label) = (sb.ilist_block(group, index), Kind::Inodes.of(group, index));
        self.read_ahead(block, index, self.groups[group as usize].ready_ilist);
        if let Err(fault) = self.mend(block, label)? {
            self.problem(fault, "its inodes cleared")?;
            self.tx.write(fs.disk().blank(block, label)?);
            self.ruined.insert(block);
        }
        let inodes: Inodes = *layout::body(&fs.disk().read(block, label)?);
        for (bit, dinode) in (index * INODES_PER_BLOCK..).zip(inodes).filter(|(_, d)| d.mode != 0) {
            let ino = sb.ino(group, bit);
            if let Err(fault) = self.check_inode(ino, dinode)? {
                self.problem(format_args!("inode {ino} {fault}"), "cleared")?;
                self.put_inode(ino, Dinode::new_zeroed())?;
                self.harm(ino, Harm::LostInode);
                self.ruined.insert(block);
            }
        }
        Ok(())
    }

    /// Adds an inode to those in use, or says why it is beyond repair.
    fn check_inode(
        &mut self,
        ino: Ino,
        mut dinode: Dinode,
    ) -> Result<std::result::Result<(), String>> {
        if let Err(fault) = dinode.check() {
            dinode.size = match FileType::from_mode(dinode.mode) {
                None | Some(FileType::Symlink) => return Ok(Err(fault.into())),
                Some(FileType::File) => MAX_FILE_SIZE.min(u64::from(dinode.blocks) * BLOCK64),
                // A directory grows again over the blocks that it is found to have.
                Some(_) => 0,
            };
            self.problem(format_args!("inode {ino} {fault}"), "guessed")?;
            self.put_inode(ino, dinode)?;
            self.harm(ino, Harm::Unverified);
        }
        if ino == Ino::ROOT && !dinode.is_dir() {
            return Ok(Err("is the root, yet no directory".into()));
        }
        if dinode.content() == Some(Kind::Symlink) {
            for (lbn, block) in
                (0..2).filter_map(|n| Some((n, BlockNo::new(dinode.addr[n as usize])?)))
            {
                if self.fs.locate_run(block, 1).is_some() {
                    // If this fails, so does reading it.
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
        let (group, bit) = self.tx.sb.locate_inode(ino);
        self.groups[group as usize].inodes.set(bit..bit + 1, true);
        let (file_type, stored_links) = (dinode.file_type(), dinode.links);
        let has_blocks = dinode.addr.iter().chain([&dinode.xattr, &dinode.blocks]).any(|&n| n != 0);
        self.nodes
            .insert(ino, Node { file_type, stored_links, has_blocks, links: 0, reached: false });
    }

    pub(super) fn put_inode(&mut self, ino: Ino, dinode: Dinode) -> Result<()> {
        let (mut buf, slot) = self.fs.read_ilist(ino)?;
        layout::body_mut::<Inodes>(&mut buf)[slot] = dinode;
        self.tx.write(buf);
        self.fs.inodes.lock().remove(ino);
        Ok(())
    }
}
