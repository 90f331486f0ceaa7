//! Asking a device to give up, zero or set aside the space of blocks.

use std::io;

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
        let device = self.shared.pool.lock().attached(dev).device.clone();
        device.reserves()
    }

    /// Undoes `reserve` for `count` blocks, on the same terms as `trim`.
    pub(crate) fn unreserve(&self, first: Addr, count: u32) -> Result<()> {
        self.ask("give back", |device, at, len| device.unreserve(at, len), first, count)?;
        Ok(())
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
        let device = self.shared.pool.lock().attached(first.dev).device.clone();
        match how(&*device, u64::from(first.block.get()) * size, u64::from(count) * size) {
            Err(cause) if cause.kind() == io::ErrorKind::Unsupported => Ok(false),
            Err(cause) => Err(Error::new(action, Some(first.block), cause)),
            Ok(()) => Ok(true),
        }
    }
}
