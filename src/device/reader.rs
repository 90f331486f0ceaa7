//! Reading an image as a stream of bytes, to recognise what it holds.

use std::io::{self, IoSliceMut, Read};

use super::{BlockDevice, Image};

struct Reader {
    image: Image,
    offset: u64,
}

impl Image {
    /// Reads it from its start.
    pub(crate) fn reader(&self) -> impl Read + use<> {
        Reader { image: self.share(), offset: 0 }
    }
}

impl Read for Reader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = (self.image.size() - self.offset).min(out.len() as u64) as usize;
        self.image.read_at(self.offset, &mut [IoSliceMut::new(&mut out[..len])])?;
        self.offset += len as u64;
        Ok(len)
    }
}
