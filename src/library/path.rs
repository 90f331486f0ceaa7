//! From a path to an inode, or to a name in a directory. The errors are those of Linux.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::error::{Error, Result, ensure};
use crate::fs::namei::{self, Namespace, split_last};
use crate::fs::{Fs, Inode, LastLink};
use crate::layout::{FileType, Ino};

/// The bytes of a path, if a system call would take it.
pub(super) fn bytes_of(path: &Path) -> Result<&[u8]> {
    let bytes = path.as_os_str().as_bytes();
    ensure(!bytes.is_empty(), Errno::ENOENT)?;
    ensure(!bytes.contains(&0), Errno::EINVAL)?;
    Ok(bytes)
}

pub(super) fn lookup(fs: &Fs, path: &Path, last_link: LastLink) -> Result<Inode> {
    fs.namei(bytes_of(path)?, last_link)
}

/// The last name of a path, and its directory. The name need not exist.
pub(super) struct Place<'a> {
    pub dir: Ino,
    /// It is empty for the root.
    pub name: &'a [u8],
    /// The part of the path before the name.
    pub dir_path: &'a [u8],
    /// Whether slashes follow the name, so that it can only be that of a directory.
    pub ends_with_slash: bool,
}

impl<'a> Place<'a> {
    pub fn of(fs: &Fs, path: &'a Path) -> Result<Self> {
        let path = bytes_of(path)?;
        let (dir_path, name) = split_last(path);
        let dir = fs.namei(dir_path, LastLink::Follow)?.ino;
        Ok(Self { dir, name, dir_path, ends_with_slash: path.ends_with(b"/") })
    }

    /// Finds the place for a new file of `file_type`.
    pub fn for_new(fs: &Fs, path: &'a Path, file_type: FileType) -> Result<Self> {
        let place = Self::of(fs, path)?;
        ensure(place.is_entry() && place.find(fs)?.is_none(), Errno::EEXIST)?;
        ensure(file_type == FileType::Directory || !place.ends_with_slash, Errno::ENOENT)?;
        Ok(place)
    }

    /// Whether the name can be an entry of the directory. The root, `.` and `..` cannot.
    pub fn is_entry(&self) -> bool {
        !matches!(self.name, b"" | b"." | b"..")
    }

    /// What the entry leads to. A symlink is not followed.
    pub fn find(&self, fs: &Fs) -> Result<Option<Inode>> {
        fs.find(self.dir, self.name)
    }
}

/// The path from the root to what `path` leads to, without symlinks, `.` and `..`.
pub(super) fn canonicalize(fs: &Fs, path: &Path) -> Result<PathBuf> {
    let root = Visited { ip: fs.stat(Ino::ROOT)?, parent: 0, name: Vec::new() };
    let mut trail = Trail { fs, visited: vec![root] };
    let mut here = namei::resolve(&mut trail, 0, bytes_of(path)?, LastLink::Follow)?.found()?;
    let mut names = Vec::new();
    while here != 0 {
        names.push(OsStr::from_bytes(&trail.visited[here].name));
        here = trail.visited[here].parent;
    }
    names.push("/".as_ref());
    Ok(names.into_iter().rev().collect())
}

/// A filesystem that remembers how each inode was reached. Its nodes are indices into `visited`.
struct Trail<'a> {
    fs: &'a Fs,
    /// The root is first.
    visited: Vec<Visited>,
}

struct Visited {
    ip: Inode,
    parent: usize,
    name: Vec<u8>,
}

impl Namespace for Trail<'_> {
    type Node = usize;
    type Error = Error;

    fn root(&mut self) -> Result<usize> {
        Ok(0)
    }

    fn child(&mut self, dir: usize, name: &[u8]) -> Result<Option<usize>> {
        if name == b".." {
            return Ok(Some(self.visited[dir].parent));
        }
        let Some(ip) = self.fs.find(self.visited[dir].ip.ino, name)? else { return Ok(None) };
        self.visited.push(Visited { ip, parent: dir, name: name.into() });
        Ok(Some(self.visited.len() - 1))
    }

    fn is(&self, node: usize, file_type: FileType) -> bool {
        self.visited[node].ip.file_type() == file_type
    }

    fn readlink(&mut self, link: usize) -> Result<Vec<u8>> {
        self.fs.readlink(self.visited[link].ip.ino)
    }
}
