//! An image file or a block device.

mod blank;
mod btrfs;
mod length;
mod lock;
mod open;
#[cfg(feature = "commands")]
mod partitions;
mod route;
mod transfer;
mod uncached;

use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::sys::statfs::{XFS_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{Whence, lseek};

use super::{BlockDevice, check_range};
use crate::sys::stack;
pub(crate) use blank::has_data;
pub(super) use length::check_ulimit;
pub(crate) use lock::GRACE;
pub(super) use lock::byte_lock;
pub(crate) use open::sync_name;
use route::{Route, Via};
pub(crate) use uncached::Uncached;

/// What an image is opened for, which decides who else may have it open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// Reading for a moment.
    Inspect,
    /// Reading for long. A block device is claimed too, so that other tools leave it alone.
    Read,
    /// Reading and writing, alone.
    Write,
    /// Like `Write`, but goes on without a lock if the host has no locks.
    WriteAnyway,
}

impl Access {
    pub fn write(nolock: bool) -> Self {
        if nolock { Self::WriteAnyway } else { Self::Write }
    }

    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::WriteAnyway)
    }

    pub(super) fn open_options(self) -> OpenOptions {
        let mut options = File::options();
        options.read(true).write(self.writes());
        options
    }
}

/// An image file or a block device, locked against other users until it is dropped.
///
/// It goes through the host's cache, which outlasts ours. Streams go around it where the host allows.
pub struct Image {
    pub(super) handle: Arc<ImageHandle>,
    pub(super) start: u64,
    /// How many of its bytes come before the filesystem, as in an encrypted one.
    pub(crate) header: u64,
}

/// The open files behind an [`Image`]: enough to manage its locks, not to read or write it.
pub(crate) struct ImageHandle {
    pub(super) file: File,
    /// For a block device, the descriptor that has its lock, and the files below it.
    pub(super) other_locked: Vec<File>,
    route: Route,
    /// The image's size, which every `share` of it sees change.
    pub(super) size: AtomicU64,
    /// Whether other data has been found where the image would grow.
    pub(super) is_followed: AtomicBool,
    /// Two facts about the host's filesystem, which are looked up when they are first needed.
    pub(super) longest_file: OnceLock<u64>,
    is_on_xfs: OnceLock<bool>,
    /// Whether the file has no name, so that nothing need ever reach its disk.
    is_temporary: bool,
}

impl ImageHandle {
    /// A path that leads to it while it is open, whatever has become of its name.
    pub(crate) fn lasting_path(&self) -> std::path::PathBuf {
        crate::sys::proc::descriptor_path(self.file.as_raw_fd())
    }

    fn new(file: File, other_locked: Vec<File>, start: u64) -> io::Result<Self> {
        Ok(Self {
            size: AtomicU64::new(length::of(&file)?.saturating_sub(start)),
            file,
            other_locked,
            route: Route::default(),
            is_followed: AtomicBool::new(false),
            longest_file: OnceLock::new(),
            is_on_xfs: OnceLock::new(),
            is_temporary: false,
        })
    }
}

impl Image {
    /// The same open image, under the same lock.
    pub(crate) fn share(&self) -> Self {
        Self { handle: self.handle(), ..*self }
    }

    /// What tells this image from all others on the machine, whichever name it goes by.
    pub(crate) fn identity(&self) -> io::Result<String> {
        let (device, inode) = stack::identity(&self.metadata()?);
        Ok(format!("{device}:{inode}+{}", self.start))
    }

    pub(crate) fn metadata(&self) -> io::Result<std::fs::Metadata> {
        self.handle.file.metadata()
    }

    pub(crate) fn handle(&self) -> Arc<ImageHandle> {
        self.handle.clone()
    }

    /// The bytes that are free on the host, if that is known.
    pub(super) fn free_on_host(&self) -> Option<u64> {
        // Some hosts do not count their blocks, and say that they have none.
        let host = fstatvfs(&self.handle.file).ok().filter(|host| host.blocks() > 0)?;
        Some(host.blocks_available().saturating_mul(host.fragment_size()))
    }

    fn is_on_xfs(&self) -> bool {
        *self.handle.is_on_xfs.get_or_init(|| {
            fstatfs(&self.handle.file).is_ok_and(|host| host.filesystem_type() == XFS_SUPER_MAGIC)
        })
    }

    /// The first offset from `offset` on that is in data, or in a hole, if the host can say.
    pub(super) fn seek(&self, offset: u64, whence: Whence) -> Option<u64> {
        match lseek(&self.handle.file, (self.start + offset) as i64, whence) {
            Ok(found) => Some(found as u64 - self.start),
            Err(Errno::ENXIO) => Some(self.size()),
            Err(_) => None,
        }
    }

