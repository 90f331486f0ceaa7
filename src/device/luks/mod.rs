//! An encrypted image: LUKS2, with one segment in aes-xts-plain64.
//!
//! 1. Only ciphertext reaches the device below. The caller's buffers are never changed by a write.
//! 2. A write that is torn between units of 512 bytes leaves each unit old or new, as on a plain device.
//! 3. A hole reads as zeros here, but as noise through dm-crypt. So nothing may rely on that: there is no
//!    `zero` and no `discard`, and holes are made only where the content does not matter.

mod fresh;
mod header;
mod kdf;
mod keyslot;
#[cfg(test)]
mod tests;
pub mod xts;

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};

use parking_lot::Mutex;

use super::{BlockDevice, Device, check_range};
pub use fresh::Fresh;
pub use header::Header;
use header::Segment;
pub use keyslot::Unlocked;
use xts::{Key, UNIT, Xts};

/// Direct I/O needs memory that is aligned to this.
const ALIGNMENT: usize = 4096;

type ReadCall = fn(&dyn BlockDevice, u64, &mut [IoSliceMut<'_>]) -> io::Result<()>;
type WriteCall = fn(&dyn BlockDevice, u64, &[IoSlice<'_>]) -> io::Result<()>;

pub struct Encrypted {
    below: Device,
    segment: Segment,
    xts: Box<Xts>,
    /// The buffers that no thread is using.
    idle: Mutex<Vec<Vec<u8>>>,
}

impl Encrypted {
    pub fn open(below: Device, header: &Header, key: &Key) -> io::Result<Self> {
        let segment = header.segment()?;
        Ok(Self { below, xts: Xts::new(key, segment.sector), segment, idle: Mutex::default() })
    }

    /// Encrypts all of `below` with a key that dies with the result.
    pub fn for_a_while(below: Device) -> io::Result<Self> {
        let segment =
            Segment { name: String::new(), offset: 0, size: None, iv_tweak: 0, sector: 4096 };
        Ok(Self {
            below,
            xts: Xts::new(&xts::random_key()?, segment.sector),
            segment,
            idle: Mutex::default(),
        })
    }

    /// Lends `work` a buffer of `len` bytes.
    fn with_buffer(
        &self,
        len: usize,
        work: impl FnOnce(&mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = self.idle.lock().pop().unwrap_or_default();
        if let Some(more) = (len + ALIGNMENT).checked_sub(buffer.len()) {
            buffer.try_reserve_exact(more)?;
            buffer.resize(len + ALIGNMENT, 0);
        }
        let start = buffer.as_ptr().align_offset(ALIGNMENT);
        let result = work(&mut buffer[start..start + len]);
        self.idle.lock().push(buffer);
        result
    }

    fn iv(&self, offset: u64) -> u64 {
        self.segment.iv_tweak.wrapping_add(offset / UNIT as u64)
    }

    /// Where some bytes are on the device below.
    fn place(&self, offset: u64, len: u64) -> io::Result<u64> {
        check_range(offset, len, self.size())?;
        Ok(self.segment.offset + offset)
    }

    fn is_aligned(&self, count: u64) -> bool {
        count.is_multiple_of(self.xts.sector as u64)
    }

    fn read(&self, offset: u64, parts: &mut [IoSliceMut<'_>], call: ReadCall) -> io::Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        let place = self.place(offset, len)?;
        if !self.is_aligned(offset) || !parts.iter().all(|part| self.is_aligned(part.len() as u64))
        {
            let skip = offset as usize % self.xts.sector;
            return self.with_buffer(
                (skip + len as usize).next_multiple_of(self.xts.sector),
                |sectors| {
                    self.read(offset - skip as u64, &mut [IoSliceMut::new(sectors)], call)?;
                    (&sectors[skip..]).read_vectored(parts).map(drop)
                },
            );
        }
        // The device below may use up the slices that it is given.
        call(
            &*self.below,
            place,
            &mut Vec::from_iter(parts.iter_mut().map(|part| IoSliceMut::new(part))),
        )?;
        let mut at = offset;
        for part in parts {
            self.xts.decrypt(part, self.iv(at));
            at += part.len() as u64;
        }
        Ok(())
    }

    fn write(&self, offset: u64, parts: &[IoSlice<'_>], call: WriteCall) -> io::Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        let place = self.place(offset, len)?;
        if !self.is_aligned(offset) || !self.is_aligned(len) {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "only whole sectors can be encrypted",
            ));
        }
        self.with_buffer(len as usize, |sectors| {
            let mut unfilled = &mut *sectors;
            parts.iter().try_for_each(|part| unfilled.write_all(part))?;
            self.xts.encrypt(sectors, self.iv(offset));
            call(&*self.below, place, &[IoSlice::new(sectors)])
        })
    }
}

impl BlockDevice for Encrypted {
    fn size(&self) -> u64 {
        let size = self
            .below
            .size()
            .saturating_sub(self.segment.offset)
            .min(self.segment.size.unwrap_or(u64::MAX));
        size - size % self.xts.sector as u64
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read(offset, parts, |below, offset, parts| below.read_at(offset, parts))
    }

    fn read_stream(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read(offset, parts, |below, offset, parts| below.read_stream(offset, parts))
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, parts, |below, offset, parts| below.write_at(offset, parts))
    }

    fn write_stream(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, parts, |below, offset, parts| below.write_stream(offset, parts))
    }

    fn write_stream_now(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, parts, |below, offset, parts| below.write_stream_now(offset, parts))
    }

    fn flush(&self) -> io::Result<()> {
        self.below.flush()
    }

    fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        self.below.trim(self.place(offset, len)?, len)
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.below.reserve(self.place(offset, len)?, len)
    }

    fn reserves(&self) -> bool {
        self.below.reserves()
    }

    fn unreserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.below.unreserve(self.place(offset, len)?, len)
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        match self.segment.size {
            Some(fixed) if size > fixed => {
                Err(io::Error::new(ErrorKind::Unsupported, "its LUKS2 segment has a fixed size"))
            }
            _ => self.below.grow(self.segment.offset.saturating_add(size)),
        }
    }

    fn max_size(&self) -> Option<u64> {
        let most = self.below.max_size().filter(|_| self.segment.size.is_none())?;
        Some(most.saturating_sub(self.segment.offset))
    }

    fn max_space(&self) -> Option<u64> {
        Some(self.below.max_space()?.saturating_sub(self.segment.offset))
    }
}
