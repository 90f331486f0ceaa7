//! Putting back the blocks that damage has cut off from their inodes.
//!
//! A block of metadata names its owner and its place. So one that is marked in use, and that
//! nothing has claimed, can go back there, even if the owner's inode has to be made anew.

use std::collections::BTreeSet;

use super::{Checker, Harm};
use crate::cache::BlockNo;
use crate::error::{Result, sift};
use crate::layout::{
    self, BLOCK64, FileType, INODES_PER_BLOCK, Indirect, Ino, Kind, Label, MAX_DIR_BLOCKS,
    MAX_FILE_BLOCKS,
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
        let (disk, mut strays) = (self.fs.disk(), Vec::new());
        for (group, found) in (0..).zip(&self.groups) {
            // Without the bitmap any block may be a stray, or left from a deleted file.
            let stored = self.stored_group(group)?.ok();
            if stored
                .as_ref()
                .map_or(self.ruined.is_empty(), |stored| stored.blocks == found.blocks)
            {
                continue;
            }
            let unclaimed =
                found.blocks.runs(0..self.tx.sb.data(group).len() as u32, false).flatten();
            for bit in unclaimed.filter(|&bit| stored.as_ref().is_none_or(|g| g.blocks.get(bit))) {
                let block = self.tx.data_block(group, bit);
                self.read_ahead(block, bit, self.tx.sb.data(group).len() as u32);
                let Ok(buf) = sift(disk.read_raw(block))? else { continue };
                let kinds = [Kind::Directory, Kind::Indirect, Kind::Xattr];
                let label = kinds.into_iter().find_map(|kind| Label::read(kind, &buf));
                drop(buf);
                if let Some(label) = label.filter(is_possible)
                    && sift(disk.read(block, label))?.is_ok()
                    && self.is_wanted(Ino(label.owner), stored.is_some())?
                {
                    strays.push((block, label));
                }
            }
        }
        Ok(strays)
    }

    /// Whether `owner` is in use, or was until it was lost. Unless its block is `marked` in use, the
    /// owner must be known to have been damaged.
    fn is_wanted(&self, owner: Ino, marked: bool) -> Result<bool> {
        let (group, bit) = self.tx.sb.locate_inode(owner);
        let index = bit / INODES_PER_BLOCK;
        if self.groups.get(group as usize).is_none_or(|found| index >= found.ready_ilist) {
            return Ok(false);
        }
        let ruined = self.ruined.contains(&self.tx.sb.ilist_block(group, index));
        if self.nodes.contains_key(&owner) {
            return Ok(marked);
        }
        Ok(self.stored_group(group)?.map_or(ruined, |g| g.inodes.get(bit) && (marked || ruined)))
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
        let root =
            self.nodes.contains_key(&Ino::ROOT).then(|| self.fs.peek(Ino::ROOT)).transpose()?;
        let caller = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        let mut dinode =
            self.fs.draft_dir(Ino::ROOT, 0o700, root.map_or(caller, |r| (r.uid, r.gid)))?;
        if file_type == FileType::File {
            (dinode.mode, dinode.links, dinode.parent) = (file_type.mode(0o600), 1, 0);
            dinode.size = u64::from(blocks) * BLOCK64;
            self.harm(ino, Harm::LostContent);
        }
        self.problem(format_args!("inode {ino} is lost"), "rebuilt from its blocks")?;
        self.harm(ino, Harm::LostInode);
        self.put_inode(ino, dinode)?;
        self.add_node(ino, &dinode);
        Ok(true)
    }

    /// Puts `block` where its label says, if that place is empty. Returns whether it was.
    fn attach(&mut self, block: BlockNo, label: Label) -> Result<bool> {
        let ino = Ino(label.owner);
        let Some(ip) = self.nodes.contains_key(&ino).then(|| self.fs.peek(ino)).transpose()? else {
            return Ok(false);
        };
        let level = u32::from(label.level);
        let mut hole = match label.kind {
            Kind::Xattr if ip.xattr == 0 => None,
            Kind::Directory if ip.is_dir() => Some(self.fs.bmap(&ip, label.index, 1)?),
            Kind::Indirect if matches!(ip.content(), Some(Kind::Data | Kind::Directory)) => {
                Some(self.fs.bmap(&ip, label.index, 1)?)
            }
            _ => return Ok(false),
        };
        if hole.as_ref().is_some_and(|hole| hole.start.is_some() || hole.missing < level) {
            return Ok(false);
        }
        let lacking = hole.as_ref().map_or(0, |hole| hole.missing - level);
        let Some(above) =
            (0..lacking).map(|_| self.take_unused()).collect::<Result<Option<Vec<_>>>>()?
        else {
            return Ok(false);
        };
        self.problem(format_args!("inode {ino}: block {block} is cut off"), "put back")?;
        self.nodes.entry(ino).and_modify(|node| node.has_blocks = true);
        self.tx.update(ino, |tx, ip| {
            let Some(hole) = &mut hole else {
                (ip.xattr, ip.blocks) = (block.get(), ip.blocks.saturating_add(1));
                return Ok(true);
            };
            above.into_iter().try_for_each(|new| tx.deepen(ip, label.index, hole, new))?;
            tx.repoint(ip, hole, Some(block)).map(|()| true)
        })
    }

    /// Claims a block that is free both in its stored bitmap and by all that has been found.
    fn take_unused(&mut self) -> Result<Option<BlockNo>> {
        for group in 0..self.groups.len() as u32 {
            let Ok(mut taken) = self.stored_group(group)? else { continue };
            taken.blocks.add(&self.groups[group as usize].blocks);
            if let Some(bit) = taken.blocks.find(0..self.tx.sb.data(group).len() as u32, false) {
                let block = self.tx.data_block(group, bit);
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
