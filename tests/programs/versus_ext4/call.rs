//! The calls, and how to make each one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, chown, fchown, lchown, symlink};
use std::path::Path;

use nix::fcntl::{self, AT_FDCWD, AtFlags, FallocateFlags, OFlag, RenameFlags};
use nix::sys::stat::{self, FchmodatFlags, Mode, SFlag, UtimensatFlags};
use nix::sys::time::TimeSpec;
use nix::unistd::{self, AccessFlags};

use crate::listing::Listing;
use crate::look;
use crate::side::{Side, Slot};

/// A mode, which prints in octal.
#[derive(Clone, Copy)]
pub struct Octal(pub u32);

impl std::fmt::Debug for Octal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:#o}", self.0)
    }
}

impl From<&Octal> for Mode {
    fn from(mode: &Octal) -> Self {
        Self::from_bits_truncate(mode.0)
    }
}

#[derive(Debug)]
pub enum Call {
    Open(Slot, String, OFlag, Octal),
    Close(Slot),
    Read(Slot, Range<u64>),
    Write(Slot, Range<u64>),
    /// Writes at the file's own offset.
    WriteNext(Slot, u64),
    /// Writes through a mapping, which stays until the slot's next mapping or its close.
    MapWrite {
        slot: Slot,
        range: Range<u64>,
        sync: bool,
    },
    SeekHoles(Slot),
    Fsync(Slot),
    Ftruncate(Slot, u64),
    Fallocate(Slot, FallocateFlags, Range<u64>),
    Copy {
        from: Slot,
        range: Range<u64>,
        to: Slot,
        at: u64,
    },
    Fchmod(Slot, Octal),
    Fchown(Slot, Option<u32>, Option<u32>),
    LinkOpen(Slot, String),
    Truncate(String, u64),
    Mkdir(String, Octal),
    Mknod(String, SFlag, Octal),
    Symlink {
        target: String,
        path: String,
    },
    Link(String, String),
    Rename(String, String, RenameFlags),
    Unlink(String),
    Rmdir(String),
    Access(String, AccessFlags),
    Chmod(String, Octal),
    Chown(String, Option<u32>, Option<u32>),
    Lchown(String, Option<u32>, Option<u32>),
    Utimens(String, TimeSpec, TimeSpec),
    SetXattr(String, &'static str, Vec<u8>),
    RemoveXattr(String, &'static str),
    Xattrs(String),
    Umask(Octal),
    List(String),
    /// Fills a directory with more names than one request or block holds.
    Crowd(String),
    /// Begins a listing, makes a change, and begins a fresh listing that ends after the first.
    ListAround {
        dir: String,
        room: usize,
        change: Box<Call>,
        finish: bool,
    },
}

impl Call {
    /// The paths whose files it may change.
    pub fn paths(&self) -> Vec<&str> {
        use Call::*;
        match self {
            Link(from, to) | Rename(from, to, _) => vec![from, to],
            Open(_, path, ..) | LinkOpen(_, path) | Truncate(path, _) | Mkdir(path, _) => {
                vec![path]
            }
            Mknod(path, ..) | Symlink { path, .. } | Unlink(path) | Rmdir(path) => vec![path],
            Chmod(path, _) | Chown(path, ..) | Lchown(path, ..) | Utimens(path, ..) => vec![path],
            SetXattr(path, ..) | RemoveXattr(path, _) | Crowd(path) => vec![path],
            ListAround { change, .. } => change.paths(),
            _ => vec![],
        }
    }

    /// Makes the call in the current directory, and returns what it found out.
    pub fn make(&self, side: &mut Side) -> io::Result<String> {
        use Call::*;
        match self {
            Open(slot, path, flags, mode) => side.open(*slot, path, *flags, mode.into())?,
            Close(slot) => side.close(*slot),
            Read(slot, range) => return Ok(look::digest(&look::read(side.file(*slot)?, range)?)),
            Write(slot, range) => side.file(*slot)?.write_all_at(&noise(range), range.start)?,
            WriteNext(slot, len) => side.file(*slot)?.write_all(&noise(&(0..*len)))?,
            MapWrite { slot, range, sync } => {
                let map = side.map(*slot)?;
                // The range moves into the file, and stops at its end.
                let start = range.start as usize % map.len();
                (&mut map[start..]).write(&noise(range)).map(drop)?;
                if *sync {
                    map.flush()?;
                }
            }
            SeekHoles(slot) => return look::data_in_holes(side.file(*slot)?),
            Fsync(slot) => side.file(*slot)?.sync_all()?,
            Ftruncate(slot, size) => side.file(*slot)?.set_len(*size)?,
            Fallocate(slot, how, Range { start, end }) => {
                fcntl::fallocate(side.file(*slot)?, *how, *start as i64, (end - start) as i64)?
            }
            Copy { from, range, to, at } => {
                let (from, to) = (side.file(*from)?, side.file(*to)?);
                let (start, at) = (&mut (range.start as i64), &mut (*at as i64));
                let len = (range.end - range.start) as usize;
                return Ok(
                    fcntl::copy_file_range(from, Some(start), to, Some(at), len)?.to_string()
                );
            }
            Fchmod(slot, mode) => stat::fchmod(side.file(*slot)?, mode.into())?,
            Fchown(slot, uid, gid) => fchown(side.file(*slot)?, *uid, *gid)?,
            LinkOpen(slot, path) => {
                let from = format!("/proc/self/fd/{}", side.file(*slot)?.as_raw_fd());
                unistd::linkat(AT_FDCWD, &*from, AT_FDCWD, &**path, AtFlags::AT_SYMLINK_FOLLOW)?
            }
            Truncate(path, size) => unistd::truncate(&**path, *size as i64)?,
            Mkdir(path, mode) => unistd::mkdir(&**path, mode.into())?,
            Mknod(path, kind, mode) => {
                stat::mknod(&**path, *kind, mode.into(), stat::makedev(60, 70000))?
            }
            Symlink { target, path } => symlink(target, path)?,
            Link(from, to) => fs::hard_link(from, to)?,
            Rename(from, to, how) => fcntl::renameat2(AT_FDCWD, &**from, AT_FDCWD, &**to, *how)?,
            Unlink(path) => fs::remove_file(path)?,
            Rmdir(path) => fs::remove_dir(path)?,
            Access(path, how) => unistd::faccessat(AT_FDCWD, &**path, *how, AtFlags::AT_EACCESS)?,
            Chmod(path, mode) => {
                stat::fchmodat(AT_FDCWD, &**path, mode.into(), FchmodatFlags::FollowSymlink)?
            }
            Chown(path, uid, gid) => chown(path, *uid, *gid)?,
            Lchown(path, uid, gid) => lchown(path, *uid, *gid)?,
            Utimens(path, atime, mtime) => {
                stat::utimensat(AT_FDCWD, &**path, atime, mtime, UtimensatFlags::NoFollowSymlink)?;
                let now = fs::symlink_metadata(path)?;
                let atime_kept = *atime == TimeSpec::new(now.atime(), now.atime_nsec());
                let mtime_kept = *mtime == TimeSpec::new(now.mtime(), now.mtime_nsec());
                return Ok(format!("atime as given {atime_kept}, mtime {mtime_kept}"));
            }
            SetXattr(path, name, value) => xattr::set(path, name, value)?,
            RemoveXattr(path, name) => xattr::remove(path, name)?,
            Xattrs(path) => return look::xattrs(path),
            Umask(mask) => side.umask = mask.into(),
            List(dir) => return Ok(format!("{:?}", Listing::begin(dir, 4096)?.finish()?)),
            Crowd(dir) => {
                (0..40).try_for_each(|n| File::create(format!("{dir}/{n:0120}")).map(drop))?
            }
            ListAround { dir, room, change, finish } => {
                let old = Listing::begin(dir, *room)?;
                let changed = change.make(side).map_err(|error| error.kind());
                let fresh = Listing::begin(dir, 48)?;
                let mut old = if *finish { old.finish()? } else { vec![] };
                // The old listing need show only the names that stayed, once each.
                let paths = change.paths();
                old.retain(|(name, _)| !paths.iter().any(|path| Path::new(path).ends_with(name)));
                return Ok(format!("{changed:?}, old {old:?}, fresh {:?}", fresh.finish()?));
            }
        }
        Ok(String::new())
    }
}

/// Bytes to fill `range` with. None is zero.
fn noise(range: &Range<u64>) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(range.start ^ range.end << 32);
    range.clone().map(|_| rng.u8(1..)).collect()
}
