//! A filesystem's blocks, as seen through the cache.
//!
//! Only this module knows the device's number, so all of a filesystem's I/O passes through it. There
//! is one path for each kind of block:
//!
//! | Kind | In | Out |
//! |---|---|---|
//! | Metadata (`metadata.rs`) | `read` verifies its checksum and label | It is sealed as it is written |
//! | File data (`data.rs`) | `read_data` | `replace_data`, `blank_data` |
//!
//! The journal and fsck also handle blocks without knowing their kind, with the calls in this file.

mod data;
mod metadata;
mod superblock;

use std::ops::Range;
use std::sync::Arc;

use crate::cache::{Addr, BlockNo, Buf, Cache, Config, DevNo, Marks, Place, Run, Span};
use crate::device::BlockDevice;
use crate::error::{Error, Result, sift};
use crate::layout::{self, Kind};
pub use data::Flow;

#[derive(Clone)]
pub struct Disk {
    cache: Arc<Cache>,
    dev: DevNo,
    /// The most blocks to read ahead at a time.
    pub window: u32,
    pub uuid: [u8; 16],
}

impl Disk {
    /// Puts `device` behind a new cache. Metadata cannot be read before `set_uuid`.
    pub fn new(device: impl BlockDevice, config: &Config) -> Result<Self> {
        let cache = Cache::new(config.clone()).map_err(|cause| Error::NoCache(cause.into()))?;
        let dev = cache.attach(device);
        Ok(Self { dev, cache: Arc::new(cache), window: 0, uuid: [0; 16] })
    }

    pub fn set_uuid(&mut self, uuid: [u8; 16]) {
        self.uuid = uuid;
        self.cache.set_seal(self.dev, Arc::new(move |at, block| layout::seal(&uuid, at, block)));
    }

    pub fn set_clusters(&self, starts: Arc<Vec<u32>>) {
        self.cache.set_clusters(self.dev, starts);
    }

