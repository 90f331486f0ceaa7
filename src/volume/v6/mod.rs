//! A disk of Research UNIX, Sixth Edition. It is read through a cache of its own 512-byte blocks. All
//! words are 16-bit little-endian.

mod convert;
mod list;

use std::collections::HashSet;
use std::io::{IoSlice, Read};

use anyhow::{Result, ensure};
use zerocopy::FromBytes;

use crate::cache::{BlockNo, Cache, Config, DevNo};
use crate::device::{BlockDevice, Memory};
use crate::layout::Time;
pub use list::{File, Listing};

pub const BLOCK: usize = 512;
const FANOUT: usize = BLOCK / 2;
const ILIST: u16 = 2;
const ALLOCATED: u16 = 0o100000;
const TYPE: u16 = 0o060000;
const DIRECTORY: u16 = 0o040000;
const LARGE: u16 = 0o010000;

#[derive(FromBytes)]
#[repr(C)]
struct Inode {
    mode: u16,
    /// Often wrong, so links are counted from the directories instead.
    _links: u8,
    uid: u8,
    gid: u8,
    size_high: u8,
    size_low: u16,
    addr: [u16; 8],
    /// High word first.
    atime: [u16; 2],
    mtime: [u16; 2],
}

/// There is no magic number, so this looks for a likely superblock and root inode.
pub fn is_v6(start: &[u8]) -> bool {
    let first_words = |block: usize| {
        let (words, _) = <[u16; 4]>::read_from_prefix(start.get(block * BLOCK..)?).ok()?;
        Some(words)
    };
    let Some([ilist, blocks, free_count, _]) = first_words(1) else { return false };
    let Some([mode, _, _, size]) = first_words(ILIST.into()) else { return false };
    let root_is_directory =
        mode & (ALLOCATED | TYPE) == ALLOCATED | DIRECTORY && size.is_multiple_of(16);
    ilist > 0 && ilist.saturating_add(ILIST) < blocks && free_count <= 100 && root_is_directory
}

/// A whole disk, which is at most 32 MiB, in memory.
pub struct Disk {
    cache: Cache,
    dev: DevNo,
    /// The blocks after the i-list.
    pub data: std::ops::Range<u16>,
    /// The blocks of the files read so far. A block may belong to only one file, which also bounds
    /// the memory that a bad disk can take.
    claimed: HashSet<u16>,
}

/// What a disk's superblock and i-list say of it.
pub struct Summary {
    pub updated: Time,
    pub free_blocks: usize,
    pub inodes: usize,
    pub free_inodes: usize,
}

fn time([high, low]: [u16; 2]) -> Time {
    Time::new(i64::from(high) << 16 | i64::from(low), 0)
}

impl Disk {
    /// Reads what `is_v6` has recognised.
    pub fn load(stream: impl Read) -> Result<Self> {
        let mut bytes = Vec::new();
        // Ask for one byte more than the largest disk has, to reach a compressed disk's checksum.
        stream.take((BLOCK << 16) as u64 + 1).read_to_end(&mut bytes)?;
        let memory = Memory::new(bytes.len() as u64);
        memory.write_at(0, &[IoSlice::new(&bytes)])?;
        let cache = Cache::new(Config { block_size: BLOCK, io_threads: 0, ..Config::new(256) })?;
        let mut disk =
            Self { dev: cache.attach(memory), cache, data: 0..0, claimed: HashSet::new() };
        let [ilist, blocks, ..] = disk.words(1)?;
        let size = bytes.len();
        let needs = usize::from(blocks) * BLOCK;
        ensure!(size >= needs, "truncated V6 disk: it has {size} of its {needs} bytes");
        disk.data = ilist.saturating_add(ILIST)..blocks;
        Ok(disk)
    }

    pub fn summary(&self) -> Result<Summary> {
        let superblock = self.words(1)?;
        Ok(Summary {
            updated: time([superblock[206], superblock[207]]),
            free_blocks: self.count_free_blocks(&superblock[2..])?,
            inodes: 16 * usize::from(self.data.start - ILIST),
            free_inodes: self.count_free_inodes()?,
        })
    }

    /// A list is a count and that many free blocks. The first of them holds the next list.
    fn count_free_blocks(&self, first_list: &[u16]) -> Result<usize> {
        let mut free = HashSet::new();
        let mut list = first_list.to_vec();
        loop {
            let blocks = &list[1..=usize::from(list[0]).min(100)];
            let Some(&next) = blocks.first() else { break };
            let goes_on = self.data.contains(&next) && !free.contains(&next);
            free.extend(blocks.iter().filter(|block| self.data.contains(block)).copied());
            if !goes_on {
                break;
            }
            list = self.words(next)?.to_vec();
        }
        Ok(free.len())
    }

    fn count_free_inodes(&self) -> Result<usize> {
        let mut free = 0;
        for block in ILIST..self.data.start {
            free += self.inodes(block)?.iter().filter(|inode| inode.mode & ALLOCATED == 0).count();
        }
        Ok(free)
    }

    /// A block's content. Block 0 is a hole.
    fn block(&self, number: u16) -> Result<[u8; BLOCK]> {
        let Some(block) = BlockNo::new(number.into()) else { return Ok([0; BLOCK]) };
        Ok(self.cache.bread(self.dev.block(block))?[..].try_into()?)
    }

    fn words(&self, number: u16) -> Result<[u16; FANOUT]> {
        Ok(zerocopy::transmute!(self.block(number)?))
    }

    fn inodes(&self, number: u16) -> Result<[Inode; 16]> {
        Ok(zerocopy::transmute!(self.block(number)?))
    }
}
