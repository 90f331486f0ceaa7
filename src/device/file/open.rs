//! Opening and making an image file, and claiming a block device.

use std::fs::{File, FileType};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use libc::c_int;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::{Access, Image, ImageHandle, length, lock, uncached};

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
            uncached::renew_caches(path);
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