    /// The cache, for its statistics and events.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    fn addr(&self, block: BlockNo, kind: Kind) -> Addr {
        self.dev.block(block).tagged(kind as u8)
    }

    /// Names `count` blocks for reading ahead. Their `kind` is only shown to those who watch.
    pub fn span(&self, first: BlockNo, count: u32, kind: Option<Kind>, flow: Flow) -> Span {
        let first = match kind {
            Some(kind) => self.addr(first, kind),
            None => self.dev.block(first),
        };
        Span { first: first.streamed(flow.is_stream()), count }
    }

    /// Starts reading `spans`, and does not wait.
    pub fn read_ahead(&self, spans: &[Span]) {
        self.cache.read_spans(spans);
    }

    pub fn is_cached(&self, block: BlockNo) -> bool {
        self.cache.incore(self.dev.block(block))
    }

    /// Reads a block, unverified.
    pub fn read_raw(&self, block: BlockNo) -> Result<Buf<'_>> {
        Ok(self.cache.bread(self.dev.block(block))?)
    }

    /// Reads a slot of the log, unverified, and starts reading the `ahead` slots that follow it.
    pub fn read_slot(&self, slot: BlockNo, ahead: u32) -> Result<Buf<'_>> {
        Ok(self.cache.breada(self.addr(slot, Kind::LogRecord), ahead)?)
    }

    /// Returns at least one and at most `count` empty pages of a tail, for the slots from `first` on.
    pub fn blank_pages(&self, first: BlockNo, count: u32) -> Result<Run<'_>> {
        let mut run = self.cache.getblk_run(self.addr(first, Kind::LogTail), count)?;
        for buf in run.iter_mut() {
            Kind::LogRecord.label().stamp(buf);
            buf.set_marks(Marks::empty());
        }
        Ok(run)
    }

    /// Reads each of `blocks`, unverified. Those that are not cached are fetched a window at a time.
    pub fn read_each(&self, blocks: &[BlockNo]) -> impl Iterator<Item = Result<Buf<'_>>> {
        blocks.chunks(self.window.max(1) as usize).flat_map(move |window| {
            if window.len() > 1 {
                let spans = window.iter().map(|&block| self.span(block, 1, None, Flow::Cached));
                self.read_ahead(&Vec::from_iter(spans));
            }
            window.iter().map(move |&block| self.read_raw(block))
        })
    }

    /// Rewrites a block in place, outside the journal, if `mend` says that it has repaired it.
    pub fn mend(&self, block: BlockNo, mend: impl FnOnce(&mut [u8]) -> bool) -> Result<bool> {
        let Ok(mut buf) = sift(self.read_raw(block))? else { return Ok(false) };
        let mended = mend(&mut buf);
        if mended {
            buf.bwrite()?;
        }
        Ok(mended)
    }

    /// Makes `block` be read and written at `place` from now on.
    pub fn redirect(&self, block: BlockNo, place: Place) {
        self.cache.redirect(self.dev.block(block), place);
    }

    /// Takes home those of `blocks` that are kept in some `slots`, and are not delayed writes.
    pub fn move_home(&self, mut blocks: Range<BlockNo>, slots: &Range<BlockNo>) -> Result<()> {
        while !blocks.is_empty() {
            let count = blocks.end.get() - blocks.start.get();
            let run = self.cache.breada_run(self.dev.block(blocks.start), count, &[])?;
            blocks.start = blocks.start.plus(run.len() as u32);
            run.move_home(|at| slots.contains(&at))?;
        }
        Ok(())
    }

    /// Keeps all later writes in memory, so that a reader can recover.
    pub fn divert_writes(&self) {
        self.cache.divert_writes(self.dev);
    }

    /// Drops blocks from the cache, even if they have not been written.
    pub fn invalidate(&self, first: BlockNo, count: u32) {
        self.cache.invalidate(self.dev.block(first), count);
    }

    /// Drops every block that has been written from the cache.
    pub fn binval(&self) {
        self.cache.binval(self.dev);
    }

    /// Writes all delayed writes, and waits. They are not durable before a `barrier`.
    pub fn bflush(&self) -> Result<()> {
        Ok(self.cache.bflush(self.dev)?)
    }

    /// `bflush` for the blocks that `is_wanted` picks.
    pub fn bflush_only(&self, is_wanted: impl Fn(BlockNo) -> bool) -> Result<()> {
        Ok(self.cache.bflush_only(self.dev, is_wanted)?)
    }

    /// Like `bflush_only`, but only blocks that cannot be written stay dirty. A request fails as a
    /// whole, and the second time the cache tries each block alone.
    pub fn bflush_each(&self, is_wanted: impl Fn(BlockNo) -> bool) -> Result<()> {
        self.bflush_only(&is_wanted).or_else(|_| self.bflush_only(&is_wanted))
    }

    /// Waits for the I/O that is under way.
    pub fn settle(&self) {
        self.cache.settle();
    }

    /// Makes the writes that have finished durable.
    pub fn barrier(&self) -> Result<()> {
        Ok(self.cache.barrier(self.dev)?)
    }

    /// Runs the cache's flusher. Returns false if a write has failed, and not yet been repeated.
    pub fn write_behind(&self) -> bool {
        self.cache.write_behind(self.dev)
    }

    /// The blocks whose last write has failed.
    pub fn failed_writes(&self) -> Vec<BlockNo> {
        self.cache.failed_writes(self.dev)
    }

    /// The device's size in bytes.
    pub fn size(&self) -> u64 {
        self.cache.size(self.dev)
    }

    /// Makes the device at least `size` bytes long. That is not durable before a `barrier`.
    pub fn grow(&self, size: u64) -> Result<()> {
        Ok(self.cache.grow(self.dev, size)?)
    }

    /// How long the device may become, if it is one that can grow by itself.
    pub fn max_size(&self) -> Option<u64> {
        self.cache.max_size(self.dev)
    }

    /// The room that the device takes on its host and the room that is free there, if that is known.
    pub fn max_space(&self) -> Option<u64> {
        self.cache.max_space(self.dev)
    }

    /// Has the host set room aside for blocks.
    pub fn back(&self, first: BlockNo, count: u32) -> Result<()> {
        Ok(self.cache.reserve(self.dev.block(first), count)?)
    }

    /// Whether `back` has any effect, as far as is known.
    pub fn can_back(&self) -> bool {
        self.cache.reserves(self.dev)
    }

    /// Has the host allocate unused blocks, by writing zeros to them.
    pub fn fill(&self, first: BlockNo, count: u32) -> Result<()> {
        let blocks = first..first.plus(count);
        let write_all = || {
            for n in 0..count {
                self.blank_data(first.plus(n))?.bdwrite();
            }
            self.bflush_only(|block| blocks.contains(&block))
        };
        let result = write_all();
        self.invalidate(first, count);
        result
    }

    /// Undoes `back` for unused blocks, unless the image is one that keeps all its room.
    pub fn unback(&self, first: BlockNo, count: u32) -> Result<()> {
        Ok(self.cache.unreserve(self.dev.block(first), count)?)
    }

    /// Zeroes blocks by giving their room back to the host. Returns false if the device cannot.
    pub fn discard(&self, first: BlockNo, count: u32) -> Result<bool> {
        Ok(self.cache.discard(self.dev.block(first), count)?)
    }

    /// Gives the room of unused blocks back to the host. Returns false if the device cannot.
    pub fn trim(&self, first: BlockNo, count: u32) -> Result<bool> {
        Ok(self.cache.trim(self.dev.block(first), count)?)
    }
}
