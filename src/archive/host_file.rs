//! Reading a file of the host, which may have changed since it was listed.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::Result;

use super::place::Place;
use crate::layout::Time;

/// Opens a file. A symlink or a FIFO may have taken its place since it was listed, so this follows no
/// symlink and does not block.
pub fn open(place: &Place) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    place.reach(|path| File::options().read(true).custom_flags(flags).open(path))
}

/// A regular file, and what it was like when it was listed.
pub struct HostFile {
    place: Place,
    version: Version,
}

/// What shows that a file has been changed or replaced.
#[derive(PartialEq)]
struct Version {
    ino: u64,
    size: u64,
    mtime: Time,
}

impl Version {
    fn of(meta: &Metadata) -> Self {
        let mtime = Time::new(meta.mtime(), meta.mtime_nsec() as u32);
        Self { ino: meta.ino(), size: meta.len(), mtime }
    }
}

/// What became of a file of the host between being listed and being read.
#[derive(PartialEq)]
pub enum Fate {
    Same,
    Changed,
    Gone,
}

/// Reads a file's content at an offset, into a slice that holds zeros.
pub type ReadAt<'a> = dyn Fn(&mut [u8], u64) -> Result<()> + 'a;

pub fn has_vanished(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        || matches!(error.raw_os_error(), Some(libc::ELOOP | libc::ENXIO | libc::ESTALE))
}

impl HostFile {
    pub(super) fn new(place: &Place, meta: &Metadata) -> Self {
        Self { place: place.clone(), version: Version::of(meta) }
    }

    /// Gives `work` a way to read the file. If the file has shrunk, its lost end reads as zeros.
    pub fn read(&self, work: impl FnOnce(&ReadAt<'_>) -> Result<()>) -> Result<Fate> {
        if self.version.size == 0 {
            return Ok(match self.place.reach(Path::symlink_metadata) {
                Ok(meta) => self.fate(&meta),
                Err(_) => Fate::Gone,
            });
        }
        let file = match open(&self.place) {
            Err(error) if has_vanished(&error) => return Ok(Fate::Gone),
            Ok(file) if !file.metadata()?.is_file() => return Ok(Fate::Gone),
            file => file?,
        };
        let has_shrunk = std::cell::Cell::new(false);
        work(&|to, from| match file.read_exact_at(to, from) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                has_shrunk.set(true);
                Ok(())
            }
            result => Ok(result?),
        })?;
        let meta = file.metadata()?;
        Ok(if has_shrunk.get() { Fate::Changed } else { self.fate(&meta) })
    }

    fn fate(&self, now: &Metadata) -> Fate {
        if Version::of(now) == self.version { Fate::Same } else { Fate::Changed }
    }
}
