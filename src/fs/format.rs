//! Making a filesystem, and growing one. Both take the same time at any size, because a group is
//! written only when it is first needed.

use super::{Fs, New, Options};
use crate::device::BlockDevice;
use crate::error::{Error, Result};
use crate::journal::{self, Disk};
use crate::layout::{Dinode, FileType, Ino, SUPERBLOCK, Superblock};

/// Writes the filesystem that `sb` plans, with an empty root directory, and opens it.
pub fn format(device: impl BlockDevice, sb: Superblock, options: Options) -> Result<Fs> {
    let mut disk = Disk::new(device, &options.cache)?;
    disk.check_size(&sb)?;
    disk.set_uuid(sb.uuid);
    disk.put_superblock(SUPERBLOCK, &sb)?;
    disk.put_superblock(sb.backup(), &sb.for_backup())?;
    journal::format(&disk, sb.backup())?;
    let fs = Fs::on(disk, options)?;
    fs.change(|tx| tx.ialloc(fs.draft_dir(Ino::ROOT, 0o755, (0, 0))?))?;
    Ok(fs)
}

impl Fs {
    /// An empty directory, for those that are not made by `create`.
    pub(super) fn draft_dir(
        &self,
        parent: Ino,
        permissions: u32,
        (uid, gid): (u32, u32),
    ) -> Result<Dinode> {
        let new = New { mode: FileType::Directory.mode(permissions), uid, gid, ..New::default() };
        let mut dir = self.draft(parent, &new)?;
        dir.links = 2;
        Ok(dir)
    }

    /// The superblock after growing to `bytes`, if that is possible.
    pub fn plan_growth(&self, bytes: u64) -> Result<Superblock> {
        let old = self.superblock();
        if bytes < old.bytes() {
            return Err(Error::Unusable(format!(
                "cannot shrink from {} bytes; copy it instead: \
                 sixfs export IMAGE | mkfs-sixfs -d - NEW SIZE",
                old.bytes()
            )));
        }
        let mut new =
            Superblock { blocks: Superblock::blocks_in(bytes).map_err(Error::Unusable)?, ..old };
        new.check_geometry()
            .map_err(|fault| Error::Unusable(format!("cannot grow that far: {fault}")))?;
        new.free_blocks = new.free_blocks.saturating_add(new.data_blocks() - old.data_blocks());
        new.free_inodes = new.free_inodes.saturating_add(new.inodes() - old.inodes());
        Ok(new)
    }

    /// Grows to `bytes`, which the device must have, in one transaction, and closes.
    pub fn grow(self, bytes: u64) -> Result<Superblock> {
        self.recover()?;
        let new = self.plan_growth(bytes)?;
        self.disk().check_size(&new)?;
        self.change(|tx| {
            tx.sb = new;
            Ok(())
        })?;
        self.close().map(|()| new)
    }
}
