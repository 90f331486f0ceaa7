//! A temporary file that keeps an archive's data compressed, for when there is no room for all of it.

use std::io;
use std::num::NonZero;
use std::os::unix::fs::FileExt;

use lru::LruCache;
use parking_lot::Mutex;
use zstd::bulk::{Compressor, Decompressor};

use crate::device::Temporary;

/// It is compressed in chunks of this many bytes.
const CHUNK: usize = 512 << 10;
/// This keeps up with the decompression of most archives.
const LEVEL: i32 = 3;
/// Files are read in the order of their names, and lie in the archive's. So many chunks are kept for that.
const KEPT: NonZero<usize> = NonZero::new(64).unwrap();

pub struct Spool(Mutex<Chunks>);

struct Chunks {
    file: Temporary,
    /// Where each whole chunk starts in the file, and then where the last one ends.
    starts: Vec<u64>,
    /// The chunk that is not whole yet.
    last: Vec<u8>,
    kept: LruCache<usize, Vec<u8>>,
    compressor: Compressor<'static>,
    decompressor: Decompressor<'static>,
}

impl Spool {
    pub fn new(temporary: Temporary) -> io::Result<Self> {
        let mut compressor = Compressor::new(LEVEL)?;
        compressor.include_checksum(true)?;
        Ok(Self(Mutex::new(Chunks {
            file: temporary,
            starts: vec![0],
            last: Vec::new(),
            kept: LruCache::new(KEPT),
            compressor,
            decompressor: Decompressor::new()?,
        })))
    }

    pub fn append(&self, mut bytes: &[u8]) -> io::Result<()> {
        let Chunks { file, starts, last, compressor, .. } = &mut *self.0.lock();
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(CHUNK - last.len()));
            last.extend(part);
            bytes = rest;
            if last.len() == CHUNK {
                let (packed, at) = (compressor.compress(last)?, starts[starts.len() - 1]);
                file.write_all_at(&packed, at)?;
                starts.push(at + packed.len() as u64);
                last.clear();
            }
        }
        Ok(())
    }

    /// Fills `out` with bytes that have been appended, from `offset` on.
    pub fn read_exact_at(&self, mut out: &mut [u8], mut offset: u64) -> io::Result<()> {
        let mut chunks = self.0.lock();
        while !out.is_empty() {
            let chunk = chunks.get((offset / CHUNK as u64) as usize)?;
            let bytes = chunk.get(offset as usize % CHUNK..).filter(|bytes| !bytes.is_empty());
            offset +=
                io::Write::write(&mut out, bytes.ok_or(io::ErrorKind::UnexpectedEof)?)? as u64;
        }
        Ok(())
    }
}

impl Chunks {
    fn get(&mut self, number: usize) -> io::Result<&[u8]> {
        let Some(&[start, end]) = self.starts.get(number..number + 2) else {
            return Ok(&self.last);
        };
        let read = || {
            let mut packed = vec![0; (end - start) as usize];
            self.file.read_exact_at(&mut packed, start)?;
            self.decompressor.decompress(&packed, CHUNK)
        };
        Ok(self.kept.try_get_or_insert(number, read)?)
    }
}
