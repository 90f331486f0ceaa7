//! Making a filesystem. That takes the same time at any size, because a group is written only when it
//! is first needed.

use super::names::New;
use super::{Fs, MIN_CACHE, Options, cache_of};
use crate::device::BlockDevice;
use crate::error::Result;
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
    let (journal, log) = journal::format(disk, sb.backup(), options.discard, options.use_of_log())?;
    let fs = Fs::new(journal, log, sb, options);
    let root = fs.draft_dir(Ino::ROOT, 0o755, (0, 0))?;
    fs.begin()?.step(|step| step.ialloc(root))?;
    Ok(fs)
}

/// The superblock of the filesystem that `device` holds, if any.
pub fn old_superblock(device: impl BlockDevice) -> Option<Superblock> {
    let disk = Options { cache: cache_of(MIN_CACHE), ..Options::default() }.disk(device).ok()?;
    let sb = disk.any_superblock_at(SUPERBLOCK).ok()?;
    sb.check_geometry().ok()?;
    Some(sb)
}

impl Fs {
    /// An empty directory, for those that are not made by `create`.
    pub fn draft_dir(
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
}
