//! Opening a file, by the rules of open(2).

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use nix::errno::Errno;

use super::file::Rights;
use super::path::{Place, lookup};
use super::{File, Filesystem};
use crate::error::{Error, Result, ensure};
use crate::fs::namei::MAX_SYMLINKS;
use crate::fs::{Fs, Inode, LastLink, New};
use crate::layout::{FileType, Ino};

/// How to open a file, as with [`std::fs::OpenOptions`].
#[derive(Clone, Debug)]
pub struct OpenOptions {
    read: bool,
    write: bool,
    append: bool,
    truncate: bool,
    create: bool,
    create_new: bool,
    mode: u32,
}

/// A file that has been found or made, and is held.
enum Held {
    Old(Ino),
    New(Ino),
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl OpenOptions {
    /// Options that are all off.
    pub fn new() -> Self {
        Self {
            read: false,
            write: false,
            append: false,
            truncate: false,
            create: false,
            create_new: false,
            mode: 0o666,
        }
    }

    /// Whether the file can be read.
    pub fn read(&mut self, read: bool) -> &mut Self {
        self.read = read;
        self
    }

    /// Whether the file can be written.
    pub fn write(&mut self, write: bool) -> &mut Self {
        self.write = write;
        self
    }

    /// Whether every write goes to the file's end. It implies `write`.
    pub fn append(&mut self, append: bool) -> &mut Self {
        self.append = append;
        self
    }

    /// Whether the file is emptied.
    pub fn truncate(&mut self, truncate: bool) -> &mut Self {
        self.truncate = truncate;
        self
    }

    /// Whether the file is made if it does not exist.
    pub fn create(&mut self, create: bool) -> &mut Self {
        self.create = create;
        self
    }

    /// Whether the file must not exist, and is made.
    pub fn create_new(&mut self, create_new: bool) -> &mut Self {
        self.create_new = create_new;
        self
    }

    /// The permissions of a new file, before the umask: `0o666` by default.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.mode = mode;
        self
    }

    /// Opens the file at `path` in `fs`. A directory can be opened for reading, but not be read.
    /// Devices, FIFOs and sockets need a kernel, and fail with `ENXIO`.
    pub fn open(&self, fs: &Filesystem, path: impl AsRef<Path>) -> io::Result<File> {
        let path = path.as_ref();
        let held = fs.with_names(|inner| {
            self.check()?;
            if self.create || self.create_new {
                self.find_or_create(inner, path, &fs.new_inode(FileType::File.mode(self.mode)))
            } else {
                self.hold_old(inner, &lookup(inner, path, LastLink::Follow)?)
            }
        })?;
        let (Held::Old(ino) | Held::New(ino)) = held;
        let rights = Rights { read: self.read, write: self.writes(), append: self.append };
        let file = File::new(fs.session.clone(), ino, rights);
        if self.truncate && matches!(held, Held::Old(_)) {
            file.set_len(0)?;
        }
        Ok(file)
    }

    fn writes(&self) -> bool {
        self.write || self.append
    }

    /// Refuses the combinations that std refuses.
    fn check(&self) -> Result<()> {
        let changes = self.truncate || self.create || self.create_new;
        ensure(self.writes() || (self.read && !changes), Errno::EINVAL)?;
        ensure(!(self.append && self.truncate) || self.create_new, Errno::EINVAL)
    }

    fn hold_old(&self, fs: &Fs, ip: &Inode) -> Result<Held> {
        match ip.file_type() {
            FileType::File => ensure(!self.writes() || !fs.is_read_only(), Errno::EROFS)?,
            FileType::Directory => ensure(!self.writes(), Errno::EISDIR)?,
            _ => return Err(Errno::ENXIO.into()),
        }
        fs.hold(ip.ino);
        Ok(Held::Old(ip.ino))
    }

    /// A symlink at the end of the path is followed here, so that a missing target is made.
    fn find_or_create(&self, fs: &Fs, path: &Path, new: &New<'_>) -> Result<Held> {
        let mut path = path.to_path_buf();
        for _ in 0..=MAX_SYMLINKS {
            let place = Place::of(fs, &path)?;
            ensure(place.is_entry(), if self.create_new { Errno::EEXIST } else { Errno::EISDIR })?;
            ensure(!place.ends_with_slash, Errno::EISDIR)?;
            let Some(ip) = place.find(fs)? else {
                match fs.create(place.dir, Some(place.name), new) {
                    // Another thread was quicker.
                    Err(Error::Refused(Errno::EEXIST)) => continue,
                    made => return Ok(Held::New(made?.ino)),
                }
            };
            ensure(!self.create_new, Errno::EEXIST)?;
            if ip.file_type() != FileType::Symlink {
                return self.hold_old(fs, &ip);
            }
            let target = fs.readlink(ip.ino)?;
            let start = if target.starts_with(b"/") { b"" } else { place.dir_path };
            path = OsString::from_vec([start, &target].concat()).into();
        }
        Err(Errno::ELOOP.into())
    }
}

impl File {
    /// Opens a file for reading.
    pub fn open(fs: &Filesystem, path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().read(true).open(fs, path)
    }

    /// Makes a file, or empties it, and opens it for writing.
    pub fn create(fs: &Filesystem, path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().write(true).create(true).truncate(true).open(fs, path)
    }

    /// Options for opening a file, all of them off.
    pub fn options() -> OpenOptions {
        OpenOptions::new()
    }
}
