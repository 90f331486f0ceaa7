//! Deciding what to read before it is asked for.
//!
//! Within a file, a read that follows an earlier one opens a window, which doubles up to a cap and
//! stays ahead of the reader. Across files, reads that move forward through the disk in short hops
//! are a walk of a tree that was written in that order, and the blocks beyond them are fetched.

use std::ops::Range;

use parking_lot::Mutex;

use super::inode::Incore;
use super::{Fs, Inode};
use crate::cache::BlockNo;
use crate::layout::{BLOCK64, Kind};

/// The smallest window, in blocks. A random read that happens to follow another wastes this much.
const FIRST_WINDOW: u32 = 4;
/// Files of up to this many blocks are read ahead with their neighbours.
pub(super) const SMALL_FILE: u32 = 256;

/// One reader's progress through a file.
#[derive(Clone, Copy, Default)]
struct Stream {
    /// The byte after its furthest read. 0 in an unused entry.
    next: u64,
    window: u32,
    /// The logical block up to which reading has been started.
    ahead: u32,
}

/// The latest streams in one file, newest first, since several readers may share it.
#[derive(Default)]
pub(super) struct Streams([Stream; 4]);

impl Streams {
    /// Records a read of `bytes`. If it is sequential, returns the blocks to read ahead now.
    fn advance(&mut self, bytes: &Range<u64>, cap: u32) -> Option<Range<u32>> {
        let len = bytes.end - bytes.start;
        // The kernel sends its own large requests several at a time, and they overtake each other.
        let slack =
            |stream: &Stream| if stream.window > 0 && len > 4 * BLOCK64 { 4 * len } else { 0 };
        let follows =
            |stream: &Stream| stream.next > 0 && stream.next.abs_diff(bytes.start) <= slack(stream);
        let found = self.0.iter().position(follows);
        let index = found.unwrap_or(self.0.len() - 1);
        self.0[..=index].rotate_right(1);
        let stream = &mut self.0[0];
        if found.is_none() {
            *stream = Stream { next: bytes.end, window: 0, ahead: 0 };
            return None;
        }
        stream.next = stream.next.max(bytes.end);
        let reader = stream.next.div_ceil(BLOCK64) as u32;
        let from = stream.ahead.max(reader);
        stream.ahead = from;
        if from - reader <= stream.window {
            stream.window =
                (stream.window * 2).max(FIRST_WINDOW).max((len / BLOCK64) as u32).min(cap);
            stream.ahead += stream.window;
        }
        Some(from..stream.ahead)
    }
}

/// A reader's progress through the disk.
#[derive(Default)]
struct Walk {
    last: u32,
    hops: u32,
    /// The block up to which reading has been started.
    ahead: u32,
}

impl Walk {
    /// Records a read of `blocks`. After a few short hops, returns the blocks to read ahead.
    fn advance(&mut self, blocks: Range<u32>, cap: u32) -> Range<u32> {
        const HOP: u32 = 64;
        let reach = self.ahead.max(self.last).saturating_add(HOP);
        if !(self.last.saturating_sub(HOP)..reach).contains(&blocks.start) {
            // One stray read, of a directory's far block, say, does not end a long walk.
            self.hops /= 2;
            if self.hops < 2 {
                *self = Self { last: blocks.end, hops: 0, ahead: 0 };
            }
            return 0..0;
        }
        if blocks.end > self.last {
            (self.last, self.hops) = (blocks.end, (self.hops + 1).min(8));
        }
        let (from, window) = (self.ahead.max(self.last), (1 << self.hops).min(cap));
        if self.hops < 3 || from - self.last > window {
            return 0..0;
        }
        self.ahead = from + window;
        from..self.ahead
    }
}

#[derive(Default)]
pub(super) struct Neighbours {
    data: Mutex<Walk>,
    ilist: Mutex<Walk>,
}

impl Fs {
    /// Reads ahead for a read of `bytes`, and returns whether that read is sequential.
    pub(super) fn read_ahead(&self, core: &Incore, ip: &Inode, bytes: &Range<u64>) -> bool {
        let Some(blocks) = core.streams.lock().advance(bytes, self.disk().window) else {
            return false;
        };
        let (mut lbn, end) = (blocks.start, blocks.end.min(ip.size_in_blocks()));
        while lbn < end {
            // The reader will meet the error for itself, if it gets that far.
            let Ok(extent) = self.bmap(ip, lbn, end - lbn) else { break };
            self.read_next_indirect(&extent);
            let first = extent.start.map(|block| self.disk().addr(block, Kind::Data));
            if first.is_some_and(|first| self.cache().read_ahead(first, extent.len) < extent.len) {
                break;
            }
            lbn += extent.len;
        }
        true
    }

    /// Notes a read of a directory's block, or the start of a small file.
    pub(super) fn read_neighbouring_files(&self, first: BlockNo, count: u32) {
        let Some((group, _)) = self.geometry.locate_block(first.get()) else { return };
        self.read_beyond(
            &self.neighbours.data,
            first,
            count,
            self.geometry.data(group).end,
            Kind::Data,
        );
    }

    /// Notes a read from the i-list.
    pub(super) fn read_neighbouring_inodes(&self, block: BlockNo, group: u32) {
        self.read_beyond(
            &self.neighbours.ilist,
            block,
            1,
            self.geometry.data(group).start,
            Kind::Inodes,
        );
    }

    fn read_beyond(&self, walk: &Mutex<Walk>, first: BlockNo, count: u32, end: u32, kind: Kind) {
        let cap = self.disk().window / if kind == Kind::Inodes { 8 } else { 1 };
        let blocks = walk.lock().advance(first.get()..first.get() + count, cap);
        if let Some(start) = BlockNo::new(blocks.start) {
            let count = blocks.end.min(end).saturating_sub(blocks.start);
            self.cache().read_ahead(self.disk().addr(start, kind), count);
        }
    }
}
