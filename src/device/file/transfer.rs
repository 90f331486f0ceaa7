//! Moving bytes between an image and many buffers, in one request.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use libc::{c_int, iovec, off_t, preadv, pwritev};
use nix::errno::Errno;

use super::Image;
use super::route::Via;
use crate::device::{BlockDevice, check_range};

/// After a write of at least this many bytes, the host is told to start writing them to its disk,
/// so that they are not left for the next flush.
const WRITE_BACK: u64 = 256 << 10;

impl Image {
    #[allow(unsafe_code)]
    pub(super) fn read(
        &self,
        offset: u64,
        parts: &mut [IoSliceMut<'_>],
        via: Via,
    ) -> io::Result<()> {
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
    pub(super) fn write(&self, offset: u64, parts: &[IoSlice<'_>], via: Via) -> io::Result<()> {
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

    /// Writes what the host's cache need not keep. Even a direct write goes there, if a cached one is under way.
    pub(super) fn write_passing(
        &self,
        offset: u64,
        parts: &[IoSlice<'_>],
        via: Via,
    ) -> io::Result<()> {
        self.write(offset, parts, via)?;
        let start = self.start + offset;
        let len: u64 = parts.iter().map(|part| part.len() as u64).sum();
        self.handle.route.note_passing(start..start + len);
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
