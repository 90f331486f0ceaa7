//! An image file or a block device.

mod blank;
mod btrfs;
mod length;
mod lock;
#[cfg(feature = "commands")]
mod partitions;
mod route;

use std::fs::{File, FileType, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use libc::{c_int, iovec, off_t, preadv, pwritev};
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
use route::{Route, Via};

/// After a write of at least this many bytes, the host is told to start writing them to its disk,
/// so that they are not left for the next flush.
const WRITE_BACK: u64 = 256 << 10;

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
    /// For locks and watches only.
    pub(crate) fn file(&self) -> &File {
        &self.file
    }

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
    /// Opens the file or block device at `path` for reading and writing.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_at(path.as_ref(), Access::Write, 0)
    }

    /// Opens the part of `path` from byte `start` on. Waits for a daemon that is finishing.
    pub(crate) fn open_at(path: &Path, access: Access, start: u64) -> io::Result<Self> {
        Self::open_within(lock::GRACE, path, access, start)
    }

    /// Like `open_at`, but gives a daemon only `grace` to show that it is finishing.
    pub(crate) fn open_within(
        grace: Duration,
        path: &Path,
        access: Access,
        start: u64,
    ) -> io::Result<Self> {
        let kind = kind_of(path)?;
        let mut file = access.open_options().open(path)?;
        lock::acquire(&file, access, start, grace)?;
        let mut other_locked = Vec::new();
        if kind.is_block_device() {
            length::ensure_whole_sectors(&file)?;
            if access.writes() {
                ensure_writable(&file)?;
            }
            other_locked = lock::acquire_below(path, access, start, grace)?;
            if let Some(claimed) = claim_device(path, &file, access, start)? {
                other_locked.push(file);
                file = claimed;
            }
        }
        // The host's read-ahead would only repeat our guesses, and it knows less than we do.
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
        Self::new(file, other_locked, start)
    }

    /// Makes a new, empty file of this `mode` at `path`, and opens it from byte `start` on.
    pub(crate) fn create(path: &Path, start: u64, mode: u32) -> io::Result<Self> {
        File::options().write(true).create_new(true).mode(mode).open(path)?;
        sync_name(path)?;
        // Nobody else can have a file that we have only just made.
        Self::open_at(path, Access::WriteAnyway, start)
    }

    /// Opens an image without a lock, to look at what lies around its filesystem.
    pub(crate) fn open_unlocked(path: &Path, start: u64) -> io::Result<Self> {
        kind_of(path)?;
        Self::new(File::open(path)?, Vec::new(), start)
    }

    /// Makes an empty image in `dir` that has no name, and is gone when it is dropped.
    #[cfg(feature = "commands")]
    pub(crate) fn temporary(dir: &Path) -> io::Result<Self> {
        let handle = ImageHandle::new(tempfile::tempfile_in(dir)?, Vec::new(), 0)?;
        let image = Self {
            handle: Arc::new(ImageHandle { is_temporary: true, ..handle }),
            start: 0,
            header: 0,
        };
        image.turn_off_copy_on_write()?;
        Ok(image)
    }

    fn new(file: File, other_locked: Vec<File>, start: u64) -> io::Result<Self> {
        Ok(Self {
            handle: Arc::new(ImageHandle::new(file, other_locked, start)?),
            start,
            header: 0,
        })
    }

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

    #[allow(unsafe_code)]
    fn read(&self, offset: u64, parts: &mut [IoSliceMut<'_>], via: Via) -> io::Result<()> {
        check_range(offset, parts.iter().map(|part| part.len() as u64).sum(), self.size())?;
        self.handle.route.prepare_read(&self.handle.file, via);
        let mut at = self.start + offset;
        let memory = parts.iter_mut().map(|part| (&raw mut **part).cast_const());
        // SAFETY: the parts are borrowed for writing.
        let mut done = unsafe { self.transfer(preadv, at, memory) }?;
        // A short transfer is rare: finish it part by part.
        for part in parts {
            let skip = done.min(part.len());
            self.handle.file.read_exact_at(&mut part[skip..], at + skip as u64)?;
            done -= skip;
            at += part.len() as u64;
        }
        Ok(())
    }

    #[allow(unsafe_code)]
    fn write(&self, offset: u64, parts: &[IoSlice<'_>], via: Via) -> io::Result<()> {
        let file = &self.handle.file;
        let len = parts.iter().map(|part| part.len() as u64).sum();
        check_range(offset, len, self.size())?;
        let _writing = self.handle.route.begin_write(file, &(offset..offset + len), via);
        let mut at = self.start + offset;
        let memory = parts.iter().map(|part| &raw const **part);
        // SAFETY: the parts are borrowed, and `pwritev` only reads them.
        let mut done = unsafe { self.transfer(pwritev, at, memory) }?;
        for part in parts {
            let skip = done.min(part.len());
            file.write_all_at(&part[skip..], at + skip as u64)?;
            done -= skip;
            at += part.len() as u64;
        }
        self.handle.route.note_room(&(offset..offset + len), true);
        if len >= WRITE_BACK && !self.handle.is_temporary {
            start_write_back(file, self.start + offset, len);
        }
        Ok(())
    }

    /// Runs `preadv` or `pwritev`, and returns how many bytes it moved. If the host rejects the
    /// request's alignment, leaves direct I/O for good and runs it again.
    ///
    /// # Safety
    /// Each of `parts` is memory that `call` may use.
    #[allow(unsafe_code)]
    unsafe fn transfer(
        &self,
        call: unsafe extern "C" fn(c_int, *const iovec, c_int, off_t) -> isize,
        at: u64,
        parts: impl Iterator<Item = *const [u8]>,
    ) -> io::Result<usize> {
        let file = &self.handle.file;
        let pieces = join(parts);
        // SAFETY: the pieces cover the bytes of `parts` and no others.
        let call =
            || unsafe { call(file.as_raw_fd(), pieces.as_ptr(), pieces.len() as _, at as _) };
        let moved = match Errno::result(call()) {
            Err(Errno::EINTR) => 0,
            Err(Errno::EINVAL) => {
                self.handle.route.give_up_direct(file);
                Errno::result(call())?
            }
            result => result?,
        };
        Ok(moved as usize)
    }
}

/// Makes the name of the new file at `path` durable. That is possible only if we may read its directory,
/// and if its host can sync one.
pub(crate) fn sync_name(path: &Path) -> io::Result<()> {
    match path.canonicalize()?.parent().map(File::open) {
        Some(Ok(dir)) => match dir.sync_all() {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
            result => result,
        },
        _ => Ok(()),
    }
}

/// The type of the file at `path`, if that can be an image. Opening a pipe could wait for ever.
fn kind_of(path: &Path) -> io::Result<FileType> {
    let kind = path.metadata()?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        let fault = "not a regular file or a block device";
        return Err(io::Error::new(io::ErrorKind::InvalidInput, fault));
    }
    Ok(kind)
}

