//! Which file data is worth keeping in our cache, and in the host's.

use std::sync::atomic::Ordering::Relaxed;

use crate::disk::Flow;
use crate::fs::Fs;
use crate::fs::inode::{Incore, Inode};
use crate::layout::BLOCK64;

/// A write of this many bytes is taken for a part of a stream.
const LONG_WRITE: u64 = 128 << 10;

/// Whom a read gives its data to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recipient {
    /// It has a cache of its own, as the kernel has.
    KeepsCopy,
    /// It comes back to us whenever it needs the same data.
    MayAskAgain,
}

impl Fs {
    fn is_larger_than_cache(&self, ip: &Inode) -> bool {
        ip.size_in_blocks() as usize > self.options.cache.buffers
    }

    /// The flow of a read that follows an earlier one. A pass over a file that is larger than the
    /// cache would only push everything else out.
    pub fn sequential_read_flow(&self, ip: &Inode) -> Flow {
        if self.is_larger_than_cache(ip) { Flow::Passing } else { Flow::Cached }
    }

    /// Whether the blocks that a read has used up should be the first to leave the cache. Beside a
    /// recipient's own copy they are of no use, and those of a large file would push out its indirect
    /// blocks and its checksums. Those of a cluster would push out the parts of others that have yet to be
    /// read. But a write to a part of a block needs the rest of it.
    pub fn is_last_use(&self, core: &Incore, ip: &Inode, recipient: Recipient, flow: Flow) -> bool {
        let is_needed_again = recipient == Recipient::MayAskAgain || core.is_written.load(Relaxed);
        let is_in_the_way = self.is_larger_than_cache(ip) || self.has_clusters();
        flow == Flow::Passing || (is_in_the_way && !is_needed_again)
    }

    /// The flow of a write that starts in logical block `lbn`, and ends before byte `end`.
    pub fn write_flow(&self, ip: &Inode, lbn: u32, end: u64) -> Flow {
        let is_long = end - u64::from(lbn) * BLOCK64 >= LONG_WRITE;
        if end > ip.size && lbn as usize > self.options.cache.buffers / 4 * 3 {
            // The file has filled most of the cache, and the rest of it should not evict what is left.
            Flow::Passing
        } else if self.is_larger_than_cache(ip) && is_long && !self.has_checksums() {
            // It goes straight home, so no checkpoint will need it.
            Flow::Passing
        } else if self.is_larger_than_cache(ip) {
            // The host is slow to write a large file's scattered blocks from its own cache.
            Flow::Direct
        } else {
            Flow::Cached
        }
    }
}
