//! Block devices: what a [`Cache`](crate::cache::Cache) reads and writes.
//!
//! A device is handed to a cache, which keeps it private. The layers above hold only its number,
//! so none of their I/O can go around the cache.

mod draft;
#[cfg(test)]
pub(crate) mod faulty;
mod file;
#[cfg(feature = "encryption")]
pub(crate) mod luks;
mod memory;
#[cfg(feature = "filesystem")]
mod packed;
mod reader;
#[cfg(feature = "remote")]
pub(crate) mod remote;
#[cfg(feature = "commands")]
mod scratch;
#[cfg(feature = "pack")]
mod stash;
#[cfg(feature = "pack")]
mod temporary;

use std::io::{self, IoSlice, IoSliceMut};
use std::sync::Arc;

pub(crate) use draft::Draft;
pub use file::Image;
pub(crate) use file::{Access, GRACE, ImageHandle, Uncached, has_data, sync_name};
pub use memory::Memory;
#[cfg(feature = "pack")]
pub(crate) use packed::Packer;
#[cfg(feature = "filesystem")]
pub(crate) use packed::{Packed, starts_packed};
pub(crate) use reader::reader;
#[cfg(feature = "commands")]
pub(crate) use scratch::Scratch;
#[cfg(feature = "pack")]
pub(crate) use stash::Stash;
#[cfg(feature = "pack")]
pub(crate) use temporary::Temporary;

/// A device of any type, which can be shared.
pub(crate) type Device = Arc<dyn BlockDevice>;

/// Storage addressed in bytes. Calls may come from several threads at once.
pub trait BlockDevice: Send + Sync + 'static {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Fills all of `parts`, in order, from the bytes at `offset`.
    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()>;

    /// Writes all of `parts`, in order, at `offset`. A power cut may undo it until `flush`.
    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()>;

    /// `read_at` for part of a long stream, which a cache below need not keep.
    fn read_stream(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read_at(offset, parts)
    }

    /// `write_at` for part of a long stream, which a cache below need not keep.
    fn write_stream(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write_at(offset, parts)
    }

    /// `write_stream` for a caller who waits. So a cache below should take it, until the next `flush`.
    fn write_stream_now(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.write_at(offset, parts)
    }

    /// Makes every finished write durable.
    fn flush(&self) -> io::Result<()>;

    /// Makes a range read as zeros and gives up the space behind it. This counts as a write.
    /// A device that cannot do so answers [`io::ErrorKind::Unsupported`].
    fn discard(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Like `discard`, but what the range reads as afterwards does not matter.
    fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        self.discard(offset, len)
    }

    /// Makes a range read as zeros and keeps space behind it. This counts as a write. A device that
    /// can do no better than writing zeros answers [`io::ErrorKind::Unsupported`].
    fn zero(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Sets space aside for a range, if the device is sparse and can, so that writing there will not
    /// fail for want of it. The content stays.
    fn reserve(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Ok(())
    }

    /// False once a sparse device has found that `reserve` does nothing for it. Only a write takes
    /// space there.
    fn reserves(&self) -> bool {
        true
    }

    /// Undoes `reserve` for a range whose content does not matter. Unlike `trim`, it leaves a device
    /// that is not sparse as it is.
    fn unreserve(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Ok(())
    }

    /// Makes the device at least `size` bytes long. This counts as a write, so a power cut may undo it
    /// until `flush`. A device that is short of room answers [`io::ErrorKind::StorageFull`].
    fn grow(&self, size: u64) -> io::Result<()> {
        if size <= self.size() { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
    }

    /// How long a filesystem may make the device on its own account. `None` means that it must keep to
    /// the part that it has.
    fn max_size(&self) -> Option<u64> {
        None
    }

    /// The most space that a sparse device could take on its host, if that is known: what it takes
    /// now, and what the host has free.
    fn max_space(&self) -> Option<u64> {
        None
    }
}

impl<D: BlockDevice + ?Sized> BlockDevice for Arc<D> {
    fn size(&self) -> u64 {
        (**self).size()
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        (**self).read_at(offset, parts)
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        (**self).write_at(offset, parts)
    }

    fn read_stream(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        (**self).read_stream(offset, parts)
    }

    fn write_stream(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        (**self).write_stream(offset, parts)
    }

    fn write_stream_now(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        (**self).write_stream_now(offset, parts)
    }

    fn flush(&self) -> io::Result<()> {
        (**self).flush()
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        (**self).discard(offset, len)
    }

    fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        (**self).trim(offset, len)
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        (**self).zero(offset, len)
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        (**self).reserve(offset, len)
    }

    fn reserves(&self) -> bool {
        (**self).reserves()
    }

    fn unreserve(&self, offset: u64, len: u64) -> io::Result<()> {
        (**self).unreserve(offset, len)
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        (**self).grow(size)
    }

    fn max_size(&self) -> Option<u64> {
        (**self).max_size()
    }

    fn max_space(&self) -> Option<u64> {
        (**self).max_space()
    }
}

/// Refuses a request for `len` bytes at `offset` that does not lie within `size`.
fn check_range(offset: u64, len: u64, size: u64) -> io::Result<()> {
    match offset.checked_add(len) {
        Some(end) if end <= size => Ok(()),
        _ => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "past the end of the device")),
    }
}
