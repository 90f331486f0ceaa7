//! The buffers' data: one mapping, page-aligned as direct I/O needs.
#![allow(unsafe_code)]

use std::io;

use memmap2::{Advice, MmapOptions, MmapRaw};

use super::pool::BufId;

/// The first bytes do without huge pages, so that a short life does not begin by clearing one.
const SMALL_PAGES: usize = 2 << 20;

pub(super) struct Arena {
    map: MmapRaw,
    block_size: usize,
}

impl Arena {
    pub(super) fn new(buffers: usize, block_size: usize) -> io::Result<Self> {
        let size = buffers.checked_mul(block_size).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut options = MmapOptions::new();
        // A small pool is soon all in use, and one call is cheaper than a fault for each page.
        if size <= 256 << 10 {
            options.populate();
        }
        let map = options.len(size).map_anon()?;
        // Huge pages mean fewer faults and fewer segments in a request. They are only a hint.
        if size > SMALL_PAGES {
            let _ = map.advise_range(Advice::HugePage, SMALL_PAGES, size - SMALL_PAGES);
        }
        Ok(Self { map: map.into(), block_size })
    }

    fn start(&self, id: BufId) -> *mut u8 {
        let offset = id.index() * self.block_size;
        assert!(offset < self.map.len());
        self.map.as_mut_ptr().wrapping_add(offset)
    }

    /// The data of `count` buffers from `id` on.
    ///
    /// # Safety
    /// The caller has locked those buffers, and no slice of them from `data_mut` is alive.
    pub(super) unsafe fn data(&self, id: BufId, count: usize) -> &[u8] {
        // SAFETY: the blocks lie within the mapping, which is initialised and outlives the borrow.
        unsafe { std::slice::from_raw_parts(self.start(id), count * self.block_size) }
    }

    /// The data of buffer `id`, to change.
    ///
    /// # Safety
    /// The caller has locked that buffer, and no other slice of it is alive.
    #[allow(clippy::mut_from_ref)]
    pub(super) unsafe fn data_mut(&self, id: BufId) -> &mut [u8] {
        // SAFETY: as in `data`; buffers do not overlap, and the caller vouches for this one.
        unsafe { std::slice::from_raw_parts_mut(self.start(id), self.block_size) }
    }
}
