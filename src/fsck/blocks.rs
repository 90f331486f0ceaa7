//! Finding the blocks that each inode owns, and the files that have lost some.
//!
//! Metadata is claimed first, since its labels prove whose it is. If a block is claimed again as file
//! data, the walk is repeated, and each file must then show its right to that block.
//!
//! A file that has fewer blocks than it counts has lost addresses. Its count is corrected last, together
//! with the mark that says so.

use zerocopy::FromZeros;

use super::{Checker, Harm};
use crate::cache::BlockNo;
use crate::error::{Error, Result, Sifted, sift};
use crate::fs::inode::Inode;
use crate::layout::{
    self, BLOCK64, Bit, Bitmap, FANOUT, Indirect, Ino, Kind, Label, MAX_DIR_BLOCKS, address_reach,
};

/// What a walk over an inode's addresses claims.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// This pass also checks every block, and drops the addresses that are beyond repair.
    Metadata,
    Data,
}

/// One walk over one inode's addresses.
struct Walk {
    ip: Inode,
    pass: Pass,
    blocks: u32,
    /// Whether it has dropped an address that no stray can bring back.
    has_lost_data: bool,
}

impl Walk {
    /// Returns the address that takes the place of the one for `label`.
    fn drop_address(&mut self, label: Label) -> u32 {
        let is_data = self.ip.content() == Some(Kind::Data) && label.kind != Kind::Xattr;
        self.has_lost_data |= is_data && label.level <= 1 && label.index < self.ip.size_in_blocks();
        0
    }
}

