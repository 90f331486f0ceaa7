//! A device that takes writes on behalf of another, and throws them away.
//!
//! A write goes to a temporary file, at the offset that it was meant for. A read takes what has been
//! written from there, and all else from the device below. Nothing outlives the process, so the list of
//! what has been written is only in memory, and a flush has nothing to do.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;
use rangemap::RangeSet;

use super::{BlockDevice, Image, check_range};

/// `BlockDevice::read_at` or `BlockDevice::read_stream`.
type ReadCall = fn(&dyn BlockDevice, u64, &mut [IoSliceMut<'_>]) -> io::Result<()>;

pub struct Scratch {
    below: Arc<dyn BlockDevice>,
    changes: Image,
    /// The bytes that have been written.
    written: RwLock<RangeSet<u64>>,
    /// How many bytes are in use below, and so take no room in the temporary file.
    used_below: AtomicU64,
}

impl Scratch {
    /// Starts with the content of `below`. `changes` is from `Image::temporary`.
    pub fn over(below: Arc<dyn BlockDevice>, changes: Image) -> io::Result<Self> {
        changes.grow(below.size())?;
        Ok(Self { below, changes, written: RwLock::default(), used_below: AtomicU64::new(0) })
    }

    /// Says how many bytes are in use below, which `max_space` counts as room that we have.
    pub fn set_used_below(&self, bytes: u64) {
        self.used_below.store(bytes, Relaxed);
    }

    fn read(
        &self,
        offset: u64,
        parts: &mut [IoSliceMut<'_>],
        read_below: ReadCall,
    ) -> io::Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        check_range(offset, len, self.size())?;
        let end = offset + len;
        // Past the end of the device below, the temporary file reads as zeros.
        let within_below = offset..end.min(self.below.size()).max(offset);
        let unchanged = Vec::from_iter(self.written.read().gaps(&within_below));

        let mut at = offset;
        for range in unchanged {
            self.read_changes(at..range.start, offset, parts)?;
            let pieces = &mut pieces_of(parts, range.start - offset..range.end - offset);
            read_below(&*self.below, range.start, pieces)?;
            at = range.end;
        }
        self.read_changes(at..end, offset, parts)
    }

    /// Reads `range` of the temporary file into its place in `parts`, which start at `offset`.
    fn read_changes(
        &self,
        range: Range<u64>,
        offset: u64,
        parts: &mut [IoSliceMut<'_>],
    ) -> io::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.changes
            .read_at(range.start, &mut pieces_of(parts, range.start - offset..range.end - offset))
    }

    fn note_written(&self, offset: u64, len: u64) {
        if len > 0 {
            self.written.write().insert(offset..offset + len);
        }
    }

    fn forget_written(&self, offset: u64, len: u64) {
        if len > 0 {
            self.written.write().remove(offset..offset + len);
        }
    }
}

/// The `bytes` of `parts`, counted as if they were one slice.
fn pieces_of<'a>(parts: &'a mut [IoSliceMut<'_>], bytes: Range<u64>) -> Vec<IoSliceMut<'a>> {
    let mut pieces = Vec::new();
    let mut start = 0;
    for part in parts {
        let end = start + part.len() as u64;
        let wanted = bytes.start.max(start)..bytes.end.min(end);
        if !wanted.is_empty() {
            let within = (wanted.start - start) as usize..(wanted.end - start) as usize;
            pieces.push(IoSliceMut::new(&mut part[within]));
        }
        start = end;
    }
    pieces
}

impl BlockDevice for Scratch {
    fn size(&self) -> u64 {
        self.changes.size()
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read(offset, parts, |below, offset, parts| below.read_at(offset, parts))
    }

    fn read_stream(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read(offset, parts, |below, offset, parts| below.read_stream(offset, parts))
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.changes.write_at(offset, parts)?;
        self.note_written(offset, parts.iter().map(|part| part.len() as u64).sum());
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.changes.discard(offset, len)?;
        self.note_written(offset, len);
        Ok(())
    }

    /// The range shows the device below again, even if the host cannot take its room back.
    fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        self.forget_written(offset, len);
        self.changes.trim(offset, len)
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        self.changes.zero(offset, len)?;
        self.note_written(offset, len);
        Ok(())
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.changes.reserve(offset, len)
    }

    fn reserves(&self) -> bool {
        self.changes.reserves()
    }

    fn unreserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.changes.unreserve(offset, len)
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        self.changes.grow(size)
    }

    fn max_size(&self) -> Option<u64> {
        self.changes.max_size()
    }

    fn max_space(&self) -> Option<u64> {
        Some(self.changes.max_space()?.saturating_add(self.used_below.load(Relaxed)))
    }
}

#[test]
fn it_reads_as_a_copy_of_the_device_below_would_and_leaves_that_alone() {
    let mut rng = fastrand::Rng::with_seed(1);
    let original = Vec::from_iter((0..100_000).map(|_| rng.u8(..)));
    let below = Arc::new(super::Memory::new(100_000));
    below.write_at(0, &[IoSlice::new(&original)]).unwrap();
    let changes = Image::temporary(&std::env::temp_dir()).unwrap();
    let scratch = Scratch::over(below.clone(), changes).unwrap();
    scratch.grow(150_000).unwrap();
    let mut model = [&original[..], &[0; 50_000]].concat();
    let read = |device: &dyn BlockDevice, range: Range<usize>| {
        let mut bytes = vec![0xff; range.len()];
        let mut parts = Vec::from_iter(bytes.chunks_mut(999).map(IoSliceMut::new));
        device.read_at(range.start as u64, &mut parts).unwrap();
        bytes
    };
    for _ in 0..200 {
        let start = rng.usize(..149_000);
        let changed = &mut model[start..start + rng.usize(1..1000)];
        if rng.bool() && scratch.discard(start as u64, changed.len() as u64).is_ok() {
            changed.fill(0);
        } else {
            rng.fill(changed);
            scratch.write_at(start as u64, &[IoSlice::new(changed)]).unwrap();
        }
        let start = rng.usize(..150_000);
        let range = start..rng.usize(start..=150_000);
        assert!(read(&scratch, range.clone()) == model[range]);
    }
    assert!(read(&*below, 0..100_000) == original);
}
