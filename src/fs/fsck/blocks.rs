//! Finding the blocks that each inode owns.
//!
//! Metadata is claimed first, since its labels prove whose it is. File data has no such proof, so
//! when two files claim a block, each ends up with a copy.

use nix::errno::Errno;
use zerocopy::FromZeros;

use super::{Checker, Harm};
use crate::cache::BlockNo;
use crate::error::{Error, Result, sift};
use crate::fs::Inode;
use crate::layout::{
    self, BLOCK64, Bitmap, FANOUT, Indirect, Ino, Kind, Label, MAX_DIR_BLOCKS, address_reach,
};

/// One walk over one inode's addresses.
struct Walk {
    ip: Inode,
    /// Whether this walk claims the file data, the metadata having been claimed by the one before.
    data: bool,
    blocks: u32,
}

impl Checker<'_> {
    pub(super) fn check_blocks(&mut self) -> Result<()> {
        let mut tried = Default::default();
        self.walk_inodes()?;
        // What a stray leads to has yet to be checked.
        while self.attach_strays(&mut tried)? {
            self.groups.iter_mut().for_each(|group| group.blocks = Bitmap::new_zeroed());
            self.shared.clear();
            self.walk_inodes()?;
        }
        Ok(())
    }

    fn walk_inodes(&mut self) -> Result<()> {
        let inos: Vec<Ino> =
            self.nodes.iter().filter(|(_, node)| node.has_blocks).map(|(&ino, _)| ino).collect();
        let walks =
            [false, true].into_iter().flat_map(|data| inos.iter().map(move |&ino| (ino, data)));
        for (done, (ino, data)) in (0..).zip(walks) {
            (self.progress)(done, 2 * inos.len() as u64);
            self.walk_inode(ino, data)?;
        }
        Ok(())
    }

    /// Marks a data block as used. Returns false if it is already.
    pub(super) fn claim(&mut self, block: BlockNo) -> bool {
        self.fs.locate_run(block, 1).is_some_and(|(group, bit)| {
            let blocks = &mut self.groups[group as usize].blocks;
            let free = !blocks.get(bit);
            blocks.set(bit..bit + 1, true);
            free
        })
    }

    fn walk_inode(&mut self, ino: Ino, data: bool) -> Result<()> {
        let before = self.fs.peek(ino)?;
        let (mut ip, mut walk) = (before, Walk { ip: before, data, blocks: 0 });
        if ip.content().is_some() {
            for (slot, address) in (0..).zip(&mut ip.addr) {
                let label = content_label(&before, address_reach(slot));
                *address = self.visit(&mut walk, *address, label)?;
            }
        }
        ip.xattr = self.visit(&mut walk, ip.xattr, Kind::Xattr.of(ino.0, 0))?;
        if walk.ip.size != ip.size {
            self.problem(format_args!("directory {ino} has blocks past its end"), "taken in")?;
            ip.size = walk.ip.size;
        }
        if data && ip.blocks != walk.blocks {
            let fault = format!("inode {ino} counts {} blocks, but has {}", ip.blocks, walk.blocks);
            self.problem(fault, "corrected")?;
            ip.blocks = walk.blocks;
        }
        if *ip == *before {
            return Ok(());
        }
        self.tx.step()?;
        self.tx.update(ino, |_, stored| {
            **stored = *ip;
            Ok(())
        })
    }

    /// Checks the block at `address` and all below it. Returns the address, or 0 to drop it.
    fn visit(&mut self, walk: &mut Walk, address: u32, label: Label) -> Result<u32> {
        let (Some(block), ino) = (BlockNo::new(address), walk.ip.ino) else { return Ok(0) };
        if !walk.data
            && let Err(fault) = self.inspect(block, label)?
        {
            self.problem(format_args!("inode {ino}: {fault}"), "dropped")?;
            let is_xattr = label.kind == Kind::Xattr;
            self.harm(ino, if is_xattr { Harm::LostAttributes } else { Harm::LostContent });
            return Ok(0);
        }
        if walk.data == (label.kind == Kind::Data) && !self.claim(block) {
            self.shared.push((ino, label.index, block));
        }
        if self.outdated.contains(&block) {
            self.harm(ino, Harm::Unverified);
        }
        if label.kind == Kind::Directory {
            walk.ip.size = walk.ip.size.max(u64::from(label.index + 1) * BLOCK64);
        }
        if label.kind == Kind::Indirect {
            self.visit_below(walk, block, label)?;
        }
        walk.blocks += 1;
        Ok(address)
    }

    fn visit_below(&mut self, walk: &mut Walk, block: BlockNo, label: Label) -> Result<()> {
        let (disk, level) = (self.fs.disk(), u32::from(label.level) - 1);
        let before: Indirect = *layout::body(&disk.read(block, label)?);
        let mut after = before;
        for (slot, address) in (0..).zip(&mut after) {
            let below = content_label(&walk.ip, (level, label.index + slot * FANOUT.pow(level)));
            *address = self.visit(walk, *address, below)?;
        }
        if after != before {
            self.tx.step()?;
            let mut buf = disk.blank(block, label)?;
            *layout::body_mut(&mut buf) = after;
            self.tx.write(buf);
        }
        Ok(())
    }

    /// Says what is wrong with one block, if it is beyond mending.
    fn inspect(&mut self, block: BlockNo, label: Label) -> Result<std::result::Result<(), String>> {
        let fault = |what| sift(Err(Error::damaged(block, what)));
        match label.kind {
            _ if self.fs.locate_run(block, 1).is_none() => fault("not a data block"),
            Kind::Data => Ok(Ok(())),
            Kind::Directory if label.index >= MAX_DIR_BLOCKS => fault("past any directory's end"),
            _ => self.mend(block, label),
        }
    }

    /// Gives each file that claimed a block second a copy of it. The bitmaps are right by now.
    pub(super) fn copy_shared(&mut self) -> Result<()> {
        if !self.shared.is_empty() {
            // Then no new block is in the log, so it does not matter what a copy looks like.
            self.tx.checkpoint(true)?;
        }
        for (ino, lbn, block) in std::mem::take(&mut self.shared) {
            let fault = format!("inode {ino}: block {block} is claimed twice");
            let bytes = sift(self.fs.disk().read_raw(block))?.ok().map(|buf| buf.to_vec());
            let bytes = match self.tx.reserve(1) {
                Err(Error::Refused(Errno::ENOSPC)) => None,
                result => result.map(|()| bytes)?,
            };
            self.problem(fault, if bytes.is_some() { "copied" } else { "left as a hole" })?;
            self.harm(ino, if bytes.is_some() { Harm::Unverified } else { Harm::LostContent });
            self.tx.update(ino, |tx, ip| {
                let extent = tx.fs.bmap(ip, lbn, 1)?;
                tx.repoint(ip, &extent, None)?;
                let Some(bytes) = bytes else { return Ok(()) };
                let (copy, _) = tx.balloc(None, 1, 0)?;
                tx.log.expose_data();
                tx.fill(tx.fs.disk().addr(copy, Kind::Data), 0, &bytes, true, false)?;
                tx.repoint(ip, &extent, Some(copy))
            })?;
        }
        Ok(())
    }
}

/// The label of the block of `ip` that is `level` steps above its logical block `first`.
fn content_label(ip: &Inode, (level, first): (u32, u32)) -> Label {
    match level {
        0 => ip.content().unwrap_or(Kind::Data).of(ip.ino.0, first),
        _ => ip.ino.indirect(level, first),
    }
}
