//! The filesystem as a whole: its names, its room and its limit.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;

use nix::errno::Errno;
use uuid::Uuid;

use super::Filesystem;
use crate::error::ensure;
use crate::layout::{BLOCK64, NO_LIMIT};

/// How full a filesystem is, as `df` shows it. One that grows counts what it could still get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// The bytes that files take.
    pub used_bytes: u64,
    /// The bytes that are left for files.
    pub free_bytes: u64,
    /// How many files there are, of any type.
    pub used_inodes: u64,
    /// How many more there can be.
    pub free_inodes: u64,
}

impl Filesystem {
    /// How much is used, and how much is free.
    pub fn space(&self) -> io::Result<Space> {
        let usage = self.session.call(|fs| Ok(fs.usage()))?;
        Ok(Space {
            used_bytes: u64::from(usage.used_blocks) * BLOCK64,
            free_bytes: u64::from(usage.free_blocks) * BLOCK64,
            used_inodes: usage.used_inodes.into(),
            free_inodes: usage.free_inodes.into(),
        })
    }

    /// The label, which may be empty.
    pub fn label(&self) -> io::Result<OsString> {
        self.session.call(|fs| Ok(OsString::from_vec(fs.superblock().label().into())))
    }

    /// The UUID, as `sixfs info` shows it.
    pub fn uuid(&self) -> io::Result<String> {
        self.session.call(|fs| Ok(Uuid::from_bytes(fs.superblock().uuid).to_string()))
    }

    /// The bytes to which the image may grow by itself, or `None` if its size is fixed.
    pub fn limit(&self) -> io::Result<Option<u64>> {
        self.session.call(|fs| Ok(fs.superblock().limit_bytes()))
    }

    /// Lets the image grow by itself up to `bytes`, rounded down to a MiB, as `sixfs resize --grow` does.
    /// `u64::MAX` is as far as the format allows. The limit is durable on return.
    ///
    /// It fails with `EINVAL` if the image is larger already, or cannot grow: it is a block device, or
    /// its file is longer than a filesystem of fixed size.
    pub fn set_limit(&self, bytes: u64) -> io::Result<()> {
        let limit = bytes.min(NO_LIMIT);
        self.session.call(|fs| {
            ensure(!fs.is_read_only(), Errno::EROFS)?;
            let sb = fs.superblock();
            // What lies past a filesystem that does not grow yet has not been looked at.
            let is_followed = sb.limit().is_none() && fs.disk().size() > sb.bytes();
            ensure(fs.disk().max_size().is_some() && !is_followed, Errno::EINVAL)?;
            ensure(sb.resized(None, Some(limit)).is_ok(), Errno::EINVAL)?;
            fs.resize(None, Some(limit)).map(drop)
        })
    }
}
