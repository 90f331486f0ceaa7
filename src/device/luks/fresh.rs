//! Making a new encrypted image.

use std::io::{self, IoSlice, Read, Write};
use std::sync::Arc;

use super::Encrypted;
use super::header::{DATA_OFFSET, Header};
use super::xts::{Key, UNIT, Xts, random_key};
use crate::device::{BlockDevice, Device, Memory, reader};

/// A header with a new volume key, which has not been written anywhere. Making it is the slow part.
pub struct Fresh {
    header: Header,
    key: Key,
    /// All that comes before the data.
    bytes: Vec<u8>,
}

impl Fresh {
    pub const SIZE: u64 = DATA_OFFSET;

    pub fn new(passphrase: &[u8], is_packed: bool) -> io::Result<Self> {
        if passphrase.is_empty() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "the passphrase is empty"));
        }
        let (mut header, key, memory) =
            (Header::new(is_packed), random_key()?, Memory::new(Self::SIZE));
        header.start(&memory, key.clone(), passphrase)?;
        let mut bytes = Vec::new();
        reader(memory).read_to_end(&mut bytes)?;
        Ok(Self { header, key, bytes })
    }

    /// Writes the header to `file`, durably, and returns the device behind it.
    pub fn put_on(&self, file: Device) -> io::Result<Device> {
        file.grow(Self::SIZE.max(file.size()))?;
        file.write_at(0, &[IoSlice::new(&self.bytes)])?;
        file.flush()?;
        Ok(Arc::new(Encrypted::open(file, &self.header, &self.key)?))
    }

    /// Writes the header to `out`, and returns a writer for the data, which must be whole sectors.
    pub fn stream_to<W: Write>(&self, mut out: W) -> io::Result<Encrypter<W>> {
        out.write_all(&self.bytes)?;
        Ok(Encrypter {
            out,
            xts: Xts::new(&self.key, self.header.segment()?.sector),
            waiting: Vec::new(),
            iv: 0,
        })
    }
}

pub struct Encrypter<W> {
    out: W,
    xts: Box<Xts>,
    /// The start of a sector that is not whole yet.
    waiting: Vec<u8>,
    iv: u64,
}

impl<W: Write> Write for Encrypter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.waiting.extend(bytes);
        let whole = self.waiting.len() / self.xts.sector * self.xts.sector;
        self.xts.encrypt(&mut self.waiting[..whole], self.iv);
        self.out.write_all(&self.waiting[..whole])?;
        self.waiting.drain(..whole);
        self.iv += (whole / UNIT) as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
