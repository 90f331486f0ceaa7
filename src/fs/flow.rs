//! Which file data is worth keeping in our cache, and in the host's.

use super::{Fs, Inode};
use crate::disk::Flow;

impl Fs {
    fn is_larger_than_cache(&self, ip: &Inode) -> bool {
        ip.size_in_blocks() as usize > self.options.cache.buffers
    }

    /// The flow of a read that follows an earlier one. A pass over a file that is larger than the
    /// cache would only push everything else out.
    pub(super) fn sequential_read_flow(&self, ip: &Inode) -> Flow {
        if self.is_larger_than_cache(ip) { Flow::Passing } else { Flow::Cached }
    }

    /// The flow of a write that starts in logical block `lbn`, and ends before byte `end`.
    pub(super) fn write_flow(&self, ip: &Inode, lbn: u32, end: u64) -> Flow {
        if end > ip.size && lbn as usize > self.options.cache.buffers / 4 * 3 {
            // The file has filled most of the cache, and the rest of it should not evict what is left.
            Flow::Passing
        } else if self.is_larger_than_cache(ip) {
            // The host is slow to write a large file's scattered blocks from its own cache.
            Flow::Direct
        } else {
            Flow::Cached
        }
    }
}
