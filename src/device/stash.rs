//! A large device of which few blocks are written. They lie side by side in a temporary file, so that needs
//! no holes, and is only as long as they are.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use super::{BlockDevice, Temporary, check_range};

/// Each part of a request is whole blocks of this size.
const BLOCK: u64 = 4096;

pub struct Stash {
    file: Temporary,
    size: u64,
    /// Where each block that has been written is in the file.
    places: Mutex<BTreeMap<u64, u64>>,
}

impl Stash {
    pub fn new(temporary: Temporary, size: u64) -> Self {
        Self { file: temporary, size, places: Mutex::default() }
    }

    /// The numbers of the blocks that have been written, in order.
    pub fn written(&self) -> Vec<u32> {
        self.places.lock().keys().map(|&block| block as u32).collect()
    }
}

impl BlockDevice for Stash {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let blocks = parts.iter_mut().flat_map(|part| part.chunks_mut(BLOCK as usize));
        for (block, bytes) in (offset / BLOCK..).zip(blocks) {
            let place = self.places.lock().get(&block).copied();
            match place {
                Some(at) => self.file.read_exact_at(bytes, at)?,
                None => bytes.fill(0),
            }
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let blocks = parts.iter().flat_map(|part| part.chunks(BLOCK as usize));
        for (block, bytes) in (offset / BLOCK..).zip(blocks) {
            check_range(block * BLOCK, BLOCK, self.size)?;
            let mut places = self.places.lock();
            let end = places.len() as u64 * BLOCK;
            self.file.write_all_at(bytes, *places.entry(block).or_insert(end))?;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        match self.places.lock().range(offset / BLOCK..(offset + len) / BLOCK).next() {
            Some(_) => Err(io::ErrorKind::Unsupported.into()),
            None => Ok(()),
        }
    }
}
