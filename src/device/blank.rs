//! What mkfs and resize ask before they take over bytes that may be someone else's.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::Path;

use nix::unistd::Whence;

use super::{BlockDevice, Image, partitions, stack};

/// Formats keep their signatures within this many bytes of either end.
const SIGNATURES: u64 = 1 << 20;

impl Image {
    /// Calls `visit` with each piece of `bytes` that is not all zeros, until it returns false.
    /// Returns whether it never did.
    fn each_nonzero(
        &self,
        bytes: Range<u64>,
        mut visit: impl FnMut(u64, &[u8]) -> io::Result<bool>,
    ) -> io::Result<bool> {
        let (mut at, end) = (bytes.start, bytes.end.min(self.size));
        let (zeros, mut piece) = (vec![0; 1 << 20], vec![0; 1 << 20]);
        loop {
            at = self.seek(at, Whence::SeekData).unwrap_or(at);
            if at >= end {
                return Ok(true);
            }
            let hole = self.seek(at, Whence::SeekHole).filter(|&hole| hole > at).unwrap_or(end);
            let len = (end.min(hole) - at).min(piece.len() as u64) as usize;
            self.read_at(at, &mut [IoSliceMut::new(&mut piece[..len])])?;
            if piece[..len] != zeros[..len] && !visit(at, &zeros[..len])? {
                return Ok(false);
            }
            at += len as u64;
        }
    }

    fn is_zero(&self, bytes: Range<u64>) -> io::Result<bool> {
        self.each_nonzero(bytes, |_, _| Ok(false))
    }

    fn ends(&self) -> [Range<u64>; 2] {
        [0..SIGNATURES, self.size.saturating_sub(SIGNATURES)..self.size]
    }

    /// Whether a file is all zeros. Of a device, which may be huge, only both ends are read.
    pub(crate) fn is_blank(&self) -> io::Result<bool> {
        let [first, last] = self.ends();
        if self.handle.file.metadata()?.is_file() {
            return self.is_zero(0..self.size);
        }
        Ok(self.is_zero(first)? && self.is_zero(last)?)
    }

    /// Durably zeroes both ends and `places`, so that nothing takes the old content for whole.
    pub(crate) fn wipe(&self, places: impl IntoIterator<Item = Range<u64>>) -> io::Result<()> {
        let mut wiped = false;
        for bytes in self.ends().into_iter().chain(places) {
            self.each_nonzero(bytes, |at, zeros| {
                wiped = true;
                self.write_at(at, &[IoSlice::new(zeros)]).map(|()| true)
            })?;
        }
        if wiped { self.flush() } else { Ok(()) }
    }

    /// Where this image starts on the disk that it is part of, and its size if that disk has a
    /// partition there.
    fn partition(&self, path: &Path) -> io::Result<(u64, Option<u64>)> {
        let lowest =
            stack::below(path).last().and_then(|(file, at)| Some((File::open(file).ok()?, at)));
        let (disk, start) = match &lowest {
            Some((file, at)) => (file, at + self.start),
            None => (&self.handle.file, self.start),
        };
        let ours = partitions::read(disk)?.into_iter().find(|partition| partition.start == start);
        Ok((start, ours.map(|partition| partition.end - start)))
    }

    /// Ends the image after `size` bytes or with its partition, if the file goes on.
    pub(crate) fn keep_to_partition(&mut self, path: &Path, size: Option<u64>) -> io::Result<()> {
        let (_, partition) = self.partition(path)?;
        size.map_or(Ok(()), |size| check_fit(size, partition))?;
        self.size = size.or(partition).unwrap_or(u64::MAX).min(self.size);
        Ok(())
    }

    /// Refuses to grow a filesystem from `old` to `new` bytes over something else.
    pub(crate) fn check_room(&self, path: &Path, old: u64, new: u64) -> io::Result<()> {
        let (start, partition) = self.partition(path)?;
        let is_whole_device = start == 0 && !self.handle.file.metadata()?.is_file();
        // Past the new end too, since most filesystems begin with zeros.
        if partition.is_none() && !is_whole_device && !self.is_zero(old..new + SIGNATURES / 8)? {
            return Err(io::Error::other("other data follows the filesystem"));
        }
        check_fit(new, partition)
    }
}

fn check_fit(size: u64, partition: Option<u64>) -> io::Result<()> {
    match partition {
        Some(room) if size > room => {
            Err(io::Error::other(format!("its partition has only {room} bytes")))
        }
        _ => Ok(()),
    }
}
