//! What the library tells of files.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use crate::fs::{self, Inode};
use crate::layout::{self, BLOCK64};

/// What kind of file something is. [`Metadata::mode`] tells the special files apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileType(layout::FileType);

impl FileType {
    /// Whether it is a regular file.
    pub fn is_file(self) -> bool {
        self.0 == layout::FileType::File
    }

    /// Whether it is a directory.
    pub fn is_dir(self) -> bool {
        self.0 == layout::FileType::Directory
    }

    /// Whether it is a symlink.
    pub fn is_symlink(self) -> bool {
        self.0 == layout::FileType::Symlink
    }
}

/// A file's attributes, as they were at one moment.
#[derive(Clone)]
pub struct Metadata {
    ino: layout::Ino,
    inode: layout::Dinode,
}

// Like the type in std that it stands for, this is no collection.
#[allow(clippy::len_without_is_empty)]
impl Metadata {
    pub(super) fn of(ip: &Inode) -> Self {
        Self { ino: ip.ino, inode: **ip }
    }

    /// What kind of file it is.
    pub fn file_type(&self) -> FileType {
        FileType(self.inode.file_type())
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.file_type().is_file()
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.file_type().is_dir()
    }

    /// Whether it is a symlink.
    pub fn is_symlink(&self) -> bool {
        self.file_type().is_symlink()
    }

    /// The size in bytes.
    pub fn len(&self) -> u64 {
        self.inode.size
    }

    /// The room that it takes, in units of 512 bytes.
    pub fn blocks(&self) -> u64 {
        u64::from(self.inode.blocks) * (BLOCK64 / 512)
    }

    /// The type and the permissions, as in `st_mode`.
    pub fn mode(&self) -> u32 {
        self.inode.mode
    }

    /// The owner.
    pub fn uid(&self) -> u32 {
        self.inode.uid
    }

    /// The group.
    pub fn gid(&self) -> u32 {
        self.inode.gid
    }

    /// The inode's number, which all the names of one file have in common.
    pub fn ino(&self) -> u64 {
        self.ino.0.into()
    }

    /// The number of hard links.
    pub fn nlink(&self) -> u64 {
        self.inode.links.into()
    }

    /// For a device file, the device's number, as in `st_rdev`.
    pub fn rdev(&self) -> u64 {
        self.inode.rdev.into()
    }

    /// When it was last read, by the rules of the mount option `relatime`.
    pub fn accessed(&self) -> SystemTime {
        self.inode.atime.into()
    }

    /// When its content last changed.
    pub fn modified(&self) -> SystemTime {
        self.inode.mtime.into()
    }

    /// When its content or its attributes last changed.
    pub fn changed(&self) -> SystemTime {
        self.inode.ctime.into()
    }

    /// When it was made.
    pub fn created(&self) -> SystemTime {
        self.inode.btime.into()
    }
}

impl fmt::Debug for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Metadata")
            .field("ino", &self.ino())
            .field("mode", &format_args!("{:#o}", self.mode()))
            .field("len", &self.len())
            .field("modified", &self.modified())
            .finish_non_exhaustive()
    }
}

/// A name in a directory.
#[derive(Clone, Debug)]
pub struct DirEntry {
    dir: Arc<Path>,
    name: OsString,
    file_type: FileType,
}

impl DirEntry {
    pub(super) fn all_in(dir: &Path, entries: Vec<fs::DirEntry>) -> Vec<Self> {
        let dir = Arc::<Path>::from(dir);
        let convert = |entry: fs::DirEntry| Self {
            dir: dir.clone(),
            name: OsString::from_vec(entry.name),
            file_type: FileType(entry.target.file_type),
        };
        entries.into_iter().map(convert).collect()
    }

    /// The path that was listed, joined with the name.
    pub fn path(&self) -> PathBuf {
        self.dir.join(&self.name)
    }

    /// The name.
    pub fn file_name(&self) -> &OsStr {
        &self.name
    }

    /// What kind of file it is. A symlink is not followed.
    pub fn file_type(&self) -> FileType {
        self.file_type
    }
}
