//! Reading the superblock, and finding its backup.

use super::Disk;
use crate::cache::BlockNo;
use crate::error::{Error, Result, sift};
use crate::layout::{
    self, BLOCK64, Kind, LOG_ENDS, LOG_HEADER, MAGIC, SUPERBLOCK, Superblock, UNFINISHED, VERSION,
};

impl Disk {
    /// Reads the superblock at `block`, if one that this release can use is there.
    pub fn superblock_at(&self, block: BlockNo) -> Result<Superblock> {
        let sb = self.any_superblock_at(block)?;
        newer(&sb).map_or(Ok(sb), |newer| Err(Error::Unusable(newer)))
    }

    /// Reads an intact superblock. Only if it is not `newer` is its geometry known to be sound.
    fn any_superblock_at(&self, block: BlockNo) -> Result<Superblock> {
        if self.size / BLOCK64 <= block.get().into() {
            return Err(Error::damaged(block, "the superblock is missing"));
        }
        let buf = self.cache.bread(self.addr(block, Kind::Superblock))?;
        let sb: Superblock = *layout::body(&buf);
        if sb.magic != MAGIC {
            return Err(Error::damaged(block, "the superblock has no magic number"));
        }
        let intact =
            layout::is_sealed(&sb.uuid, block, &buf) && Kind::Superblock.label().is_on(&buf);
        match (intact, newer(&sb)) {
            (true, Some(_)) => Ok(sb),
            (false, Some(newer)) => Err(Error::damaged(block, format!("bad checksum, or {newer}"))),
            (false, None) => Err(Error::damaged(block, "superblock with a bad checksum")),
            (true, None) if sb.version == 0 => Err(Error::damaged(block, "impossible version")),
            (true, None) => sb.check_geometry().map(|()| sb).map_err(|f| Error::damaged(block, f)),
        }
    }

    /// Looks for the backup superblock in each place where it can be.
    ///
    /// File data can be in all the others, and may be the backup of a smaller image. It is never in
    /// the first blocks, so what is left of those must vouch for a backup. Failing that, the backup
    /// must describe most of the device.
    pub fn find_backup(&self) -> Result<Option<Superblock>> {
        let mut best = None;
        for block in LOG_ENDS.into_iter().filter_map(BlockNo::new) {
            let found = sift(self.any_superblock_at(block))?;
            let Some(sb) = found.ok().filter(|sb| sb.log_end == block.get()) else { continue };
            let rank = (self.vouches_for(&sb)?, sb.bytes() <= self.size, sb.blocks);
            if (rank.0 || sb.bytes() > self.size / 2) && best.is_none_or(|(best, _)| rank > best) {
                best = Some((rank, block));
            }
        }
        best.map(|(_, block)| self.superblock_at(block)).transpose()
    }

    pub fn vouches_for(&self, backup: &Superblock) -> Result<bool> {
        let remains = sift(self.read_raw(SUPERBLOCK))?.map(|buf| *layout::body::<Superblock>(&buf));
        let header = sift(self.read_raw(LOG_HEADER))?;
        Ok(remains.is_ok_and(|sb| sb.magic == MAGIC && sb.uuid == backup.uuid)
            || header.is_ok_and(|buf| layout::is_sealed(&backup.uuid, LOG_HEADER, &buf)))
    }

    /// Whether this is a sixfs image, even a damaged or a newer one.
    fn is_sixfs(&self) -> Result<bool> {
        let marked = self.size >= 2 * BLOCK64
            && layout::body::<Superblock>(&self.read_raw(SUPERBLOCK)?).magic == MAGIC;
        Ok(marked || self.find_backup()?.is_some())
    }

    /// Reads the superblock, and checks that the device holds all that it describes.
    pub fn superblock(&self) -> Result<Superblock> {
        if !self.is_sixfs()? {
            return Err(Error::Unusable("not a sixfs image".into()));
        }
        let sb = self.superblock_at(SUPERBLOCK)?;
        self.check_size(&sb).map(|()| sb)
    }

    pub fn check_size(&self, sb: &Superblock) -> Result<()> {
        let (has, needs) = (self.size, sb.bytes());
        if has < needs {
            let fault =
                format!("the image is truncated: it has {has} of the filesystem's {needs} bytes");
            return Err(Error::Unusable(fault));
        }
        Ok(())
    }

    /// Writes a superblock in place, outside the journal.
    pub fn put_superblock(&self, block: BlockNo, sb: &Superblock) -> Result<()> {
        let mut buf = self.blank(block, Kind::Superblock.label())?;
        *layout::body_mut(&mut buf) = *sb;
        Ok(buf.bwrite()?)
    }
}

/// Why this release cannot read the filesystem, if it cannot.
fn newer(sb: &Superblock) -> Option<String> {
    match (sb.version, sb.read_features) {
        (..=VERSION, 0) => None,
        (..=VERSION, UNFINISHED) => Some("mkfs-sixfs did not finish; run it again, with -F".into()),
        (..=VERSION, features) => Some(format!("features {features:#x} need a newer sixfs")),
        (version, _) => Some(format!("format version {version} needs a newer sixfs")),
    }
}
