//! Making a filesystem, and growing one. Both take the same time at any size, because a group is
//! written only when it is first needed.

use super::{Fs, New, Options};
use crate::device::BlockDevice;
use crate::error::{Error, Result};
use crate::journal;
use crate::layout::{Dinode, FileType, Ino, SUPERBLOCK, Superblock, UNFINISHED};

/// Writes the filesystem that `sb` plans, with an empty root directory, and opens it. Nobody else
/// will open it until it has been closed.
pub fn format(device: impl BlockDevice, mut sb: Superblock, options: Options) -> Result<Fs> {
    let mut disk = options.disk(device)?;
    disk.check_size(&sb)?;
    disk.set_uuid(sb.uuid);
    sb.read_features |= UNFINISHED;
    disk.put_superblock(SUPERBLOCK, &sb)?;
    disk.put_superblock(sb.backup(), &sb.for_backup())?;
    let (journal, log) = journal::format(disk, sb.backup(), options.discard)?;
    let fs = Fs::new(journal, log, sb, options);
    let root = fs.draft_dir(Ino::ROOT, 0o755, (0, 0))?;
    fs.begin()?.step(|step| step.ialloc(root))?;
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
        self.begin()?.step(|step| {
            *step.sb_mut() = new;
            Ok(())
        })?;
        self.close()?;
        Ok(new)
    }
}
