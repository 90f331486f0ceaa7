//! Finding the inodes that are in use, and bringing back directories whose inodes are lost.

use zerocopy::FromZeros;

use super::{Checker, Node, sift};
use crate::cache::BlockNo;
use crate::error::Result;
use crate::layout::{
    self, BLOCK64, DIRECT, Dinode, INODES_PER_BLOCK, Ino, Inodes, Kind, Label, dirent,
};

impl Checker<'_> {
    pub(super) fn check_inodes(&mut self) -> Result<()> {
        if self.tx.sb.ready_groups == 0 {
            self.problem("no group is in use", "the first opened")?;
            self.tx.open_group()?;
        }
        for group in 0..self.tx.sb.ready_groups {
            let ready = self.written_ilist(group)?;
            self.add_group(ready);
            for index in 0..ready {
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
            if sift(disk.read(sb.ilist_block(group, index), Kind::Inodes.of(group, index)))?.is_ok()
            {
                ready = index + 1;
            }
        }
        Ok(ready)
    }

    fn check_ilist_block(&mut self, group: u32, index: u32) -> Result<()> {
        let (fs, sb) = (self.fs, self.tx.sb);
        let (block, label) = (sb.ilist_block(group, index), Kind::Inodes.of(group, index));
        fs.read_neighbouring_inodes(block, group);
        let inodes =
            match sift(fs.disk().read(block, label).map(|buf| *layout::body::<Inodes>(&buf)))? {
                Ok(inodes) => inodes,
                Err(fault) => {
                    self.problem(fault, "its inodes cleared")?;
                    self.tx.write(fs.disk().blank(block, label)?);
                    self.lost_inodes = true;
                    return Ok(());
                }
            };
        for (bit, dinode) in (index * INODES_PER_BLOCK..).zip(inodes).filter(|(_, d)| d.mode != 0) {
            let ino = sb.ino(group, bit);
            let fault = match dinode.check() {
                Err(fault) => format!("inode {ino} {fault}"),
                Ok(()) if ino == Ino::ROOT && !dinode.is_dir() => "the root is no directory".into(),
                Ok(())
                    if dinode.content() == Some(Kind::Symlink)
                        && let Err(fault) = sift(fs.readlink(ino))? =>
                {
                    format!("symlink {ino}: {fault}")
                }
                Ok(()) => {
                    self.add_node(ino, &dinode);
                    continue;
                }
            };
            self.problem(fault, "cleared")?;
            self.put_inode(ino, Dinode::new_zeroed())?;
            self.lost_inodes = true;
        }
        Ok(())
    }

    fn add_node(&mut self, ino: Ino, dinode: &Dinode) {
        let (group, bit) = self.tx.sb.locate_inode(ino);
        self.groups[group as usize].inodes.set(bit..bit + 1, true);
        let (file_type, stored_links) = (dinode.file_type(), dinode.links);
        let has_blocks = dinode.addr.iter().chain([&dinode.xattr, &dinode.blocks]).any(|&n| n != 0);
        self.nodes
            .insert(ino, Node { file_type, stored_links, has_blocks, links: 0, reached: false });
    }

    fn put_inode(&mut self, ino: Ino, dinode: Dinode) -> Result<()> {
        let (mut buf, slot) = self.fs.read_ilist(ino)?;
        layout::body_mut::<Inodes>(&mut buf)[slot] = dinode;
        self.tx.write(buf);
        self.fs.inodes.lock().remove(ino);
        Ok(())
    }

    /// A directory's blocks name their owner. So those that are marked in use, and that nothing has
    /// claimed, give a lost directory back its entries, and its files their paths.
    pub(super) fn revive_directories(&mut self) -> Result<()> {
        let mut found = std::collections::BTreeMap::<Ino, Vec<(u32, BlockNo)>>::new();
        if !self.nodes.contains_key(&Ino::ROOT) {
            found.insert(Ino::ROOT, Vec::new());
        }
        for group in (0..self.groups.len() as u32).filter(|_| self.lost_inodes) {
            let Ok(stored) = self.stored_group(group)? else { continue };
            let data = self.tx.sb.data(group);
            let unclaimed =
                |&bit: &u32| stored.blocks.get(bit) && !self.groups[group as usize].blocks.get(bit);
            for block in (0..data.len() as u32)
                .filter(unclaimed)
                .filter_map(|bit| BlockNo::new(data.start + bit))
            {
                if let Some(label) = self.lost_directory_block(block)? {
                    found.entry(Ino(label.owner)).or_default().push((label.index, block));
                }
            }
        }
        let root =
            self.nodes.contains_key(&Ino::ROOT).then(|| self.fs.peek(Ino::ROOT)).transpose()?;
        let caller = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        for (ino, blocks) in found {
            self.problem(
                format_args!("directory {ino} has lost its inode"),
                "rebuilt, with mode 700",
            )?;
            let mut dir =
                self.fs.draft_dir(Ino::ROOT, 0o700, root.map_or(caller, |r| (r.uid, r.gid)))?;
            for (lbn, block) in blocks {
                if dir.addr[lbn as usize] == 0 && self.claim(block) {
                    dir.addr[lbn as usize] = block.get();
                    dir.size = dir.size.max(u64::from(lbn + 1) * BLOCK64);
                    dir.blocks += 1;
                }
            }
            self.put_inode(ino, dir)?;
            self.add_node(ino, &dir);
        }
        Ok(())
    }

    /// The label of `block`, if it is a sound direct block of a directory whose inode is free.
    fn lost_directory_block(&self, block: BlockNo) -> Result<Option<Label>> {
        let disk = self.fs.disk();
        self.fs.read_neighbouring_files(block, 1);
        let label = Label::read(Kind::Directory, &disk.cache.bread(disk.addr(block, Kind::Data))?);
        let Some(label) = label.filter(|label| label.index < DIRECT) else { return Ok(None) };
        let Some(owner) = Ino::new(label.owner) else { return Ok(None) };
        let (group, bit) = self.tx.sb.locate_inode(owner);
        let free = |g: &layout::Group| bit / INODES_PER_BLOCK < g.ready_ilist && !g.inodes.get(bit);
        let sound = sift(disk.read(block, label))?
            .is_ok_and(|buf| dirent::is_well_formed(layout::body(&buf)));
        Ok((sound && self.groups.get(group as usize).is_some_and(free)).then_some(label))
    }
}
