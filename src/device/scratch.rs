//! A device that takes writes on behalf of another, and throws them away.
//!
//! A write goes to a temporary file, at the offset that it was meant for. A read takes what has been
//! written from there, and all else from the device below. Nothing outlives the process, so the list of
//! what has been written is only in memory, and a flush has nothing to do.
//!
//! A filesystem reserves room before it writes file data or new blocks, and that is how it learns of a
//! full host. It counts on being able to overwrite the metadata that it has. Here even that takes new
//! room. So if the host refuses such a write, it is kept in memory.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use rangemap::RangeMap;

use super::luks::Encrypted;
use super::{BlockDevice, Device, Image, Memory, check_range};

/// Where some bytes are.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layer {
    Below,
    File,
    Memory,
}

/// `BlockDevice::read_at` or `BlockDevice::read_stream`.
type ReadCall = fn(&dyn BlockDevice, u64, &mut [IoSliceMut<'_>]) -> io::Result<()>;

pub struct Scratch {
    below: Arc<dyn BlockDevice>,
    /// The temporary file, and the same as a device, which may be encrypted.
    host: Image,
    file: Device,
    memory: Memory,
    /// The layer of every byte, up to the largest size that a device can have.
    layers: RwLock<RangeMap<u64, Layer>>,
}

impl Scratch {
    /// Starts with the content of `below`. `host` is from `Image::temporary`.
    pub fn over(below: Arc<dyn BlockDevice>, host: Image, encrypts: bool) -> io::Result<Self> {
        let mut file: Device = Arc::new(host.share());
        if encrypts {
            file = Arc::new(Encrypted::for_a_while(file)?);
        }
        file.grow(below.size())?;
        // Past the end of the device below, the temporary file reads as zeros.
        let layers = RwLock::new(RangeMap::from([(0..u64::MAX, Layer::File)]));
        let scratch = Self { below, host, file, memory: Memory::new(u64::MAX), layers };
        scratch.set_layer(0, scratch.below.size(), Layer::Below)?;
        Ok(scratch)
    }

    fn read(&self, offset: u64, parts: &mut [IoSliceMut<'_>], call: ReadCall) -> io::Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        check_range(offset, len, self.size())?;
        for (bytes, layer) in self.layers_of(offset, len) {
            let pieces = &mut pieces_of(parts, bytes.start - offset..bytes.end - offset);
            match layer {
                Layer::Below => call(&*self.below, bytes.start, pieces)?,
                Layer::File => self.file.read_at(bytes.start, pieces)?,
                Layer::Memory => self.memory.read_at(bytes.start, pieces)?,
            }
        }
        Ok(())
    }

    /// Cuts a range into the parts that are in one layer each.
    fn layers_of(&self, offset: u64, len: u64) -> Vec<(Range<u64>, Layer)> {
        let end = offset + len;
        let layers = self.layers.read();
        let parts = layers.overlapping(offset..end);
        parts.map(|(bytes, &layer)| (bytes.start.max(offset)..bytes.end.min(end), layer)).collect()
    }

    /// Notes that a range is in `layer` now, and frees the memory that it no longer needs.
    fn set_layer(&self, offset: u64, len: u64, layer: Layer) -> io::Result<()> {
        for (bytes, old) in self.layers_of(offset, len) {
            if old == Layer::Memory && layer != Layer::Memory {
                self.memory.discard(bytes.start, bytes.end - bytes.start)?;
            }
        }
        if len > 0 {
            self.layers.write().insert(offset..offset + len, layer);
        }
        Ok(())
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
        self.file.size()
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read(offset, parts, |below, offset, parts| below.read_at(offset, parts))
    }

    fn read_stream(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read(offset, parts, |below, offset, parts| below.read_stream(offset, parts))
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        let Err(error) = self.file.write_at(offset, parts) else {
            return self.set_layer(offset, len, Layer::File);
        };
        let is_full = matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
        // If the host cannot reserve room, this may be file data, and there may be no end to that.
        if !is_full || !self.reserves() {
            return Err(error);
        }
        self.memory.write_at(offset, parts)?;
        self.set_layer(offset, len, Layer::Memory)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.file.discard(offset, len)?;
        self.set_layer(offset, len, Layer::File)
    }

    fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        self.file.trim(offset, len)?;
        self.set_layer(offset, len, Layer::File)
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        self.file.zero(offset, len)?;
        self.set_layer(offset, len, Layer::File)
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.file.reserve(offset, len)
    }

    fn reserves(&self) -> bool {
        self.file.reserves()
    }

    fn unreserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.file.unreserve(offset, len)
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        self.file.grow(size)
    }

    fn max_size(&self) -> Option<u64> {
        self.file.max_size()
    }

    /// Only the room that the host has free. What the file takes says nothing of what is in use,
    /// since most of that is below.
    fn max_space(&self) -> Option<u64> {
        self.host.free_on_host()
    }
}

#[test]
fn it_reads_as_a_copy_of_the_device_below_would_and_leaves_that_alone() {
    let mut rng = fastrand::Rng::with_seed(1);
    let original = Vec::from_iter((0..100_000).map(|_| rng.u8(..)));
    let below = Arc::new(Memory::new(100_000));
    below.write_at(0, &[IoSlice::new(&original)]).unwrap();
    let changes = Image::temporary(&std::env::temp_dir()).unwrap();
    let scratch = Scratch::over(below.clone(), changes, false).unwrap();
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
