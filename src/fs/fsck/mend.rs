//! Saving what a damaged block of metadata still holds.
//!
//! One flipped bit is found from the checksum, and costs nothing. After wider damage, whatever is
//! still plausible is kept, and reported as unverified.

use zerocopy::{FromZeros, IntoBytes};

use super::{Checker, Harm};
use crate::cache::BlockNo;
use crate::error::{Error, Result, sift};
use crate::layout::{
    self, BLOCK, Bytes, Dinode, INODES_PER_BLOCK, Indirect, Ino, Inodes, Kind, Label, dirent, xattr,
};

/// A copy of a block, aligned as a buffer is.
#[repr(align(8))]
struct Block([u8; BLOCK]);

impl Checker<'_> {
    /// Makes `block` a sound one with `label` if anything of it can be saved, or else says why not.
    pub(super) fn mend(
        &mut self,
        block: BlockNo,
        label: Label,
    ) -> Result<std::result::Result<(), String>> {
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
        let labelled = label.is_on(bytes);
        let foreign = !labelled && self.is_anothers(block, label, bytes);
        if foreign || !(exact || self.keep_plausible(label, labelled, bytes)?) {
            return Ok(Err(fault));
        }
        self.problem(fault, if exact { "one bit put right" } else { "what is plausible kept" })?;
        let mut buf = disk.blank(block, label)?;
        *layout::body_mut(&mut buf) = *layout::body::<Bytes>(bytes);
        self.tx.write(buf);
        // The one bit may have hidden more.
        if exact { self.mend(block, label) } else { Ok(Ok(())) }
    }

    /// Whether `bytes`, which lack `label`, may be something else instead of a spoilt form of that.
    fn is_anothers(&self, block: BlockNo, label: Label, bytes: &[u8]) -> bool {
        let sb = &self.tx.sb;
        let sealed = |place| layout::is_sealed(&sb.uuid, place, bytes);
        if label.kind == Kind::Inodes {
            let claim = Label::read(Kind::Inodes, bytes)
                .filter(|label| label.owner < sb.groups() && label.index < sb.ilist_blocks());
            return sealed(block)
                || claim.is_some_and(|l| sealed(sb.ilist_block(l.owner, l.index)));
        }
        // An address that is itself a guess may lead to a sound file's data.
        let guessed =
            self.harmed.get(&Ino(label.owner)).is_some_and(|h| h.contains(&Harm::Unverified));
        guessed || sealed(block) || Label::read(label.kind, bytes).is_some()
    }

    /// Clears what makes no sense in a block, and returns whether it is worth keeping. One that is
    /// not `labelled` may be another's data, so its content must speak for it.
    fn keep_plausible(&mut self, label: Label, labelled: bool, bytes: &mut [u8]) -> Result<bool> {
        let (kept, harm) = match label.kind {
            Kind::Inodes => return self.keep_inodes(label, layout::body_mut(bytes)),
            Kind::Directory => (dirent::salvage(layout::body_mut(bytes)) > 0, Harm::LostContent),
            Kind::Indirect => {
                let addresses: &mut Indirect = layout::body_mut(bytes);
                let count = |addresses: &Indirect| addresses.iter().filter(|&&a| a != 0).count();
                let before = count(addresses);
                addresses.iter_mut().filter(|a| !self.may_be_in_use(**a)).for_each(|a| *a = 0);
                (labelled || count(addresses) * 2 > before, Harm::Unverified)
            }
            Kind::Xattr => {
                // The other namespaces grant rights, which a guess must not.
                let mut all = xattr::decode(layout::body(bytes)).unwrap_or_default();
                all.retain(|name, _| name.starts_with(b"user."));
                xattr::encode(&all).into_iter().for_each(|body| *layout::body_mut(bytes) = body);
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
                // Nor may a guess run with its owner's rights.
                dinode.mode &= if dinode.is_dir() { !0 } else { !(libc::S_ISUID | libc::S_ISGID) };
                self.harm(self.tx.sb.ino(label.owner, bit), Harm::Unverified);
            } else {
                *dinode = Dinode::new_zeroed();
            }
        }
        self.ruined.insert(self.tx.sb.ilist_block(label.owner, label.index));
        Ok(inodes.as_bytes().iter().any(|&byte| byte != 0))
    }
}
