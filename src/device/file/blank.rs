//! What mkfs and resize ask before they take over bytes that may be someone else's.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Whence;

use super::Image;
use crate::device::BlockDevice;

/// Formats keep their signatures within this many bytes of either end.
const SIGNATURES: u64 = 1 << 20;

/// The most bytes that are read at once.
const PIECE: usize = 1 << 20;

/// Room for one piece of the image, and as many zeros to compare it with.
struct Buffers {
    piece: Vec<u8>,
    zeros: Vec<u8>,
}

impl Buffers {
    fn new() -> Self {
        Self { piece: vec![0; PIECE], zeros: vec![0; PIECE] }
    }
}

/// Finds where data or a hole comes next, on a device that can tell.
type Seek<'a> = &'a dyn Fn(u64, Whence) -> Option<u64>;

/// Finds the first piece of `bytes` that is not all zeros. Holes are skipped without being read.
fn next_nonzero(
    device: &dyn BlockDevice,
    seek: Seek<'_>,
    bytes: Range<u64>,
    buffers: &mut Buffers,
) -> io::Result<Option<Range<u64>>> {
    let mut at = bytes.start;
    let end = bytes.end.min(device.size());
    loop {
        at = seek(at, Whence::SeekData).unwrap_or(at);
        if at >= end {
            return Ok(None);
        }
        let hole = seek(at, Whence::SeekHole).filter(|&hole| hole > at).unwrap_or(end);
        let len = (end.min(hole) - at).min(PIECE as u64) as usize;
        device.read_at(at, &mut [IoSliceMut::new(&mut buffers.piece[..len])])?;
        if buffers.piece[..len] != buffers.zeros[..len] {
            return Ok(Some(at..at + len as u64));
        }
        at += len as u64;
    }
}

/// Whether `device` has anything but zeros in `bytes`.
pub(crate) fn has_data(
    device: &dyn BlockDevice,
    seek: Seek<'_>,
    bytes: Range<u64>,
) -> io::Result<bool> {
    Ok(next_nonzero(device, seek, bytes, &mut Buffers::new())?.is_some())
}

impl Image {
    pub(super) fn is_zero(&self, bytes: Range<u64>) -> io::Result<bool> {
        Ok(!has_data(self, &|at, whence| self.seek(at, whence), bytes)?)
    }

    /// Whether something else seems to use `bytes`. It reads past their end too, since most filesystems
    /// begin with zeros.
    pub(super) fn is_taken(&self, bytes: Range<u64>) -> io::Result<bool> {
        Ok(!self.is_zero(bytes.start..bytes.end + SIGNATURES / 8)?)
    }

    fn ends(&self) -> [Range<u64>; 2] {
        [0..SIGNATURES, self.size().saturating_sub(SIGNATURES)..self.size()]
    }

    /// Whether a file is all zeros. Of a device, which may be huge, only both ends are read.
    pub(crate) fn is_blank(&self) -> io::Result<bool> {
        let [first, last] = self.ends();
        if self.handle.file.metadata()?.is_file() {
            return self.is_zero(0..self.size());
        }
        Ok(self.is_zero(first)? && self.is_zero(last)?)
    }

    /// Durably zeroes both ends and `places`, so that no tool mistakes what is left of the old
    /// content for an intact filesystem.
    pub(crate) fn wipe(&self, places: impl IntoIterator<Item = Range<u64>>) -> io::Result<()> {
        let mut wiped = false;
        for bytes in self.ends().into_iter().chain(places) {
            wiped |= self.overwrite_with_zeros(bytes)?;
        }
        if wiped { self.flush() } else { Ok(()) }
    }

    /// Writes zeros over those parts of `bytes` that are not zeros. Returns whether there were any.
    fn overwrite_with_zeros(&self, mut bytes: Range<u64>) -> io::Result<bool> {
        let mut buffers = Buffers::new();
        let seek = |at, whence| self.seek(at, whence);
        let mut has_written = false;
        while let Some(piece) = next_nonzero(self, &seek, bytes.clone(), &mut buffers)? {
            let len = (piece.end - piece.start) as usize;
            self.write_at(piece.start, &[IoSlice::new(&buffers.zeros[..len])])?;
            has_written = true;
            bytes.start = piece.end;
        }
        Ok(has_written)
    }

    /// Keeps the image from growing by itself if it would take `bytes` from something else.
    pub(crate) fn guard_what_follows(&self, bytes: Range<u64>) -> io::Result<()> {
        if self.why_fixed().is_none()
            && self.is_taken(self.header + bytes.start..self.header + bytes.end)?
        {
            self.handle.is_followed.store(true, Relaxed);
        }
        Ok(())
    }
}
