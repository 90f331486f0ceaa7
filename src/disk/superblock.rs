//! Reading the superblock, and finding its backup.

use super::Disk;
use crate::cache::BlockNo;
use crate::error::{Error, Result, sift};
use crate::layout::{
    self, BLOCK64, CHECKSUMS, INVERTED, Kind, LOG_ENDS, LOG_HEADER, LOSSES, MAGIC, SUPERBLOCK,
    Superblock, TAIL, UNFINISHED, VERSION,
};

impl Disk {
    /// Reads the superblock at `block`, if one that this release can use is there.
    pub fn superblock_at(&self, block: BlockNo) -> Result<Superblock> {
        let sb = self.any_superblock_at(block)?;
        match why_unreadable(&sb) {
            Some(reason) => Err(Error::Unusable(reason)),
            None => Ok(sb),
        }
    }

    /// Reads an intact superblock. Its geometry is checked only if this release can read it.
    pub fn any_superblock_at(&self, block: BlockNo) -> Result<Superblock> {
        if self.size() / BLOCK64 <= block.get().into() {
            return Err(Error::damaged(block, "the superblock is missing"));
        }
        let buf = self.cache.bread(self.addr(block, Kind::Superblock))?;
        let mut sb: Superblock = *layout::body(&buf);
        sb.read_features &= !TAIL;
        if sb.magic != MAGIC {
            return Err(Error::damaged(block, "the superblock has no magic number"));
        }
        let intact =
            layout::is_sealed(&sb.uuid, block, &buf) && Kind::Superblock.label().is_on(&buf);
        match why_unreadable(&sb) {
            Some(_) if intact => Ok(sb),
            Some(reason) => Err(Error::damaged(block, format!("bad checksum, or {reason}"))),
            None if !intact => Err(Error::damaged(block, "superblock with a bad checksum")),
            None if sb.version == 0 => Err(Error::damaged(block, "impossible version")),
            None => {
                sb.check_geometry().map_err(|fault| Error::damaged(block, fault))?;
                Ok(sb)
            }
        }
    }

    /// Looks for the backup superblock in each place where it can be.
    ///
    /// The other places may hold file data, and that may be the backup of another image. So a backup
    /// counts only if the first blocks vouch for it, or if it describes most of the device.
    pub fn find_backup(&self) -> Result<Option<Superblock>> {
        let mut best = None;
        for block in LOG_ENDS.into_iter().filter_map(BlockNo::new) {
            let Ok(sb) = sift(self.any_superblock_at(block))? else { continue };
            if sb.log_end != block.get() {
                continue;
            }
            let vouched = self.vouches_for(&sb)?;
            if !vouched && sb.bytes() <= self.size() / 2 {
                continue;
            }
            let fits = sb.bytes() <= self.size();
            let rank = (vouched, fits, sb.blocks);
            if best.is_none_or(|(best_rank, _)| rank > best_rank) {
                best = Some((rank, block));
            }
        }
        best.map(|(_, block)| self.superblock_at(block)).transpose()
    }

    /// Whether what is left of the superblock or of the log's header has the UUID of `backup`. File
    /// data is never in those two blocks.
    pub fn vouches_for(&self, backup: &Superblock) -> Result<bool> {
        let remains = sift(self.read_raw(SUPERBLOCK))?.map(|buf| *layout::body::<Superblock>(&buf));
        let header = sift(self.read_raw(LOG_HEADER))?;
        Ok(remains.is_ok_and(|sb| sb.magic == MAGIC && sb.uuid == backup.uuid)
            || header.is_ok_and(|buf| layout::is_sealed(&backup.uuid, LOG_HEADER, &buf)))
    }

    /// Whether this is a sixfs image, even a damaged or a newer one.
    fn is_sixfs(&self) -> Result<bool> {
        let marked = self.size() >= 2 * BLOCK64
            && layout::body::<Superblock>(&self.read_raw(SUPERBLOCK)?).magic == MAGIC;
        Ok(marked || self.find_backup()?.is_some())
    }

    /// Reads the superblock, and checks that the device holds all that it describes.
    pub fn superblock(&self) -> Result<Superblock> {
        if !self.is_sixfs()? {
            return Err(Error::Unusable("not a sixfs image".into()));
        }
        let sb = self.superblock_at(SUPERBLOCK)?;
        self.check_size(&sb)?;
        Ok(sb)
    }

    pub fn check_size(&self, sb: &Superblock) -> Result<()> {
        let has = self.size();
        let needs = sb.bytes();
        if has < needs {
            let fault =
                format!("the image is truncated: it has {has} of the filesystem's {needs} bytes");
            return Err(Error::Unusable(fault));
        }
        Ok(())
    }

    /// Sets or clears the superblock's feature `TAIL` in place, and returns whether that was a change.
    /// The log is empty.
    pub fn set_tail_feature(&self, is_set: bool) -> Result<bool> {
        let mut buf = self.read(SUPERBLOCK, Kind::Superblock.label())?;
        let features = &mut layout::body_mut::<Superblock>(&mut buf).read_features;
        let changes = (*features & TAIL != 0) != is_set;
        if changes {
            *features ^= TAIL;
            buf.bwrite()?;
        }
        Ok(changes)
    }

    /// Writes a superblock in place, outside the journal.
    pub fn put_superblock(&self, block: BlockNo, sb: &Superblock) -> Result<()> {
        let mut buf = self.blank(block, Kind::Superblock.label())?;
        *layout::body_mut(&mut buf) = *sb;
        Ok(buf.bwrite()?)
    }
}

/// Why this release cannot read the filesystem, if it cannot.
fn why_unreadable(sb: &Superblock) -> Option<String> {
    match (sb.version, sb.read_features & !(CHECKSUMS | INVERTED | LOSSES)) {
        (..=VERSION, 0) => None,
        (..=VERSION, UNFINISHED) => Some(
            "mkfs-sixfs did not finish; run it again, or the unpack that made this, with -F".into(),
        ),
        (..=VERSION, features) => Some(format!("features {features:#x} need a newer sixfs")),
        (version, _) => Some(format!("format version {version} needs a newer sixfs")),
    }
}
