//! Reading a device as a stream of bytes, to recognise what it holds.

use std::io::{self, IoSliceMut, Read};

use super::BlockDevice;

struct Reader<D> {
    device: D,
    offset: u64,
}

/// Reads `device` from its start.
pub fn reader(device: impl BlockDevice) -> impl Read + 'static {
    Reader { device, offset: 0 }
}

impl<D: BlockDevice> Read for Reader<D> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.device.size().saturating_sub(self.offset).min(out.len() as u64) as usize;
        self.device.read_at(self.offset, &mut [IoSliceMut::new(&mut out[..len])])?;
        self.offset += len as u64;
        Ok(len)
    }
}
