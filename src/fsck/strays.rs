//! Putting back strays: the blocks that damage has cut off from their inodes.
//!
//! A block of metadata names its owner and its place. So one that is marked in use, and that
//! nothing has claimed, can go back there, even if the owner's inode has to be made anew.

use std::collections::BTreeSet;

use super::{Checker, Harm};
use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::fs::inode::Inode;
use crate::layout::{
    self, BLOCK64, Bit, FileType, Indirect, Ino, Kind, Label, MAX_DIR_BLOCKS, MAX_FILE_BLOCKS,
};

impl Checker<'_> {
    /// Returns whether any inode has changed. No block is `tried` twice.
    pub(super) fn attach_strays(&mut self, tried: &mut BTreeSet<BlockNo>) -> Result<bool> {
        let mut strays = self.find_strays()?;
        // What is below an indirect block comes back with it.
        strays.sort_by_key(|(_, label)| (std::cmp::Reverse(label.level), label.index));
        let of_kind = |kind| strays.iter().filter(move |(_, label)| label.kind == kind);
        let mut changed = self.revive(Ino::ROOT, FileType::Directory, 0)?;
        for (_, label) in of_kind(Kind::Directory) {
            changed |= self.revive(Ino(label.owner), FileType::Directory, 0)?;
        }
        // A file's size comes from its last leaf.
        for &(block, label) in of_kind(Kind::Indirect).rev().filter(|(_, label)| label.level == 1) {
            let blocks = self.blocks_up_to(block, label)?;
            changed |= self.revive(Ino(label.owner), FileType::File, blocks)?;
        }
        for &(block, label) in &strays {
            if !tried.contains(&block) && sift(self.attach(block, label))? == Ok(true) {
                tried.insert(block);
                changed = true;
            }
        }
        Ok(changed)
    }

    fn find_strays(&self) -> Result<Vec<(BlockNo, Label)>> {
        let mut strays = Vec::new();
        for (group, found) in (0..).zip(&self.groups) {
            // Without the stored bitmap, a stray cannot be told from what a deleted file has left.
            let Ok(stored) = self.stored_group(group)? else { continue };
            if stored.blocks == found.blocks {
                continue;
            }
            let blocks = self.op.sb().data(group).len() as u32;
            for bit in found.blocks.runs(0..blocks, Bit::Clear).flatten() {
                if !stored.blocks.get(bit) {
                    continue;
                }
                let block = self.op.data_block(group, bit);
                self.read_ahead(block, bit, blocks);
                if let Some(label) = self.label_of(block)?
                    && self.was_in_use(Ino(label.owner))?
                {
                    strays.push((block, label));
                }
            }
        }
        Ok(strays)
    }

    /// The label of `block`, if it is an intact one of a kind that can be put back.
    fn label_of(&self, block: BlockNo) -> Result<Option<Label>> {
        let disk = self.fs.disk();
        let Ok(buf) = sift(disk.read_raw(block))? else { return Ok(None) };
        let kinds = [Kind::Directory, Kind::Indirect, Kind::Xattr];
        let label = kinds.into_iter().find_map(|kind| Label::read(kind, &buf));
        drop(buf);
        let Some(label) = label.filter(is_possible) else { return Ok(None) };
        let is_intact = sift(disk.read(block, label))?.is_ok();
        Ok(is_intact.then_some(label))
    }

    /// Whether `ino` is in use, or was until it was lost.
    fn was_in_use(&self, ino: Ino) -> Result<bool> {
        let (group, bit) = self.op.sb().locate_inode(ino);
        let Some(found) = self.groups.get(group as usize) else { return Ok(false) };
        Ok(found.inodes.get(bit)
            || self.stored_group(group)?.is_ok_and(|stored| stored.inodes.get(bit)))
    }

    /// The inode `ino`, if it is in use.
    fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        if self.nodes.contains_key(&ino) { self.fs.peek(ino).map(Some) } else { Ok(None) }
    }

    /// The logical block after the last one that an indirect block of level 1 names.
    fn blocks_up_to(&self, block: BlockNo, label: Label) -> Result<u32> {
        let buf = self.fs.disk().read(block, label)?;
        let last = layout::body::<Indirect>(&buf).iter().rposition(|&a| a != 0);
        Ok(MAX_FILE_BLOCKS.min(label.index + last.map_or(0, |slot| slot as u32 + 1)))
    }

    /// Makes a new inode `ino`, unless it is in use. Only the root's owner may use it.
    fn revive(&mut self, ino: Ino, file_type: FileType, blocks: u32) -> Result<bool> {
        if self.nodes.contains_key(&ino) {
            return Ok(false);
        }
        let owner = match self.inode(Ino::ROOT)? {
            Some(root) => (root.uid, root.gid),
            None => (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
        };
        let mut dinode = self.fs.draft_dir(Ino::ROOT, 0o700, owner)?;
        if file_type == FileType::File {
            dinode.mode = file_type.mode(0o600);
            dinode.links = 1;
            dinode.parent = 0;
            dinode.unverified = 1;
            dinode.size = u64::from(blocks) * BLOCK64;
            self.harm(ino, Harm::LostContent);
        }
        self.report(format_args!("inode {ino} is lost"), "rebuilt from its blocks");
        self.harm(ino, Harm::LostInode);
        self.put_inode(ino, dinode)?;
        self.add_node(ino, &dinode);
        Ok(true)
    }

    /// Puts `block` where its label says, if that place is empty. Returns whether it was.
    fn attach(&mut self, block: BlockNo, label: Label) -> Result<bool> {
        let ino = Ino(label.owner);
        let Some(ip) = self.inode(ino)? else { return Ok(false) };
        let attached = match (label.kind, ip.content()) {
            (Kind::Xattr, _) if ip.xattr == 0 => {
                self.amend(ino, |ip| ip.xattr = block.get())?;
                true
            }
            (Kind::Directory, Some(Kind::Directory))
            | (Kind::Indirect, Some(Kind::Data | Kind::Directory)) => {
                self.attach_to_hole(&ip, block, label)?
            }
            _ => false,
        };
        if attached {
            self.report(format_args!("inode {ino}: block {block} is cut off"), "put back");
            self.nodes.entry(ino).and_modify(|node| node.has_blocks = true);
        }
        Ok(attached)
    }

    /// `attach` for a block that an address leads to. It makes the indirect blocks that are missing.
    fn attach_to_hole(&mut self, ip: &Inode, block: BlockNo, label: Label) -> Result<bool> {
        let level = u32::from(label.level);
        let mut hole = self.fs.bmap(ip, label.index, 1)?;
        if hole.start.is_some() || hole.missing < level {
            return Ok(false);
        }
        let mut above = Vec::new();
        for _ in level..hole.missing {
            let Some(unused) = self.take_unused()? else { return Ok(false) };
            above.push(unused);
        }
        self.op.step_on(ip.ino, |step, ip| {
            // The count has included these blocks all along.
            let counted = ip.blocks;
            for &indirect in &above {
                step.add_indirect(ip, &mut hole, indirect)?;
            }
            step.set_address(ip, &hole, Some(block))?;
            ip.blocks = counted;
            Ok(())
        })?;
        Ok(true)
    }

    /// Claims a block that is free both in its stored bitmap and by all that has been found.
    fn take_unused(&mut self) -> Result<Option<BlockNo>> {
        for group in 0..self.groups.len() as u32 {
            let Ok(mut taken) = self.stored_group(group)? else { continue };
            taken.blocks.add(&self.groups[group as usize].blocks);
            if let Some(bit) =
                taken.blocks.find(0..self.op.sb().data(group).len() as u32, Bit::Clear)
            {
                let block = self.op.data_block(group, bit);
                self.claim(block);
                return Ok(Some(block));
            }
        }
        Ok(None)
    }
}

fn is_possible(label: &Label) -> bool {
    label.owner != 0
        && match label.kind {
            Kind::Indirect => (1..=3).contains(&label.level) && label.index < MAX_FILE_BLOCKS,
            _ => label.level == 0 && label.index < MAX_DIR_BLOCKS,
        }
}
