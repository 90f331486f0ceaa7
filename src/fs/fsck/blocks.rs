//! Finding the blocks that each inode owns.
//!
//! Metadata is claimed first, since its labels prove whose it is. File data has no such proof. If two
//! files claim a block of it, all claims are made again in the order of the evidence for them:
//!
//! - Addresses from intact metadata come before guesses: those from a mended or an outdated block.
//! - Within each kind, an address that continues its neighbour comes first. Damage seldom makes one.
//!
//! A guess that loses to an intact address becomes a hole. Any other loser gets a copy of the block.

use nix::errno::Errno;
use zerocopy::FromZeros;

use super::{Checker, Harm};
use crate::cache::BlockNo;
use crate::disk::Flow;
use crate::error::{Error, Result, Sifted, sift};
use crate::fs::Inode;
use crate::fs::balloc::BlockMap;
use crate::fs::data::{FileRun, Was};
use crate::fs::placement::Goal;
use crate::fs::writer::Step;
use crate::layout::{
    self, BLOCK64, Bit, Bitmap, FANOUT, Indirect, Ino, Kind, Label, MAX_DIR_BLOCKS, address_reach,
};

/// A file's claim to a block that had been claimed already.
pub(super) struct SecondClaim {
    ino: Ino,
    lbn: u32,
    block: BlockNo,
    /// Whether this claim is a guess, and the first one is not.
    is_wrong_guess: bool,
}

/// What a walk over an inode's addresses claims.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// This pass also checks every block, and drops the addresses that are beyond repair.
    Metadata,
    Data,
    /// The data whose address continues the one before or after it.
    DataInRuns,
    /// The rest of the data.
    LoneData,
}

/// In which order file data is claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    /// By inode number, which takes one pass.
    Any,
    ByEvidence,
}

/// One walk over one inode's addresses.
struct Walk<'a> {
    ip: Inode,
    pass: Pass,
    /// The blocks of each group that were claimed before the first guess, once the guesses have begun.
    proven: &'a [BlockMap],
    blocks: u32,
}

