//! How full a filesystem is: what `df` shows.
//!
//! One that grows counts what it could still get. That is bounded by its limit, and by its host.

use crate::fs::{Fs, Writer};
use crate::layout::{self, BLOCK64, Group, INODES_PER_BLOCK, Kind, Superblock};

/// The host's room that is taken to go to the log, in blocks. A full host ends the log early, so it
/// needs no more.
const LOG_ROOM: u64 = 512;
/// Of the rest, one part in this many is taken to go to the log too, to bitmaps, and to the host's own
/// records.
const OVERHEAD: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub used_blocks: u32,
    pub free_blocks: u32,
    pub used_inodes: u32,
    pub free_inodes: u32,
}

impl Fs {
    pub fn usage(&self) -> Usage {
        let writer = self.writer.lock();
        if self.is_read_only() { writer.present_usage() } else { writer.usage() }
    }
}

impl Writer {
    /// The usage at the present size.
    fn present_usage(&self) -> Usage {
        let sb = self.sb();
        Usage {
            used_blocks: sb.data_blocks().saturating_sub(sb.free_blocks),
            free_blocks: sb.free_blocks,
            used_inodes: sb.inodes().saturating_sub(sb.free_inodes),
            free_inodes: sb.free_inodes,
        }
    }

    pub fn usage(&self) -> Usage {
        let mut usage = self.present_usage();
        if let Some(blocks) = self.most_blocks() {
            usage.extend_to(self.sb(), blocks);
            if let Some(space) = self.max_space() {
                usage.fit_into(space / BLOCK64, self.written_ilist());
            }
        }
        usage
    }

    /// The most bytes that the filesystem could take on its host, if that is known.
    pub fn max_space(&self) -> Option<u64> {
        let space = self.disk.max_space()?;
        if !self.host.is_scratch {
            return Some(space);
        }
        // A scratch device tells only the room that is left, so we add what we have.
        let blocks = u64::from(self.present_usage().used_blocks) + u64::from(self.written_ilist());
        Some(space.saturating_add(blocks * BLOCK64))
    }

    /// How many blocks of the i-lists have been written. The lowest free inode is always taken, so those
    /// are all up to some point, and a binary search finds it.
    fn written_ilist(&self) -> u32 {
        let sb = self.sb();
        let whole = sb.ilist_blocks();
        let written_in = |group| match self.disk.read(sb.group(group), Kind::Group.of(group, 0)) {
            Ok(buf) => layout::body::<Group>(&buf).ready_ilist.min(whole),
            Err(_) => whole,
        };
        let mut candidates = 0..sb.ready_groups;
        while !candidates.is_empty() {
            let group = candidates.start.midpoint(candidates.end);
            match written_in(group) {
                0 => candidates.end = group,
                blocks if blocks == whole => candidates.start = group + 1,
                blocks => return group * whole + blocks,
            }
        }
        candidates.start * whole
    }
}

impl Usage {
    /// Counts what would be free in a filesystem of `blocks`. Under `ulimit -f`, those may be fewer than
    /// it has.
    fn extend_to(&mut self, sb: &Superblock, blocks: u32) {
        let then = sb.with_blocks(blocks);
        self.free_blocks = then.map_or(0, |sb| sb.data_blocks()).saturating_sub(self.used_blocks);
        self.free_inodes = then.map_or(0, |sb| sb.inodes()).saturating_sub(self.used_inodes);
    }

    /// Counts only what fits in `space` blocks of the host, beside the blocks in use and `ilist` blocks
    /// of the i-lists. The room that deleted files have left counts as free, since a full host gets it back.
    fn fit_into(&mut self, space: u64, ilist: u32) {
        let left = space.saturating_sub(u64::from(self.used_blocks) + u64::from(ilist) + LOG_ROOM);
        let left = u32::try_from(left - left / OVERHEAD).unwrap_or(u32::MAX);
        self.free_blocks = self.free_blocks.min(left);
        let inodes = left.saturating_add(ilist).saturating_mul(INODES_PER_BLOCK);
        self.free_inodes = self.free_inodes.min(inodes.saturating_sub(self.used_inodes));
    }
}
