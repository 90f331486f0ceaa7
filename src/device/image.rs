//! An image file or a block device.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use libc::{c_int, iovec, off_t, preadv, pwritev};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::unistd::{Whence, lseek};

use super::{BlockDevice, check_range, lock};

/// What an image is opened for, which decides who else may have it open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// Reading, beside other such readers.
    Inspect,
    /// Reading, alone.
    Read,
    /// Reading and writing, alone.
    Write,
}

/// An image file or a block device, locked against other users until it is dropped.
///
/// It uses direct I/O where the host allows it, so that blocks are not cached twice.
pub struct Image {
    handle: Arc<ImageHandle>,
    start: u64,
    size: u64,
}

/// The open files behind an [`Image`]: enough to manage its locks, not to read or write it.
pub(crate) struct ImageHandle {
    pub(super) file: File,
    /// For a block device, the kernel's exclusive claim and the file behind a loop device.
    pub(super) also: Vec<File>,
}

impl Image {
    /// Opens the file or block device at `path` for reading and writing.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_at(path.as_ref(), Access::Write, 0)
    }

    /// Opens the part of `path` from byte `start` on. Waits for a daemon that is finishing.
    pub(crate) fn open_at(path: &Path, access: Access, start: u64) -> io::Result<Self> {
        let kind = path.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::other("not a regular file or a block device"));
        }
        let mut file = File::options().read(true).write(access == Access::Write).open(path)?;
        lock::acquire(&file, access, start)?;
        let mut also = Vec::new();
        if kind.is_block_device() {
            also.extend(lock::acquire_backing_file(&file, access, start)?);
            if access != Access::Inspect {
                let claim = File::options().read(true).custom_flags(libc::O_EXCL).open(path);
                also.push(claim.map_err(lock::name_busy)?);
            }
        }
        let size = file.seek(SeekFrom::End(0))?.saturating_sub(start);
        // A host without direct I/O refuses, and the buffered path serves.
        let _ = fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT));
        Ok(Self { handle: Arc::new(ImageHandle { file, also }), start, size })
    }

    /// Wraps a file that is only read, and that nobody else is writing.
    pub(crate) fn from_file(mut file: File) -> io::Result<Self> {
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { handle: Arc::new(ImageHandle { file, also: Vec::new() }), start: 0, size })
    }

    /// The same open image, under the same lock.
    pub(crate) fn share(&self) -> Self {
        Self { handle: self.handle(), ..*self }
    }

    pub(crate) fn handle(&self) -> Arc<ImageHandle> {
        self.handle.clone()
    }

    /// Makes the image `size` bytes long, durably. A block device must be that long already.
    pub(crate) fn set_size(&mut self, size: u64) -> io::Result<()> {
        let file = &self.handle.file;
        if file.metadata()?.is_file() {
            file.set_len(self.start + size)?;
            file.sync_all()?;
        } else if size > self.size {
            return Err(io::Error::other(format!("the device has only {} bytes", self.size)));
        }
        self.size = size;
        Ok(())
    }

    /// Whether a file is all zeros. Of a device, which may be huge, only both ends are read:
    /// formats keep their signatures there.
    pub(crate) fn is_blank(&self) -> io::Result<bool> {
        let (file, zeros) = (&self.handle.file, vec![0; self.size.min(1 << 20) as usize]);
        let (is_file, mut bytes, mut next) = (file.metadata()?.is_file(), zeros.clone(), 0);
        let last = self.size - zeros.len() as u64;
        while next < self.size {
            let offset = match lseek(file, (self.start + next) as i64, Whence::SeekData) {
                _ if !is_file => {
                    if next == 0 {
                        0
                    } else {
                        last
                    }
                }
                Err(Errno::ENXIO) => break,
                data => data.map_or(next, |data| data as u64 - self.start).min(last),
            };
            self.read_at(offset, &mut [IoSliceMut::new(&mut bytes)])?;
            if bytes != zeros {
                return Ok(false);
            }
            next = offset + zeros.len() as u64;
        }
        Ok(true)
    }

    /// Drops the old content: all of it if the host can, or else the signatures.
    pub(crate) fn erase(&self) -> io::Result<()> {
        if self.size > 0 && self.discard(0, self.size).is_err() {
            let zeros = vec![0; self.size.min(1 << 20) as usize];
            self.write_at(0, &[IoSlice::new(&zeros)])?;
            self.write_at(self.size - zeros.len() as u64, &[IoSlice::new(&zeros)])?;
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
        let (file, pieces) = (&self.handle.file, join(parts));
        // SAFETY: the pieces cover the bytes of `parts` and no others.
        let call =
            || unsafe { call(file.as_raw_fd(), pieces.as_ptr(), pieces.len() as _, at as _) };
        let moved = match Errno::result(call()) {
            Err(Errno::EINTR) => 0,
            Err(Errno::EINVAL) => {
                fcntl(file, FcntlArg::F_SETFL(OFlag::empty()))?;
                Errno::result(call())?
            }
            result => result?,
        };
        Ok(moved as usize)
    }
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

#[allow(unsafe_code)]
impl BlockDevice for Image {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        check_range(offset, parts.iter().map(|part| part.len() as u64).sum(), self.size)?;
        let mut at = self.start + offset;
        let memory = parts.iter_mut().map(|part| (&raw mut **part).cast_const());
        // SAFETY: the parts are borrowed for writing.
        let mut done = unsafe { self.transfer(preadv, at, memory) }?;
        // A short transfer is rare: finish it part by part.
        for part in parts {
            let skip = done.min(part.len());
            self.handle.file.read_exact_at(&mut part[skip..], at + skip as u64)?;
            (done, at) = (done - skip, at + part.len() as u64);
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        check_range(offset, parts.iter().map(|part| part.len() as u64).sum(), self.size)?;
        let mut at = self.start + offset;
        let memory = parts.iter().map(|part| &raw const **part);
        // SAFETY: the parts are borrowed, and `pwritev` only reads them.
        let mut done = unsafe { self.transfer(pwritev, at, memory) }?;
        for part in parts {
            let skip = done.min(part.len());
            self.handle.file.write_all_at(&part[skip..], at + skip as u64)?;
            (done, at) = (done - skip, at + part.len() as u64);
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.handle.file.sync_data()
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        check_range(offset, len, self.size)?;
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        match fallocate(&self.handle.file, punch, (self.start + offset) as i64, len as i64) {
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EINVAL) => {
                Err(io::ErrorKind::Unsupported.into())
            }
            result => Ok(result?),
        }
    }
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