impl Checker<'_> {
    pub(super) fn check_blocks(&mut self) -> Result<()> {
        let mut tried = Default::default();
        self.walk_inodes(Order::Any)?;
        // The blocks below a stray have yet to be checked, so the walk starts again.
        while self.attach_strays(&mut tried)? {
            self.walk_inodes(Order::Any)?;
        }
        if !self.shared.is_empty() {
            self.walk_inodes(Order::ByEvidence)?;
        }
        self.drop_wrong_guesses()?;
        self.find_new_holes()
    }

    /// Notes the damaged inodes that have fewer blocks than they counted. Addresses that damage
    /// has zeroed look like holes, so nothing else shows that loss.
    fn find_new_holes(&mut self) -> Result<()> {
        for (ino, harms) in &mut self.harmed {
            let Some(node) = self.nodes.get(ino) else { continue };
            if !harms.contains(&Harm::Unverified) {
                continue;
            }
            let ip = self.fs.peek(*ino)?;
            let has_lost_xattr_block = ip.xattr == 0 && harms.contains(&Harm::LostAttributes);
            if ip.blocks + u32::from(has_lost_xattr_block) < node.stored_blocks {
                let has_content = ip.content().is_some() && ip.size > 0;
                // If the inode has no content, and names no block of attributes now, that block is the missing one.
                let lacks_attributes = !has_content && ip.xattr == 0;
                harms.insert(if lacks_attributes {
                    Harm::LostAttributes
                } else {
                    Harm::LostContent
                });
            }
        }
        Ok(())
    }

    /// Finds out anew which blocks are in use.
    fn walk_inodes(&mut self, order: Order) -> Result<()> {
        for group in &mut self.groups {
            group.blocks = Bitmap::new_zeroed();
        }
        self.shared.clear();
        let owners = self.nodes.iter().filter(|(_, node)| node.has_blocks);
        let inos = Vec::from_iter(owners.map(|(&ino, _)| ino));
        self.walk_each(&inos, Pass::Metadata, &[])?;
        if order == Order::Any {
            return self.walk_each(&inos, Pass::Data, &[]);
        }
        let (guessed, intact): (Vec<Ino>, Vec<Ino>) =
            inos.iter().partition(|&&ino| self.is_unverified(ino));
        self.walk_each(&intact, Pass::DataInRuns, &[])?;
        self.walk_each(&intact, Pass::LoneData, &[])?;
        let proven = Vec::from_iter(self.groups.iter().map(|group| group.blocks.clone()));
        self.walk_each(&guessed, Pass::DataInRuns, &proven)?;
        self.walk_each(&guessed, Pass::LoneData, &proven)
    }

    fn walk_each(&mut self, inos: &[Ino], pass: Pass, proven: &[BlockMap]) -> Result<()> {
        let count = inos.len() as u64;
        let done_before = if pass == Pass::Metadata { 0 } else { count };
        for (done, &ino) in (done_before..).zip(inos) {
            (self.progress)(done, 2 * count);
            self.walk_inode(ino, pass, proven)?;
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

    fn walk_inode(&mut self, ino: Ino, pass: Pass, proven: &[BlockMap]) -> Result<()> {
        let before = self.fs.peek(ino)?;
        let mut after = before;
        let mut walk = Walk { ip: before, pass, proven, blocks: 0 };
        if before.content().is_some() {
            for (index, address) in (0..).zip(&mut after.addr) {
                let (level, first) = address_reach(index);
                let label = content_label(&before, level, first);
                *address = self.visit(&mut walk, &before.addr, index as usize, label)?;
            }
        }
        after.xattr = self.visit(&mut walk, &[before.xattr], 0, Kind::Xattr.of(ino.0, 0))?;
        if walk.ip.size != before.size {
            self.report(format_args!("directory {ino} has blocks past its end"), "taken in");
            after.size = walk.ip.size;
        }
        if pass != Pass::Metadata && before.blocks != walk.blocks {
            let fault =
                format!("inode {ino} counts {} blocks, but has {}", before.blocks, walk.blocks);
            self.report(fault, "corrected");
            after.blocks = walk.blocks;
        }
        if *after != *before {
            self.amend(ino, |ip| **ip = *after)?;
        }
        Ok(())
    }

    /// Checks the block that one of `addresses` leads to, and all below it. Returns that address, or
    /// 0 to drop it.
    fn visit(
        &mut self,
        walk: &mut Walk<'_>,
        addresses: &[u32],
        index: usize,
        label: Label,
    ) -> Result<u32> {
        let Some(block) = BlockNo::new(addresses[index]) else { return Ok(0) };
        let ino = walk.ip.ino;
        if walk.pass == Pass::Metadata
            && let Err(fault) = self.inspect(block, label)?
        {
            self.report(format_args!("inode {ino}: {fault}"), "dropped");
            let is_xattr = label.kind == Kind::Xattr;
            self.harm(ino, if is_xattr { Harm::LostAttributes } else { Harm::LostContent });
            return Ok(0);
        }
        let is_data = label.kind == Kind::Data;
        let is_claimed_now = match walk.pass {
            Pass::Metadata => !is_data,
            Pass::Data => is_data,
            Pass::DataInRuns => is_data && is_in_run(addresses, index),
            Pass::LoneData => is_data && !is_in_run(addresses, index),
        };
        if is_claimed_now && !self.claim(block) {
            let is_wrong_guess = self.fs.locate_run(block, 1).is_some_and(|(group, bit)| {
                walk.proven.get(group as usize).is_some_and(|proven| proven.get(bit))
            });
            self.shared.push(SecondClaim { ino, lbn: label.index, block, is_wrong_guess });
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
        Ok(block.get())
    }

    fn visit_below(&mut self, walk: &mut Walk<'_>, block: BlockNo, label: Label) -> Result<()> {
        let level = u32::from(label.level) - 1;
        let before: Indirect = *layout::body(&self.fs.disk().read(block, label)?);
        let mut after = before;
        for (index, address) in (0..).zip(&mut after) {
            let below = content_label(&walk.ip, level, label.index + index * FANOUT.pow(level));
            *address = self.visit(walk, &before, index as usize, below)?;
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

    /// Makes holes of the guessed addresses that lead to a sound file's blocks. A copy would only
    /// show that file's bytes in another.
    fn drop_wrong_guesses(&mut self) -> Result<()> {
        let wrong = Vec::from_iter(self.shared.extract_if(.., |claim| claim.is_wrong_guess));
        for SecondClaim { ino, lbn, block, .. } in wrong {
            self.report(format_args!("inode {ino}: block {block} is another file's"), "dropped");
            self.harm(ino, Harm::LostContent);
            self.op.step_on(ino, |step, ip| {
                let extent = step.fs.bmap(ip, lbn, 1)?;
                step.set_address(ip, &extent, None)
            })?;
        }
        Ok(())
    }

    /// Gives each file that claimed a block second a copy of it. The bitmaps are right by now.
    pub(super) fn copy_shared(&mut self) -> Result<()> {
        for SecondClaim { ino, lbn, block, .. } in std::mem::take(&mut self.shared) {
            let fault = format!("inode {ino}: block {block} is claimed twice");
            let read = self.fs.disk().read_data(block, 1, Flow::Cached, &[]);
            let bytes = sift(read)?.ok().map(|run| run[0].to_vec());
            if self.op.step_on(ino, |step, ip| give_copy(step, ip, lbn, bytes.as_deref()))? {
                self.report(fault, "copied");
                self.harm(ino, Harm::Unverified);
            } else {
                self.report(fault, "left as a hole");
                self.harm(ino, Harm::LostContent);
            }
        }
        Ok(())
    }
}

/// Whether one of `addresses` is next on the disk to the address before or after it.
fn is_in_run(addresses: &[u32], index: usize) -> bool {
    let neighbours = &addresses[index.saturating_sub(1)..addresses.len().min(index + 2)];
    neighbours.windows(2).any(|pair| pair[0].wrapping_add(1) == pair[1])
}

/// Puts a new block with `bytes` at `lbn`, and returns true. If the bytes could not be read, or the
/// disk is full, it puts a hole there.
fn give_copy(step: &mut Step<'_>, ip: &mut Inode, lbn: u32, bytes: Option<&[u8]>) -> Result<bool> {
    let bytes = match step.reserve(1) {
        Ok(()) => bytes,
        Err(Error::Refused(Errno::ENOSPC)) => None,
        Err(error) => return Err(error),
    };
    let extent = step.fs.bmap(ip, lbn, 1)?;
    step.set_address(ip, &extent, None)?;
    let Some(bytes) = bytes else { return Ok(false) };
    let (first, count) = step.balloc(Goal::default(), 1)?;
    step.set_address(ip, &extent, Some(first))?;
    let copy = step.note_claimed(FileRun { ino: ip.ino, lbn, first, count }, Was::Free);
    step.copy_in(copy.run, bytes, Flow::Cached)?;
    // The copy keeps the old checksum, which is right for only one of the two files.
    if let Some(old) = extent.start {
        step.store_sums(first, &step.fs.read_sums(old, 1)?)?;
    }
    Ok(true)
}

/// The label of the block of `ip` that is `level` indirect blocks above its logical block `first`.
fn content_label(ip: &Inode, level: u32, first: u32) -> Label {
    match level {
        0 => ip.content().unwrap_or(Kind::Data).of(ip.ino.0, first),
        _ => ip.ino.indirect(level, first),
    }
}
