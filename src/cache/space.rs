//! Asking a device about its space: to give it up, zero it, set it aside or add to it.

use std::io;
use std::sync::Arc;

use super::{Addr, Cache, DevNo, Error, Result};
use crate::device::BlockDevice;

type Request = fn(&dyn BlockDevice, u64, u64) -> io::Result<()>;

impl Cache {
    /// Zeroes `count` blocks by giving up their space. Returns false if the device cannot.
    pub(crate) fn discard(&self, first: Addr, count: u32) -> Result<bool> {
        self.erase("discard", |device, at, len| device.discard(at, len), first, count)
    }

    /// Gives up the space of `count` blocks whose content no longer matters, and of which none is a
    /// delayed write. Cached copies may stay. Returns false if the device cannot.
    pub(crate) fn trim(&self, first: Addr, count: u32) -> Result<bool> {
        self.ask("discard", |device, at, len| device.trim(at, len), first, count)
    }

    /// Zeroes `count` blocks without writing them. Returns false if the device cannot.
    pub(crate) fn zero(&self, first: Addr, count: u32) -> Result<bool> {
        self.erase("zero", |device, at, len| device.zero(at, len), first, count)
    }

    /// Sets space aside for `count` blocks.
    pub(crate) fn reserve(&self, first: Addr, count: u32) -> Result<()> {
        self.ask("make room for", |device, at, len| device.reserve(at, len), first, count)?;
        Ok(())
    }

    pub(crate) fn reserves(&self, dev: DevNo) -> bool {
        self.device(dev).reserves()
    }

    /// Undoes `reserve` for `count` blocks, on the same terms as `trim`.
    pub(crate) fn unreserve(&self, first: Addr, count: u32) -> Result<()> {
        self.ask("give back", |device, at, len| device.unreserve(at, len), first, count)?;
        Ok(())
    }

    pub(crate) fn size(&self, dev: DevNo) -> u64 {
        self.device(dev).size()
    }

    pub(crate) fn grow(&self, dev: DevNo, size: u64) -> Result<()> {
        self.device(dev).grow(size).map_err(|cause| Error::new("grow", None, cause))
    }

    pub(crate) fn max_size(&self, dev: DevNo) -> Option<u64> {
        self.device(dev).max_size()
    }

    pub(crate) fn max_space(&self, dev: DevNo) -> Option<u64> {
        self.device(dev).max_space()
    }

    fn device(&self, dev: DevNo) -> Arc<dyn BlockDevice> {
        self.shared.pool.lock().attached(dev).device.clone()
    }

    fn erase(&self, action: &'static str, how: Request, first: Addr, count: u32) -> Result<bool> {
        // No delayed write of these blocks may land after the request.
        self.invalidate(first, count);
        let result = self.ask(action, how, first, count);
        // A read-ahead may have fetched the old content meanwhile.
        self.invalidate(first, count);
        result
    }

    fn ask(&self, action: &'static str, how: Request, first: Addr, count: u32) -> Result<bool> {
        let size = self.config().block_size as u64;
        let device = self.device(first.dev);
        match how(&*device, u64::from(first.block.get()) * size, u64::from(count) * size) {
            Err(cause) if cause.kind() == io::ErrorKind::Unsupported => Ok(false),
            Err(cause) => Err(Error::new(action, Some(first.block), cause)),
            Ok(()) => Ok(true),
        }
    }
}