impl Checker<'_> {
    pub(super) fn check_blocks(&mut self) -> Result<()> {
        let mut tried = Default::default();
        loop {
            let miscounted = self.walk_inodes()?;
            let is_settled = self.newly_contested.is_empty();
            self.contested.append(&mut self.newly_contested);
            // The blocks below a stray have yet to be checked, so that takes another walk too.
            if !self.attach_strays(&mut tried)? && is_settled {
                return miscounted
                    .into_iter()
                    .try_for_each(|(ino, found)| self.recount(ino, found));
            }
        }
    }

    /// Finds out anew which blocks are in use. Returns the inodes whose counts differ from what they have.
    fn walk_inodes(&mut self) -> Result<Vec<(Ino, u32)>> {
        for group in &mut self.groups {
            group.blocks = Bitmap::new_zeroed();
        }
        let owners = self.nodes.iter().filter(|(_, node)| node.has_blocks);
        let inos = Vec::from_iter(owners.map(|(&ino, _)| ino));
        let mut miscounted = Vec::new();
        let mut done = 0;
        for pass in [Pass::Metadata, Pass::Data] {
            for &ino in &inos {
                (self.progress)(done, 2 * inos.len() as u64);
                done += 1;
                let Walk { ip, blocks, .. } = self.walk_inode(ino, pass)?;
                if pass == Pass::Data && ip.blocks != blocks {
                    miscounted.push((ino, blocks));
                }
            }
        }
        Ok(miscounted)
    }

    /// Corrects an inode's count. If blocks are missing, any of its holes may have been one of them.
    fn recount(&mut self, ino: Ino, found: u32) -> Result<()> {
        let mut ip = self.fs.peek(ino)?;
        self.report(
            format_args!("inode {ino} counts {} blocks, but has {found}", ip.blocks),
            "corrected",
        );
        let is_short = found < ip.blocks && ip.content().is_some();
        if is_short && self.fs.count_holes(&ip, 0..ip.size_in_blocks())? > 0 {
            self.mark_lost(&mut ip)?;
        }
        ip.blocks = found;
        self.amend(ino, |stored| **stored = *ip)
    }

    /// Notes that `ip` has lost some of its blocks. The caller stores it.
    fn mark_lost(&mut self, ip: &mut Inode) -> Result<()> {
        self.harm(ip.ino, Harm::LostContent);
        if ip.content() == Some(Kind::Data) {
            self.allow_losses()?;
            ip.lost_below = ip.size_in_blocks();
        }
        Ok(())
    }

    /// Marks a data block as used. Returns false if it is already.
    pub(super) fn claim(&mut self, block: BlockNo) -> bool {
        let Some((group, bit)) = self.fs.locate_run(block, 1) else { return false };
        let blocks = &mut self.groups[group as usize].blocks;
        let was_free = !blocks.get(bit);
        blocks.set(bit..bit + 1, Bit::Set);
        was_free
    }

    fn walk_inode(&mut self, ino: Ino, pass: Pass) -> Result<Walk> {
        let before = self.fs.peek(ino)?;
        let mut after = before;
        let mut walk = Walk { ip: before, pass, blocks: 0, has_lost_data: false };
        if before.content().is_some() {
            for (index, address) in (0..).zip(&mut after.addr) {
                let (level, first) = address_reach(index);
                *address = self.visit(&mut walk, *address, content_label(&before, level, first))?;
            }
        }
        after.xattr = self.visit(&mut walk, before.xattr, Kind::Xattr.of(ino.0, 0))?;
        if after.xattr != before.xattr {
            // An ACL may have been among them. The mode alone would let in more than that did.
            after.close_to_others();
            after.blocks = after.blocks.saturating_sub(1);
            self.harm(ino, Harm::LostAttributes);
        }
        if walk.has_lost_data {
            self.mark_lost(&mut after)?;
        }
        if walk.ip.size != before.size {
            self.report(format_args!("directory {ino} has blocks past its end"), "taken in");
            after.size = walk.ip.size;
        }
        if *after != *before {
            self.amend(ino, |ip| **ip = *after)?;
        }
        Ok(walk)
    }

    /// Checks the block at `address`, and all below it. Returns that address, or 0 to drop it.
    fn visit(&mut self, walk: &mut Walk, address: u32, label: Label) -> Result<u32> {
        let Some(block) = BlockNo::new(address) else { return Ok(0) };
        let ino = walk.ip.ino;
        let is_data = label.kind == Kind::Data;
        match walk.pass {
            Pass::Metadata => {
                if let Err(fault) = self.inspect(block, label)? {
                    let closes = label.kind == Kind::Xattr;
                    let repair = if closes {
                        "dropped, and the file closed to all but its owner"
                    } else {
                        "dropped"
                    };
                    self.report(format_args!("inode {ino}: {fault}"), repair);
                    return Ok(walk.drop_address(label));
                }
                if !is_data {
                    self.claim(block);
                }
            }
            Pass::Data if is_data && !self.claim_data(&walk.ip, label.index, block)? => {
                self.report(format_args!("inode {ino}: block {block} is claimed twice"), "dropped");
                return Ok(walk.drop_address(label));
            }
            Pass::Data => {}
        }
        if is_data && self.outdated.contains(&block) {
            self.harm(ino, Harm::LostContent);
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

    /// Claims `block` as logical block `lbn` of a file, and returns whether that may keep it.
    fn claim_data(&mut self, ip: &Inode, lbn: u32, block: BlockNo) -> Result<bool> {
        if !self.contested.contains(&block) {
            if !self.claim(block) {
                self.newly_contested.insert(block);
            }
            return Ok(true);
        }
        let proof = self.passes_checksum(ip.ino, lbn, block)?;
        let is_needed = ip.unverified == 0 && lbn < ip.size_in_blocks();
        let keeps = proof.unwrap_or(is_needed) && self.claim(block);
        if keeps && proof.is_none() {
            self.harm(ip.ino, Harm::Unverified);
        }
        Ok(keeps)
    }

    fn visit_below(&mut self, walk: &mut Walk, block: BlockNo, label: Label) -> Result<()> {
        let level = u32::from(label.level) - 1;
        let before: Indirect = *layout::body(&self.fs.disk().read(block, label)?);
        let mut after = before;
        for (index, address) in (0..).zip(&mut after) {
            let below = content_label(&walk.ip, level, label.index + index * FANOUT.pow(level));
            *address = self.visit(walk, *address, below)?;
        }
        if after != before {
            self.rewrite(block, label, &after)?;
        }
        Ok(())
    }

    /// Says what is wrong with one block, if it is beyond mending.
    fn inspect(&mut self, block: BlockNo, label: Label) -> Result<Sifted<()>> {
        let fault = |what| sift(Err(Error::damaged(block, what)));
        match label.kind {
            _ if self.fs.locate_run(block, 1).is_none() => fault("not a data block"),
            Kind::Data => Ok(Ok(())),
            Kind::Directory if label.index >= MAX_DIR_BLOCKS => fault("past any directory's end"),
            _ => self.mend(block, label),
        }
    }
}

/// The label of the block of `ip` that is `level` indirect blocks above its logical block `first`.
fn content_label(ip: &Inode, level: u32, first: u32) -> Label {
    match level {
        0 => ip.content().unwrap_or(Kind::Data).of(ip.ino.0, first),
        _ => ip.ino.indirect(level, first),
    }
}
