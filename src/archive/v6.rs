//! A disk of Research UNIX, Sixth Edition, as a source. It is read through a cache of its own
//! 512-byte blocks. All words are 16-bit little-endian.

use std::collections::{HashMap, HashSet};
use std::io::{IoSlice, Read};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use zerocopy::FromBytes;

use super::node::{Content, Node, Piece};
use super::stream::Stream;
use super::tree::NodeId;
use super::{Count, Rules, Tree};
use crate::cache::{BlockNo, Cache, Config, DevNo};
use crate::device::{BlockDevice, Memory};
use crate::error::Escaped;
use crate::fs::{self, Options};
use crate::layout::{Checksums, FileType, Time, dirent};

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
    pub fn load(stream: Stream<'_>) -> Result<Self> {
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

    pub(super) fn read(mut self, tree: &mut Tree<'_>, top: NodeId) -> Result<()> {
        self.read_tree(tree, top).context("damaged V6 disk")
    }

    /// Makes a sixfs image of the disk, in memory.
    pub fn convert(self, options: Options) -> Result<Arc<Memory>> {
        let rules = Rules::default();
        let mut tree = Tree::new(&rules, None);
        self.read(&mut tree, 0)?;
        let sb = tree.needs(Count::Quick)?.plan(None, None, Checksums::Off)?;
        let memory = Arc::new(Memory::new(sb.bytes()));
        let new = fs::format(memory.clone(), sb, Options { read_only: false, ..options })?;
        tree.fill(&new, None, &|_| ())?;
        new.close()?;
        Ok(memory)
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

    fn claim(&mut self, number: u16) -> Result<u16> {
        if number != 0 {
            ensure!(self.data.contains(&number), "block {number} is outside the data area");
            ensure!(self.claimed.insert(number), "block {number} is claimed twice");
        }
        Ok(number)
    }

    /// Replaces each address by the ones in the block that it names, as far as `count` needs.
    fn expand(&mut self, addresses: &[u16], count: usize) -> Result<Vec<u16>> {
        let mut below = Vec::new();
        for &address in addresses.iter().take(count.div_ceil(FANOUT)) {
            let block = self.claim(address)?;
            below.extend(self.words(block)?);
        }
        Ok(below)
    }

    /// Reads an inode's content, and notes where its holes are.
    fn content(&mut self, inode: &Inode, node: &mut Node) -> Result<()> {
        node.size = u64::from(inode.size_high) << 16 | u64::from(inode.size_low);
        let count = (node.size as usize).div_ceil(BLOCK);
        let mut addresses = inode.addr.to_vec();
        if inode.mode & LARGE != 0 {
            // A large file has seven indirect blocks, and then a double indirect one.
            let beyond_seven = count.div_ceil(FANOUT).saturating_sub(7);
            let indirect =
                [&inode.addr[..7], &self.expand(&inode.addr[7..], beyond_seven)?].concat();
            addresses = self.expand(&indirect, count)?;
        }
        let mut bytes = Vec::new();
        for (start, address) in (0..node.size).step_by(BLOCK).zip(addresses) {
            if address == 0 {
                continue;
            }
            node.pieces.push(Piece {
                bytes: start..node.size.min(start + BLOCK as u64),
                from: bytes.len() as u64,
            });
            let block = self.claim(address)?;
            bytes.extend(self.block(block)?);
        }
        ensure!(inode.mode & LARGE != 0 || count <= 8, "it is too long for a small file");
        node.content = Content::Bytes(bytes);
        Ok(())
    }

    fn node(&mut self, number: u16) -> Result<Node> {
        let block = ILIST + (number - 1) / 16;
        let slot = usize::from(number - 1) % 16;
        ensure!(block < self.data.start, "it is outside the i-list");
        let inode = &self.inodes(block)?[slot];
        ensure!(inode.mode & ALLOCATED != 0, "it is free, yet named in a directory");
        let file_type = match inode.mode & TYPE {
            0 => FileType::File,
            DIRECTORY => FileType::Directory,
            TYPE => FileType::Block,
            _ => FileType::Char,
        };
        let mut node = Node {
            mode: file_type.mode(inode.mode.into()),
            uid: inode.uid.into(),
            gid: inode.gid.into(),
            mtime: Some(time(inode.mtime)),
            atime: Some(time(inode.atime)),
            ..Node::default()
        };
        if matches!(file_type, FileType::Block | FileType::Char) {
            let [major, minor] = inode.addr[0].to_be_bytes();
            node.major = major.into();
            node.minor = minor.into();
        } else {
            self.content(inode, &mut node)?;
        }
        Ok(node)
    }

    fn read_tree(&mut self, tree: &mut Tree<'_>, top: NodeId) -> Result<()> {
        let mut root = self.node(1).context("inode 1")?;
        let entries = take_entries(&mut root);
        let id = tree.add(root, b".")?;
        tree.place(top, b"", id)?;
        let mut seen_directories = HashSet::from([1]);
        let mut seen_files = HashMap::new();
        let mut pending = vec![(top, entries, b".".to_vec())];
        while let Some((dir, entries, dir_path)) = pending.pop() {
            let mut names = HashSet::new();
            for (number, name) in entries {
                let shown = Escaped(&name);
                let path = [&dir_path[..], b"/", &name].concat();
                ensure!(dirent::is_valid_name(&name), "\"{shown}\" is not a possible name");
                ensure!(names.insert(name.clone()), "\"{shown}\" appears twice");
                if tree.rules.excludes(&path) {
                    continue;
                }
                ensure!(
                    !seen_directories.contains(&number),
                    "directory \"{shown}\" (inode {number}) makes a loop or has two names"
                );
                if let Some(&id) = seen_files.get(&number) {
                    tree.try_to(&path, |tree| tree.put(dir, &name, id).map(Some))?;
                    continue;
                }
                let mut node =
                    self.node(number).with_context(|| format!("\"{shown}\" (inode {number})"))?;
                let entries = if node.is_dir() { Some(take_entries(&mut node)) } else { None };
                let id = tree.add(node, &path)?;
                let named = tree.try_to(&path, |tree| tree.put(dir, &name, id).map(Some))?;
                if let Some(entries) = entries {
                    seen_directories.insert(number);
                    if let Some(subdirectory) = named {
                        pending.push((subdirectory, entries, path));
                    }
                } else {
                    seen_files.insert(number, id);
                }
            }
        }
        Ok(())
    }
}

/// Turns a directory's content into (inode, name) pairs, without free slots, `.` and `..`.
fn take_entries(dir: &mut Node) -> Vec<(u16, Vec<u8>)> {
    let Content::Bytes(bytes) = std::mem::take(&mut dir.content) else { return Vec::new() };
    let len: u64 = dir.pieces.drain(..).map(|piece| piece.bytes.end - piece.bytes.start).sum();
    dir.size = 0;
    let mut entries = Vec::new();
    for entry in bytes[..len as usize].chunks_exact(16) {
        let number = u16::from_le_bytes([entry[0], entry[1]]);
        let name = entry[2..].split(|&byte| byte == 0).next().unwrap_or_default();
        if number != 0 && !matches!(name, b"." | b"..") {
            entries.push((number, name.to_vec()));
        }
    }
    entries
}
