//! Directories and the names in them: listing, making, moving and removing.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::path::{self, Place, bytes_of, lookup};
use super::{DirEntry, Filesystem};
use crate::error::{Result, ensure};
use crate::fs::{Fs, LastLink, New, Rename};
use crate::layout::{FileType, MAX_TARGET};

impl Filesystem {
    /// Whether `path` leads to anything. Symlinks are followed.
    pub fn exists(&self, path: impl AsRef<Path>) -> io::Result<bool> {
        match self.metadata(path) {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// The absolute path of what `path` leads to, without symlinks, `.` and `..`.
    pub fn canonicalize(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let path = path.as_ref();
        self.with_names(|fs| path::canonicalize(fs, path))
    }

    /// The entries of a directory, sorted by name, without `.` and `..`.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<Vec<DirEntry>> {
        let path = path.as_ref();
        let entries = self.with_names(|fs| fs.list(lookup(fs, path, LastLink::Follow)?.ino))?;
        Ok(DirEntry::all_in(path, entries))
    }

    /// The target of a symlink.
    pub fn read_link(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let path = path.as_ref();
        let target = self.with_names(|fs| fs.readlink(lookup(fs, path, LastLink::Keep)?.ino))?;
        Ok(OsString::from_vec(target).into())
    }

    /// Makes a directory.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.make(path.as_ref(), FileType::Directory, b"")
    }

    /// Makes a directory and those above it, unless they exist.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let mut missing = Vec::new();
        for dir in path.as_ref().ancestors().take_while(|dir| !dir.as_os_str().is_empty()) {
            match self.ensure_dir(dir) {
                Ok(()) => break,
                Err(error) if error.kind() == ErrorKind::NotFound => missing.push(dir),
                Err(error) => return Err(error),
            }
        }
        for dir in missing.into_iter().rev() {
            self.ensure_dir(dir)?;
        }
        Ok(())
    }

    /// Makes a directory, unless `path` leads to one.
    fn ensure_dir(&self, path: &Path) -> io::Result<()> {
        match self.create_dir(path) {
            Err(_) if self.metadata(path).is_ok_and(|found| found.is_dir()) => Ok(()),
            result => result,
        }
    }

    /// Makes a symlink called `link` that leads to `target`.
    pub fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        let target = self.session.report(bytes_of(target.as_ref()))?;
        self.session.report(ensure(target.len() <= MAX_TARGET, Errno::ENAMETOOLONG))?;
        self.make(link.as_ref(), FileType::Symlink, target)
    }

    /// Makes a directory, or a symlink to `target`.
    fn make(&self, path: &Path, file_type: FileType, target: &[u8]) -> io::Result<()> {
        let new = New { target, ..self.new_inode(file_type.mode(0o777)) };
        self.with_names(|fs| {
            let place = Place::for_new(fs, path, file_type)?;
            let made = fs.create(place.dir, Some(place.name), &new)?;
            // End the hold that `create` has taken.
            fs.forget(made.ino, 1)
        })
    }

    /// Gives the file `original` the further name `link`. If it is a symlink, that is not followed.
    pub fn hard_link(&self, original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        let original = original.as_ref();
        let link = link.as_ref();
        self.with_names(|fs| {
            let ip = lookup(fs, original, LastLink::Keep)?;
            let place = Place::for_new(fs, link, FileType::File)?;
            fs.link(ip.ino, place.dir, place.name)?;
            // End the hold that `link` has taken.
            fs.forget(ip.ino, 1)
        })
    }

    /// Moves a file or a directory, and replaces what is at `to` in the same step. After a crash, `to`
    /// is the old file or the new one, with all its data.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        let from = from.as_ref();
        let to = to.as_ref();
        self.with_names_alone(|fs| {
            let from = Place::of(fs, from)?;
            let to = Place::of(fs, to)?;
            ensure(from.is_entry() && to.is_entry(), Errno::EBUSY)?;
            ensure(!fs.is_read_only(), Errno::EROFS)?;
            let moved = from.find(fs)?.ok_or(Errno::ENOENT)?;
            let replaced = to.find(fs)?;
            let needs_dir = from.ends_with_slash || to.ends_with_slash;
            ensure(moved.is_dir() || !needs_dir, Errno::ENOTDIR)?;
            if let Some(replaced) = replaced.filter(|ip| ip.is_dir()) {
                ensure(!fs.is_within(from.dir, replaced.ino)?, Errno::ENOTEMPTY)?;
            }
            fs.rename((from.dir, from.name), (to.dir, to.name), Rename::Replace, None)
        })
    }

    /// Removes a name that is not a directory's. If the file is open, it stays usable until it is closed.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        self.with_names_alone(|fs| unlink(fs, &Place::of(fs, path)?))
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        self.with_names_alone(|fs| {
            let place = Place::of(fs, path)?;
            ensure_removable(&place)?;
            fs.rmdir(place.dir, place.name)
        })
    }

    /// Removes a directory and all that is in it. A symlink is removed, and not followed.
    ///
    /// The root, a path that ends in `.` or `..`, and a symlink with a slash after it are refused before
    /// anything is removed. Other calls on paths wait until this one has ended.
    pub fn remove_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        self.with_names_alone(|fs| {
            let place = Place::of(fs, path)?;
            ensure_removable(&place)?;
            match place.find(fs)?.ok_or(Errno::ENOENT)?.file_type() {
                FileType::Directory => fs.remove_tree(place.dir, place.name),
                FileType::Symlink => unlink(fs, &place),
                _ => Err(Errno::ENOTDIR.into()),
            }
        })
    }
}

fn unlink(fs: &Fs, place: &Place<'_>) -> Result<()> {
    ensure(place.is_entry(), Errno::EISDIR)?;
    if place.ends_with_slash {
        ensure(place.find(fs)?.is_none_or(|ip| ip.is_dir()), Errno::ENOTDIR)?;
    }
    fs.unlink(place.dir, place.name)
}

/// Refuses the directories that no entry names, each with the errno that rmdir(2) has for it.
fn ensure_removable(place: &Place<'_>) -> Result<()> {
    match place.name {
        b"" => Err(Errno::EBUSY.into()),
        b"." => Err(Errno::EINVAL.into()),
        b".." => Err(Errno::ENOTEMPTY.into()),
        _ => Ok(()),
    }
}
