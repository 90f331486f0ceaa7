//! A device in memory.

use std::collections::HashMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{BlockDevice, check_range};

const PAGE: usize = 4096;

/// Aligned, so that a device opened for direct I/O can fill it.
#[repr(align(4096))]
struct Aligned([u8; PAGE]);

/// A sparse device in memory: only what has been written takes space.
pub struct Memory {
    size: AtomicU64,
    /// Shared between forks until one of them writes.
    pages: Mutex<HashMap<u64, Arc<[u8; PAGE]>>>,
    /// Where unwritten pages come from, if they are not zeros.
    below: Option<Arc<dyn BlockDevice>>,
}

impl Memory {
    /// A device of `size` zero bytes.
    pub fn new(size: u64) -> Self {
        Self { size: size.into(), pages: Mutex::default(), below: None }
    }

    /// A device that starts with the content of `below` and never writes to it.
    pub(crate) fn over(below: Arc<dyn BlockDevice>) -> Self {
        Self { size: below.size().into(), pages: Mutex::default(), below: Some(below) }
    }

    /// An independent copy, of `size` bytes.
    #[cfg(test)]
    pub(crate) fn fork(&self, size: u64) -> Self {
        let pages = Mutex::new(self.pages.lock().clone());
        Self { size: size.into(), pages, below: self.below.clone() }
    }

    #[cfg(test)]
    pub(crate) fn lengthen(&self, size: u64) {
        self.size.fetch_max(size, Relaxed);
    }

    fn page(&self, number: u64) -> io::Result<Arc<[u8; PAGE]>> {
        if let Some(page) = self.pages.lock().get(&number) {
            return Ok(page.clone());
        }
        let mut page = Aligned([0; PAGE]);
        if let Some(below) = &self.below {
            let offset = number * PAGE as u64;
            let len = (self.size() - offset).min(PAGE as u64) as usize;
            below.read_at(offset, &mut [IoSliceMut::new(&mut page.0[..len])])?;
        }
        Ok(Arc::new(page.0))
    }

    /// Calls `edit` with each page's part of a range, and with where in the range that part starts.
    fn modify(&self, offset: u64, len: usize, edit: impl Fn(&mut [u8], usize)) -> io::Result<()> {
        check_range(offset, len as u64, self.size())?;
        for Piece { number, within, done } in pieces(offset, len) {
            let old = if within.len() == PAGE { Arc::new([0; PAGE]) } else { self.page(number)? };
            let mut pages = self.pages.lock();
            let page = Arc::make_mut(pages.entry(number).or_insert(old));
            edit(&mut page[within], done);
        }
        Ok(())
    }
}

/// The part of a range that lies in one page.
struct Piece {
    /// The page's number.
    number: u64,
    /// The bytes within the page.
    within: Range<usize>,
    /// How many bytes of the range come before this piece.
    done: usize,
}

/// Cuts a range at page boundaries.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = Piece> {
    let mut done = 0;
    std::iter::from_fn(move || {
        if done == len {
            return None;
        }
        let at = offset + done as u64;
        let start = (at % PAGE as u64) as usize;
        let count = (PAGE - start).min(len - done);
        let piece = Piece { number: at / PAGE as u64, within: start..start + count, done };
        done += count;
        Some(piece)
    })
}

impl BlockDevice for Memory {
    fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    fn read_at(&self, mut offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        if let Some(below) = &self.below {
            let len: usize = parts.iter().map(|part| part.len()).sum();
            let pages = self.pages.lock();
            if pieces(offset, len).all(|piece| !pages.contains_key(&piece.number)) {
                drop(pages);
                return below.read_at(offset, parts);
            }
        }
        for part in parts {
            check_range(offset, part.len() as u64, self.size())?;
            for Piece { number, within, done } in pieces(offset, part.len()) {
                part[done..done + within.len()].copy_from_slice(&self.page(number)?[within]);
            }
            offset += part.len() as u64;
        }
        Ok(())
    }

    fn write_at(&self, mut offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        for part in parts {
            self.modify(offset, part.len(), |to, at| to.copy_from_slice(&part[at..][..to.len()]))?;
            offset += part.len() as u64;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        check_range(offset, len, self.size())?;
        for Piece { number, within, .. } in pieces(offset, len as usize) {
            if within.len() == PAGE && self.below.is_none() {
                self.pages.lock().remove(&number);
            } else {
                let start = number * PAGE as u64 + within.start as u64;
                self.modify(start, within.len(), |to, _| to.fill(0))?;
            }
        }
        Ok(())
    }
}