/// Tells the host to start writing a range to its disk. A failure is left for the flush to report.
#[allow(unsafe_code)]
fn start_write_back(file: &File, at: u64, len: u64) {
    // SAFETY: the call takes no pointer.
    unsafe {
        libc::sync_file_range(file.as_raw_fd(), at as _, len as _, libc::SYNC_FILE_RANGE_WRITE)
    };
}

/// Joins the parts that are neighbours in memory, since the kernel pins each piece separately.
fn join(parts: impl Iterator<Item = *const [u8]>) -> Vec<iovec> {
    let mut pieces = Vec::<iovec>::new();
    for part in parts {
        let piece = iovec { iov_base: part.cast_mut().cast(), iov_len: part.len() };
        match pieces.last_mut() {
            Some(last) if last.iov_base.wrapping_byte_add(last.iov_len) == piece.iov_base => {
                last.iov_len += piece.iov_len;
            }
            _ => pieces.push(piece),
        }
    }
    pieces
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
        self.write(offset, parts, Via::Direct)
    }

    fn write_stream_now(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, parts, Via::HostCache)?;
        let start = self.start + offset;
        let len: u64 = parts.iter().map(|part| part.len() as u64).sum();
        self.handle.route.note_passing(start..start + len);
        Ok(())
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

/// Opens the block device at `path` again, exclusively, so that other tools leave it alone.
/// `locked` is the descriptor that we have already. Returns `None` if no claim is needed.
fn claim_device(
    path: &Path,
    locked: &File,
    access: Access,
    start: u64,
) -> io::Result<Option<File>> {
    if access == Access::Inspect {
        return Ok(None);
    }
    match access.open_options().custom_flags(libc::O_EXCL).open(path) {
        Ok(claimed) => Ok(Some(claimed)),
        Err(error) if error.kind() != io::ErrorKind::ResourceBusy => Err(error),
        // Another sixfs has claimed it for reading, and readers can share.
        Err(_) if !access.writes() && lock::has_other_reader(locked, start) => Ok(None),
        Err(_) => Err(lock::busy(locked)),
    }
}

/// Refuses a write-protected device. Such a device can be opened for writing, and only its writes
/// fail.
#[allow(unsafe_code)]
fn ensure_writable(device: &File) -> io::Result<()> {
    nix::ioctl_read_bad!(blkroget, nix::request_code_none!(0x12, 94), c_int);
    let mut protected = 0;
    // SAFETY: the descriptor is open, and BLKROGET stores one int.
    unsafe { blkroget(device.as_raw_fd(), &mut protected) }?;
    if protected != 0 {
        return Err(io::Error::new(io::ErrorKind::ReadOnlyFilesystem, "it is write-protected"));
    }
    Ok(())
}

#[test]
fn only_parts_that_follow_each_other_in_memory_are_joined() {
    let bytes = [0; 10];
    let parts = [0..2, 2..3, 3..5, 6..8, 5..6].map(|range| &raw const bytes[range]);
    let place = |piece: iovec| (piece.iov_base.addr() - bytes.as_ptr().addr(), piece.iov_len);
    assert_eq!(
        Vec::from_iter(join(parts.into_iter()).into_iter().map(place)),
        [(0, 5), (6, 2), (5, 1)]
    );
}
