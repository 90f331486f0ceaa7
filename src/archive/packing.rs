//! Making a packed image of a tree, in frames that follow its content.
//!
//! A frame of file data depends only on the files in it, and not on where they lie. So after a small change
//! most frames are as they were, and rsync or a cache of frames finds them again. A large file starts a frame,
//! and so does each `STRETCH` within it. A run of small files ends where their content says so.
//!
//! File data is compressed as it comes. Only the metadata goes through a filesystem, whose device is a
//! temporary file, and is compressed at the end.

use std::io::{IoSliceMut, Write};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use blake3::Hash;
use crc_fast::{CrcAlgorithm, checksum};

use super::Tree;
use super::fill::Part;
use crate::cache::BlockNo;
use crate::device::{BlockDevice, Packer, Stash, Temporary};
use crate::fs::{self, Fs, Options};
use crate::layout::{BLOCK, BLOCK64, Checksums, Ino, LOG_START, NO_LIMIT, Superblock, Time};

/// The size of the largest image that can be packed: 1 TiB.
const MAX_PACKED: u64 = 1 << 40;
/// The cache of the filesystem that is built, and of an image that is its source.
pub const PACKING_CACHE: u64 = 16 << 20;

/// Smaller frames compress worse, and larger ones make each miss cost more.
const STRETCH: u64 = 256 << 10;
/// A file of more bytes than these is large.
const SMALL_FILE: u64 = 128 << 10;
/// A run of small files has at least the first of these sizes, on average the second more, and at most the third.
const LEAST_RUN: u64 = 160 << 10;
const MEAN_EXCESS: u64 = 96 << 10;
const MOST_RUN: u64 = 512 << 10;
/// The most blocks in a frame of metadata. A lookup waits for several of them in turn.
const METADATA_FRAME: u32 = 32;

/// The filesystem to pack into, before it is cut to fit.
pub fn plan_packed() -> Result<Superblock> {
    let least =
        Superblock::plan_growing(NO_LIMIT, Checksums::On).map_err(|fault| anyhow!(fault))?;
    Ok(least.resized(Some(MAX_PACKED), None)?)
}

/// A tree that has been compressed, and has yet to be written.
pub struct Frames {
    packer: Packer,
    blocks: u32,
}

impl Frames {
    /// Writes the packed image, and returns its digest.
    pub fn write(self, out: &mut impl Write) -> Result<Hash> {
        Ok(self.packer.finish(self.blocks, out)?)
    }
}

impl Tree<'_> {
    /// Gives `packer` the frames of a filesystem `sb` that holds the tree. The metadata waits in `temporary`.
    pub fn pack(
        mut self,
        sb: Superblock,
        epoch: Option<Time>,
        mut packer: Packer,
        temporary: Temporary,
        progress: &dyn Fn(u64),
    ) -> Result<Frames> {
        self.settle_implied_owners()?;
        self.gather_twins(SMALL_FILE)?;
        let stash = Arc::new(Stash::new(temporary, sb.bytes()));
        // One time for all compresses well.
        let clock = Some(sb.created);
        let cache = fs::cache_of(PACKING_CACHE);
        let options = Options { clock, cache, discard: true, ..Options::for_building() };
        let fs = fs::format(stash.clone(), sb, options)?;
        let free = fs.set_aside()?;
        let mut cutter =
            Cutter { fs: &fs, packer: &mut packer, free, frame: Vec::new(), last: None, sum: 0 };
        self.fill_with(&fs, epoch, &mut |part| {
            progress(part.bytes.len() as u64);
            cutter.add(part)
        })?;
        cutter.cut()?;
        fs.cut_to_fit()?;
        fs.close()?;
        let sb = fs.superblock();
        for blocks in metadata_frames(&sb, &stash.written()) {
            let mut bytes = vec![0; blocks.len() * BLOCK];
            stash.read_at(u64::from(blocks.start) * BLOCK64, &mut [IoSliceMut::new(&mut bytes)])?;
            packer.add(blocks.start, bytes)?;
        }
        Ok(Frames { packer, blocks: sb.blocks })
    }
}

/// Cuts file data into frames, and gives it its blocks.
struct Cutter<'a> {
    fs: &'a Fs,
    packer: &'a mut Packer,
    /// The blocks that have been set aside, from the start of `frame` on.
    free: Range<u32>,
    frame: Vec<u8>,
    /// The file whose data came last, and which stretch of it that was.
    last: Option<(Ino, u64)>,
    /// The checksum of the last small file's first part.
    sum: u64,
}

impl Cutter<'_> {
    fn add(&mut self, mut part: Part<'_>) -> Result<()> {
        while !part.bytes.is_empty() {
            let left = STRETCH - part.offset % STRETCH;
            let (bytes, rest) = part.bytes.split_at(part.bytes.len().min(left as usize));
            let stretch = Some((part.ino, part.offset / STRETCH));
            if std::mem::replace(&mut self.last, stretch) != stretch
                && (part.size > SMALL_FILE || self.ends_run(&part))
            {
                self.cut()?;
            }
            let block = self.free.start + (self.frame.len() / BLOCK) as u32;
            self.fs.adopt(
                part.ino,
                part.offset,
                bytes,
                BlockNo::new(block).context("no block")?,
            )?;
            self.frame.extend(bytes);
            self.frame.resize(self.frame.len().next_multiple_of(BLOCK), 0);
            part = Part { offset: part.offset + bytes.len() as u64, bytes: rest, ..part };
        }
        Ok(())
    }

    /// Whether the frame ends before the small file that starts with `part`. The chance of that grows with
    /// the file's size. It does not end between twins.
    fn ends_run(&mut self, part: &Part<'_>) -> bool {
        let sum = checksum(CrcAlgorithm::Crc32Iscsi, part.bytes);
        let is_twin = std::mem::replace(&mut self.sum, sum) == sum;
        let (len, size) = (self.frame.len() as u64, part.size.next_multiple_of(BLOCK64));
        len + size > MOST_RUN || (len >= LEAST_RUN && !is_twin && sum % MEAN_EXCESS < size)
    }

    /// Ends the frame. The next one starts where any frame would fit, so that no group's end cuts it.
    fn cut(&mut self) -> Result<()> {
        if self.frame.is_empty() {
            return Ok(());
        }
        let first = self.free.start;
        self.free.start += (self.frame.len() / BLOCK) as u32;
        self.packer.add(first, std::mem::take(&mut self.frame))?;
        if (self.free.len() as u64) < MOST_RUN / BLOCK64 {
            self.free = self.fs.set_aside().context("a packed image holds at most 1 TiB")?;
        }
        Ok(())
    }
}

/// The frames for the blocks that have been `written`. The log's slots are left out, and read as zeros. Tables
/// of checksums get frames of their own, since they do not compress and readers do not need them.
fn metadata_frames(sb: &Superblock, written: &[u32]) -> Vec<Range<u32>> {
    let area = |block| {
        let group = sb.group_of(block);
        (group, (sb.table(group, 0).get()..sb.first_data_block(group)).contains(&block))
    };
    let backup = sb.backup().get();
    let mut frames = vec![0..LOG_START.get(), backup..backup + 1];
    let mut rest = &written[written.partition_point(|&block| block <= backup)..];
    while let Some(&first) = rest.first() {
        let belongs = |&&block: &&u32| block - first < METADATA_FRAME && area(block) == area(first);
        let count = rest.iter().take_while(belongs).count();
        frames.push(first..rest[count - 1] + 1);
        rest = &rest[count..];
    }
    frames
}