    fn fallocate(&self, how: FallocateFlags, offset: u64, len: u64) -> io::Result<()> {
        check_range(offset, len, self.size())?;
        // The range is within the file, so the size stays with or without KEEP_SIZE. But NFS
        // accepts a plain allocation only without that flag, and a punched hole only with it.
        let how = if how.is_empty() { how } else { how | FallocateFlags::FALLOC_FL_KEEP_SIZE };
        let at = (self.start + offset) as i64;
        loop {
            match fallocate(&self.handle.file, how, at, len as i64) {
                Err(Errno::EINTR) => continue,
                Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EINVAL) => {
                    return Err(io::ErrorKind::Unsupported.into());
                }
                result => return Ok(result?),
            }
        }
    }
}

impl BlockDevice for Image {
    fn size(&self) -> u64 {
        self.handle.size.load(Relaxed)
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read(offset, parts, Via::HostCache)
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, parts, Via::HostCache)
    }

    fn read_stream(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read(offset, parts, Via::Direct)
    }

    fn write_stream(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write_passing(offset, parts, Via::Direct)
    }

    fn write_stream_now(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write_passing(offset, parts, Via::HostCache)
    }

    fn flush(&self) -> io::Result<()> {
        let ImageHandle { file, route, is_temporary, .. } = &*self.handle;
        let passing = route.take_passing();
        if !is_temporary {
            file.sync_data()?;
        }
        for bytes in passing {
            let (at, len) = (bytes.start as i64, (bytes.end - bytes.start) as i64);
            // If the host keeps them, that costs only its memory.
            let _ = posix_fadvise(file, at, len, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.handle.route.note_room(&(offset..offset + len), false);
        self.fallocate(FallocateFlags::FALLOC_FL_PUNCH_HOLE, offset, len)
    }

    #[allow(unsafe_code)]
    fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        nix::ioctl_write_ptr_bad!(blkdiscard, nix::request_code_none!(0x12, 119), [u64; 2]);
        if self.handle.file.metadata()?.is_file() {
            return self.discard(offset, len);
        }
        check_range(offset, len, self.size())?;
        // SAFETY: the descriptor is open, and BLKDISCARD reads a start and a length.
        match unsafe { blkdiscard(self.handle.file.as_raw_fd(), &[self.start + offset, len]) } {
            Err(Errno::EOPNOTSUPP | Errno::EINVAL) => Err(io::ErrorKind::Unsupported.into()),
            result => Ok(result.map(drop)?),
        }
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        // XFS zeroes a range by punching it out and allocating it again. If it is full, the room is lost.
        let result = if self.is_on_xfs() {
            Err(io::ErrorKind::Unsupported.into())
        } else {
            self.fallocate(FallocateFlags::FALLOC_FL_ZERO_RANGE, offset, len)
        };
        let Err(error) = result else { return Ok(()) };
        // tmpfs and NFS cannot zero a range either. But a hole reads as zeros already, and only needs
        // space.
        let is_hole = self.seek(offset, Whence::SeekData).is_some_and(|data| data >= offset + len);
        if is_hole { self.fallocate(FallocateFlags::empty(), offset, len) } else { Err(error) }
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        let meta = self.handle.file.metadata()?;
        if !meta.is_file() {
            return Ok(());
        }
        length::check_ulimit(self.start + offset + len)?;
        // A range without holes is left alone: fallocate is slow, and a full XFS or Btrfs refuses
        // it even for a range that has its space. A first hole at the very end proves nothing,
        // because a host that knows no holes gives that answer too.
        if let Some(hole) = self.seek(offset, Whence::SeekHole)
            && hole < self.size()
            && hole >= offset + len
        {
            self.handle.route.note_room(&(offset..offset + len), true);
            return Ok(());
        }
        match self.fallocate(FallocateFlags::empty(), offset, len) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                self.handle.route.write_through();
                Ok(())
            }
            Err(_) if !is_sparse(&meta) => Ok(()),
            result => result,
        }
    }

    fn reserves(&self) -> bool {
        !self.handle.route.writes_through()
    }

    fn unreserve(&self, offset: u64, len: u64) -> io::Result<()> {
        if is_sparse(&self.handle.file.metadata()?) { self.discard(offset, len) } else { Ok(()) }
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        if size >= self.size() {
            self.set_length(size)?;
            // The filesystem takes at least the whole file, so nothing follows it any more.
            self.handle.is_followed.store(false, Relaxed);
        }
        Ok(())
    }

    fn max_size(&self) -> Option<u64> {
        if self.why_fixed().is_none() { Some(self.longest()) } else { None }
    }

    fn max_space(&self) -> Option<u64> {
        Some(self.free_on_host()?.saturating_add(self.metadata().ok()?.blocks() * 512))
    }
}

/// Whether it is a file that takes less space than its length.
fn is_sparse(meta: &std::fs::Metadata) -> bool {
    meta.is_file() && meta.blocks() * 512 < meta.len()
}
