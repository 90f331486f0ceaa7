//! Finding the blocks that each inode owns.
//!
//! Metadata is claimed first, since its labels prove whose it is. File data has no such proof, so
//! when two files claim a block, each ends up with a copy.

use nix::errno::Errno;

use super::{Checker, Reporter, sift};
use crate::cache::BlockNo;
use crate::error::{Error, Result};
use crate::fs::{Change, Fs, Inode};
use crate::layout::{
    self, BLOCK64, FANOUT, Indirect, Ino, Kind, Label, address_reach, dirent, xattr,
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
        let inos: Vec<Ino> =
            self.nodes.iter().filter(|(_, node)| node.has_blocks).map(|(&ino, _)| ino).collect();
        let walks =
            [false, true].into_iter().flat_map(|data| inos.iter().map(move |&ino| (ino, data)));
        for (done, (ino, data)) in (0..).zip(walks) {
            self.reporter.progress(done, 2 * inos.len() as u64);
            self.walk_inode(ino, data)?;
        }
        self.revive_directories()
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
            && let Err(fault) = self.inspect(&walk.ip, block, label)?
        {
            self.problem(format_args!("inode {ino}: {fault}"), "dropped")?;
            return Ok(0);
        }
        if walk.data == (label.kind == Kind::Data) && !self.claim(block) {
            self.problem(format_args!("inode {ino}: block {block} is claimed twice"), "copied")?;
            self.shared.push((ino, label.index, block));
            return Ok(0);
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

    /// Says what is wrong with one block, if anything.
    fn inspect(
        &self,
        ip: &Inode,
        block: BlockNo,
        label: Label,
    ) -> Result<std::result::Result<(), String>> {
        let fault = |what| Err(Error::damaged(block, what));
        sift(match label.kind {
            _ if self.fs.locate_run(block, 1).is_none() => fault("not a data block"),
            Kind::Data => Ok(()),
            Kind::Directory if label.index >= ip.size_in_blocks() => {
                fault("past the directory's end")
            }
            kind => self.fs.disk().read(block, label).and_then(|buf| match kind {
                Kind::Directory if !dirent::is_well_formed(layout::body(&buf)) => {
                    fault("malformed entries")
                }
                Kind::Xattr if xattr::decode(layout::body(&buf)).is_none() => {
                    fault("malformed attributes")
                }
                _ => Ok(()),
            }),
        })
    }
}

/// The label of the block of `ip` that is `level` steps above its logical block `first`.
fn content_label(ip: &Inode, (level, first): (u32, u32)) -> Label {
    match level {
        0 => ip.content().unwrap_or(Kind::Data).of(ip.ino.0, first),
        _ => ip.ino.indirect(level, first),
    }
}

/// Gives each file that lost a doubly claimed block a copy of it.
pub(super) fn copy_shared(
    fs: &Fs,
    shared: &[(Ino, u32, BlockNo)],
    reporter: &mut dyn Reporter,
) -> Result<()> {
    for &(ino, lbn, block) in shared {
        let (ip, offset) = (fs.peek(ino)?, u64::from(lbn) * BLOCK64);
        let len = ip.size.saturating_sub(offset).min(BLOCK64) as usize;
        let bytes = fs.cache().bread(fs.disk().addr(block, Kind::Data))?[..len].to_vec();
        match fs.write(ino, offset, &bytes) {
            Err(Error::Refused(Errno::ENOSPC)) => {
                reporter.problem(
                    &format!("inode {ino}: no space to copy block {block}"),
                    "left as a hole",
                );
            }
            result => drop(result?),
        }
        fs.setattr(ino, &Change { mtime: Some(ip.mtime), ..Change::default() })?;
    }
    Ok(())
}
