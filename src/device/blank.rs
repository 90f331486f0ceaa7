//! What mkfs and resize ask before they take over bytes that may be someone else's.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Whence;

use super::{BlockDevice, Image, partitions, stack};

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

/// Where an image lies on the disk that it is part of.
struct Position {
    start: u64,
    /// The size of the partition that starts there, if the disk has one.
    partition_size: Option<u64>,
}

impl Image {
    /// Finds the first piece of `bytes` that is not all zeros. Holes are
    /// skipped without being read.
    fn next_nonzero(
        &self,
        bytes: Range<u64>,
        buffers: &mut Buffers,
    ) -> io::Result<Option<Range<u64>>> {
        let mut at = bytes.start;
        let end = bytes.end.min(self.size());
        loop {
            at = self.seek(at, Whence::SeekData).unwrap_or(at);
            if at >= end {
                return Ok(None);
            }
            let hole = self.seek(at, Whence::SeekHole).filter(|&hole| hole > at).unwrap_or(end);
            let len = (end.min(hole) - at).min(PIECE as u64) as usize;
            self.read_at(at, &mut [IoSliceMut::new(&mut buffers.piece[..len])])?;
            if buffers.piece[..len] != buffers.zeros[..len] {
                return Ok(Some(at..at + len as u64));
            }
            at += len as u64;
        }
    }

    fn is_zero(&self, bytes: Range<u64>) -> io::Result<bool> {
        Ok(self.next_nonzero(bytes, &mut Buffers::new())?.is_none())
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
    pub(crate) fn overwrite_with_zeros(&self, mut bytes: Range<u64>) -> io::Result<bool> {
        let mut buffers = Buffers::new();
        let mut has_written = false;
        while let Some(piece) = self.next_nonzero(bytes.clone(), &mut buffers)? {
            let len = (piece.end - piece.start) as usize;
            self.write_at(piece.start, &[IoSlice::new(&buffers.zeros[..len])])?;
            has_written = true;
            bytes.start = piece.end;
        }
        Ok(has_written)
    }

    fn position(&self, path: &Path) -> io::Result<Position> {
        // Behind a loop device, the partition table is in the lowest file, if we can open that.
        if let Some(lowest) = stack::below(path).last()
            && let Ok(disk) = File::open(&lowest.path)
        {
            return Position::on(&disk, lowest.offset + self.start);
        }
        Position::on(&self.handle.file, self.start)
    }

    /// Ends the image after `size` bytes or with its partition, if the file goes on.
    pub(crate) fn keep_to_partition(&self, path: &Path, size: Option<u64>) -> io::Result<()> {
        let position = self.position(path)?;
        if let Some(size) = size {
            position.check_fit(size)?;
        }
        if let Some(limit) = size.or(position.partition_size) {
            self.handle.size.fetch_min(limit, Relaxed);
        }
        Ok(())
    }

    /// Whether anything lies in `bytes`. It reads past their end too, since most filesystems begin with
    /// zeros.
    fn has_data(&self, bytes: Range<u64>) -> io::Result<bool> {
        Ok(!self.is_zero(bytes.start..bytes.end + SIGNATURES / 8)?)
    }

    /// Keeps the image from growing by itself if it would take `bytes` from something else.
    pub(crate) fn guard_what_follows(&self, bytes: Range<u64>) -> io::Result<()> {
        if self.why_fixed().is_none() && self.has_data(bytes)? {
            self.handle.is_followed.store(true, Relaxed);
        }
        Ok(())
    }

    /// Refuses to grow a filesystem from `old` to `new` bytes over something else.
    pub(crate) fn check_room(&self, path: &Path, old: u64, new: u64) -> io::Result<()> {
        let position = self.position(path)?;
        let is_whole_device = position.start == 0 && !self.handle.file.metadata()?.is_file();
        let has_known_end = position.partition_size.is_some() || is_whole_device;
        if !has_known_end && self.has_data(old..new)? {
            return Err(io::Error::other("other data follows the filesystem"));
        }
        position.check_fit(new)
    }
}

impl Position {
    fn on(disk: &File, start: u64) -> io::Result<Self> {
        let ours = partitions::read(disk)?.into_iter().find(|partition| partition.start == start);
        Ok(Self { start, partition_size: ours.map(|partition| partition.end - start) })
    }

    fn check_fit(&self, size: u64) -> io::Result<()> {
        match self.partition_size {
            Some(room) if size > room => {
                Err(io::Error::other(format!("its partition has only {room} bytes")))
            }
            _ => Ok(()),
        }
    }
}
