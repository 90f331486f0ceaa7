//! Deciding what to read before it is asked for. The answers are for `breada`.
//!
//! 1. **Follow.** A read that follows an earlier one opens a window, which doubles and stays ahead
//!    of the reader. That holds within a file, and across small files that lie in the order read.
//! 2. **Look.** A listing names inodes, and those name directories. They are wanted next.
//! 3. **Guess.** A miss fetches its surroundings, as `inode/guess.rs` decides. Nothing is guessed around a
//!    miss in a large file: a random reader is no likelier to want those blocks than any others.

use std::ops::Range;

use super::bmap::FileRun;
use crate::cache::{BlockNo, Span};
use crate::disk::Flow;
use crate::fs::Fs;
use crate::fs::alloc::Entries;
use crate::fs::inode::{FIRST_WINDOW, Incore, Inode};
use crate::layout::{BLOCK64, Ino, Kind};

/// Files of up to this many blocks count as small.
const SMALL_FILE: u32 = 1024;
/// A read of a small file follows one that ended within this many bytes on the disk.
const HOP: u64 = 256 << 10;

/// What a read of a file is to start besides itself.
pub struct Ahead {
    pub spans: Vec<Span>,
    /// The flow of both the read and the spans.
    pub flow: Flow,
}

impl Fs {
    /// Rule 1, within a file, for a read of `bytes`.
    pub fn ahead_in_file(&self, core: &Incore, ip: &Inode, bytes: &Range<u64>) -> Ahead {
        let Some(window) = core.streams.lock().advance(bytes, 0, self.disk().window) else {
            return Ahead { spans: Vec::new(), flow: Flow::Cached };
        };
        let flow = self.sequential_read_flow(ip);
        Ahead { spans: self.spans(ip, window, flow), flow }
    }

    /// Rule 1 across files, and rule 3, for a read of `count` blocks of `ip` from `first` on.
    pub fn ahead_on_disk(&self, ip: &Inode, first: BlockNo, count: u32) -> Vec<Span> {
        if ip.size_in_blocks() > SMALL_FILE {
            return Vec::new();
        }
        let Some((group, _)) = self.geometry().locate_block(first.get()) else { return Vec::new() };
        let bytes = u64::from(first.get()) * BLOCK64..u64::from(first.get() + count) * BLOCK64;
        let window = self.hops.lock().advance(&bytes, HOP, self.disk().window / 4);
        let window =
            window.and_then(|blocks| self.span(blocks, &self.geometry().data(group), None));
        self.guess_in_data(first).into_iter().chain(window).collect()
    }

    /// Rules 1 and 3 for a pass over a directory, which is about to read `block`, its `lbn`.
    pub fn ahead_in_directory(&self, dir: &Inode, lbn: u32, block: BlockNo) -> Vec<Span> {
        let mut spans = Vec::from_iter(self.guess_in_data(block));
        if lbn.is_power_of_two() || lbn.is_multiple_of(32) {
            let window = self.disk().window.min(64);
            spans.extend(self.spans(dir, lbn + 1..lbn + 1 + window, Flow::Cached));
        }
        spans
    }

    /// Rule 3, for a read of a table of checksums. A group has few, so a miss fetches the others too.
    pub fn ahead_in_tables(&self, entries: &Entries) -> Option<Span> {
        if self.disk().is_cached(entries.table) {
            return None;
        }
        let sb = self.geometry();
        let group = entries.label.owner;
        let tables = sb.table(group, 0).get()..sb.first_data_block(group);
        let reach = self.disk().window / 2;
        let around = entries.table.get().saturating_sub(reach)..entries.table.get() + reach;
        self.span(around, &tables, Some(Kind::Sums))
    }

    /// The tables to read along with `run`, if its checksums are wanted and not cached.
    fn missing_tables(&self, run: FileRun) -> Option<Span> {
        if !self.verifies_data() {
            return None;
        }
        self.ahead_in_tables(self.entries_for(run.first, run.count).last()?)
    }

    /// If a read of `run` has to wait for its checksums, starts reading the run itself meanwhile.
    pub fn read_beside_tables(&self, run: FileRun, flow: Flow) {
        if self.missing_tables(run).is_some() {
            let disk = self.disk();
            disk.read_ahead(&[disk.span(run.first, run.count, Some(Kind::Data), flow)]);
        }
    }

    /// Rule 2: starts reading the inodes of entries that have been listed.
    pub fn read_inodes_ahead(&self, inos: impl Iterator<Item = Ino>) {
        let disk = self.disk();
        let places = inos.filter_map(|ino| self.ilist_place(ino).ok());
        let mut blocks = Vec::from_iter(places.map(|place| place.block));
        blocks.sort_unstable();
        blocks.dedup();
        // A single block is left for whoever wants it. That is no slower, and their miss earns a guess.
        if blocks.len() > 1 && disk.window > 0 {
            let span = |block| disk.span(block, 1, Some(Kind::Inodes), Flow::Cached);
            disk.read_ahead(&Vec::from_iter(blocks.into_iter().map(span)));
        }
    }

    /// Rule 2: if an inode that has been listed is a directory, starts reading its first blocks.
    pub fn read_directory_ahead(&self, ip: &Inode) {
        if ip.is_dir()
            && let Some(first) = BlockNo::new(ip.addr[0])
        {
            let own = self.spans(ip, 0..self.disk().window.min(FIRST_WINDOW), Flow::Cached);
            let guess = self.guess_in_data(first);
            self.disk().read_ahead(&Vec::from_iter(guess.into_iter().chain(own)));
        }
    }

    /// Where some of a locked inode's logical blocks are, with their checksums and the indirect blocks
    /// that come next.
    fn spans(&self, ip: &Inode, blocks: Range<u32>, flow: Flow) -> Vec<Span> {
        let disk = self.disk();
        let end = blocks.end.min(ip.size_in_blocks());
        let mut lbn = blocks.start;
        let mut spans = Vec::new();
        // The reader will meet an error for itself, if it gets that far.
        while lbn < end
            && let Ok(extent) = self.bmap(ip, lbn, end - lbn)
        {
            if let Some(run) = extent.run_of(ip.ino) {
                if !ip.is_dir() {
                    spans.extend(self.missing_tables(run));
                }
                spans.push(disk.span(run.first, run.count, ip.content(), flow));
            }
            for block in self.next_indirect(&extent) {
                spans.push(disk.span(block, 1, Some(Kind::Indirect), flow));
            }
            lbn += extent.len;
        }
        spans
    }
}
