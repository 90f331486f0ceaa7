//! Walking a tree: parents first, and in the order of their names.

use super::dir::DirEntry;
use crate::error::Result;
use crate::fs::Fs;
use crate::fs::inode::Inode;
use crate::layout::Ino;

/// A walk goes only into the directories that its user enters. It does not recurse, and it has one
/// path, so a tree may have any depth.
pub struct Walk<'a> {
    fs: &'a Fs,
    path: Vec<u8>,
    /// The entries that are left to visit, the next one last.
    pending: Vec<Pending>,
}

struct Pending {
    dir: Ino,
    /// The length of the directory's path.
    dir_len: usize,
    entry: DirEntry,
}

/// A name that a walk has come to.
pub struct Reached {
    pub dir: Ino,
    pub name: Vec<u8>,
    /// After an error here, the walk can still go on.
    pub inode: Result<Inode>,
}

impl<'a> Walk<'a> {
    /// A walk that is at `path`, and has entered nothing.
    pub fn new(fs: &'a Fs, path: Vec<u8>) -> Self {
        Self { fs, path, pending: Vec::new() }
    }

    /// The path that the walk is at.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// Visits all that is in `dir` next. That is the directory that the walk is at.
    pub fn enter(&mut self, dir: Ino) -> Result<()> {
        let entries = self.fs.list(dir)?;
        self.enter_only(dir, entries);
        Ok(())
    }

    /// Like `enter`, for some of the directory's `entries`, which are sorted.
    pub fn enter_only(&mut self, dir: Ino, entries: Vec<DirEntry>) {
        let dir_len = self.path.strip_suffix(b"/").unwrap_or(&self.path).len();
        for entry in entries.into_iter().rev() {
            self.pending.push(Pending { dir, dir_len, entry });
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = Reached;

    fn next(&mut self) -> Option<Reached> {
        let Pending { dir, dir_len, entry } = self.pending.pop()?;
        self.path.truncate(dir_len);
        self.path.push(b'/');
        self.path.extend(&entry.name);
        Some(Reached { dir, name: entry.name, inode: self.fs.follow(dir, entry.target) })
    }
}
