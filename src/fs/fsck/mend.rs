//! Saving what a damaged block of metadata still holds.
//!
//! One flipped bit is found from the checksum, and costs nothing. After wider damage, whatever is
//! still plausible is kept, and reported as unverified.

use zerocopy::{FromZeros, IntoBytes};

use super::{Checker, Harm};
use crate::cache::BlockNo;
use crate::error::{Error, Result, Sifted, sift};
use crate::layout::{
    self, BLOCK, Bytes, Dinode, INODES_PER_BLOCK, Indirect, Ino, Inodes, Kind, Label, dirent, xattr,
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
        let exact = layout::mend_bit(&disk.uuid, block, bytes);
        if !label.is_on(bytes) && self.may_be_anothers(block, label, bytes) {
            return Ok(Err(fault));
        }
        if !exact && !self.keep_plausible(label, bytes)? {
            return Ok(Err(fault));
        }
        self.report(
            fault,
            if exact { "one bit put right" } else { "kept as far as it is plausible" },
        );
        self.rewrite(block, label, layout::body::<Bytes>(bytes))?;
        // A block whose checksum is right again may still be malformed.
        if exact { self.mend(block, label) } else { Ok(Ok(())) }
    }

    /// Whether `bytes`, which lack `label`, may be some other block and not a spoilt form of this one.
    fn may_be_anothers(&self, block: BlockNo, label: Label, bytes: &[u8]) -> bool {
        let sb = self.op.sb();
        let sealed = |place| layout::is_sealed(&sb.uuid, place, bytes);
        if label.kind == Kind::Inodes {
            let claim = Label::read(Kind::Inodes, bytes)
                .filter(|label| label.owner < sb.groups() && label.index < sb.ilist_blocks());
            return sealed(block)
                || claim.is_some_and(|l| sealed(sb.ilist_block(l.owner, l.index)));
        }
        // An address that is itself a guess may lead to a sound file's data.
        self.is_unverified(Ino(label.owner))
            || sealed(block)
            || Label::read(label.kind, bytes).is_some()
    }

    /// Clears what makes no sense in a block, and returns whether it is worth keeping. One that has
    /// lost its label may be another file's data, so it is kept only if its content is convincing.
    fn keep_plausible(&mut self, label: Label, bytes: &mut [u8]) -> Result<bool> {
        let labelled = label.is_on(bytes);
        let (kept, harm) = match label.kind {
            Kind::Inodes => return self.keep_inodes(label, layout::body_mut(bytes)),
            Kind::Directory => (dirent::salvage(layout::body_mut(bytes)) > 0, Harm::LostContent),
            Kind::Indirect => {
                let addresses: &mut Indirect = layout::body_mut(bytes);
                let count = |addresses: &Indirect| addresses.iter().filter(|&&a| a != 0).count();
                let before = count(addresses);
                for address in addresses.iter_mut() {
                    if !self.may_be_in_use(*address) {
                        *address = 0;
                    }
                }
                (labelled || count(addresses) * 2 > before, Harm::Unverified)
            }
            Kind::Xattr => {
                // The other namespaces grant rights, which a guess must not.
                let mut all = xattr::decode(layout::body(bytes)).unwrap_or_default();
                all.retain(|name, _| name.starts_with(b"user."));
                if let Some(body) = xattr::encode(&all) {
                    *layout::body_mut(bytes) = body;
                }
                (labelled && !all.is_empty(), Harm::LostAttributes)
            }
            Kind::Symlink => (labelled, Harm::Unverified),
            _ => return Ok(false),
        };
        if kept {
            self.harm(Ino(label.owner), harm);
        }
        Ok(kept)
    }

    fn keep_inodes(&mut self, label: Label, inodes: &mut Inodes) -> Result<bool> {
        let stored = self.stored_group(label.owner)?.ok();
        if stored.is_none() && label.index + 1 == self.groups[label.owner as usize].ready_ilist {
            // It may never have been written, and be left from an earlier filesystem.
            return Ok(false);
        }
        for (bit, dinode) in (label.index * INODES_PER_BLOCK..).zip(inodes.iter_mut()) {
            let marked = stored.as_ref().is_none_or(|group| group.inodes.get(bit));
            if marked && layout::FileType::from_mode(dinode.mode).is_some() {
                if !dinode.is_dir() {
                    // A file whose owner and mode are guesses must not run with that owner's rights.
                    dinode.mode &= !(libc::S_ISUID | libc::S_ISGID);
                }
                self.harm(self.op.sb().ino(label.owner, bit), Harm::Unverified);
            } else {
                *dinode = Dinode::new_zeroed();
            }
        }
        self.ruined.insert(self.op.sb().ilist_block(label.owner, label.index));
        Ok(inodes.as_bytes().iter().any(|&byte| byte != 0))
    }
}
