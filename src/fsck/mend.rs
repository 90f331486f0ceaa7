//! Saving what a damaged block of metadata still holds.
//!
//! One flipped bit is found from the checksum, and costs nothing. After wider damage, a block is given up,
//! unless it leads to file data. An address is then kept if its block has the right checksum, and an
//! inode is kept with a mark that it is unverified.

use zerocopy::{FromZeros, IntoBytes};

use super::{Checker, Harm};
use crate::cache::BlockNo;
use crate::error::{Error, Result, Sifted, sift};
use crate::layout::{
    self, BLOCK, Bytes, Dinode, FileType, INODES_PER_BLOCK, Indirect, Ino, Inodes, Kind, Label,
    dirent, xattr,
};

/// A copy of a block, aligned as a buffer is.
#[repr(align(8))]
struct Block([u8; BLOCK]);

impl Checker<'_> {
    /// Makes `block` a sound one with `label` if anything of it can be saved, or else says why not.
    pub(super) fn mend(&mut self, block: BlockNo, label: Label) -> Result<Sifted<()>> {
        let disk = self.fs.disk();
        let read = disk.read(block, label).and_then(|buf| match label.kind {
            Kind::Directory if !dirent::is_well_formed(layout::body(&buf)) => {
                Err(Error::damaged(block, "malformed entries"))
            }
            Kind::Xattr if xattr::decode(layout::body(&buf)).is_none() => {
                Err(Error::damaged(block, "malformed attributes"))
            }
            _ => Ok(()),
        });
        let Err(fault) = sift(read)? else { return Ok(Ok(())) };
        let mut copy = Block([0; BLOCK]);
        if sift(disk.read_raw(block).map(|buf| copy.0.copy_from_slice(&buf)))?.is_err() {
            return Ok(Err(fault));
        }
        let Block(bytes) = &mut copy;
        if layout::mend_bit(&disk.uuid, block, bytes) && label.is_on(bytes) {
            self.report(fault, "one bit put right");
            self.rewrite(block, label, layout::body::<Bytes>(bytes))?;
            // A block whose checksum is right again may still be malformed.
            return self.mend(block, label);
        }
        match (label.kind, label.level) {
            (Kind::Inodes, _) if self.keep_inodes(label, layout::body_mut(bytes))? => {
                self.report(
                    fault,
                    "its inodes kept unverified, and closed to all but their owners",
                );
                self.allow_losses()?;
            }
            (Kind::Indirect, 1) if self.keep_addresses(label, layout::body_mut(bytes))? => {
                self.report(fault, "kept as far as checksums prove it");
            }
            _ => return Ok(Err(fault)),
        }
        self.rewrite(block, label, layout::body::<Bytes>(bytes)).map(Ok)
    }

    /// Clears the addresses that no checksum proves, and returns whether any are left.
    fn keep_addresses(&self, label: Label, addresses: &mut Indirect) -> Result<bool> {
        for (lbn, address) in (label.index..).zip(addresses.iter_mut()) {
            let Some(block) = BlockNo::new(*address) else { continue };
            if self.passes_checksum(Ino(label.owner), lbn, block)? != Some(true) {
                *address = 0;
            }
        }
        Ok(addresses.iter().any(|&address| address != 0))
    }

    /// Marks the inodes that may be in use, clears the others, and returns whether any are left.
    fn keep_inodes(&mut self, label: Label, inodes: &mut Inodes) -> Result<bool> {
        let stored = self.stored_group(label.owner)?.ok();
        for (bit, dinode) in (label.index * INODES_PER_BLOCK..).zip(inodes.iter_mut()) {
            let marked = stored.as_ref().is_none_or(|group| group.inodes.get(bit));
            if marked && FileType::from_mode(dinode.mode).is_some() {
                dinode.distrust();
                self.harm(self.op.sb().ino(label.owner, bit), Harm::Unverified);
            } else {
                *dinode = Dinode::new_zeroed();
            }
        }
        Ok(inodes.as_bytes().iter().any(|&byte| byte != 0))
    }
}
