//! A disk of Research UNIX, Sixth Edition, as a source. It is read through a cache of its own
//! 512-byte blocks. All words are 16-bit little-endian.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, bail, ensure};
use zerocopy::FromBytes;

use super::{Content, Node, Piece, Tree, device_number};
use crate::cache::{BlockNo, Cache, Config, DevNo};
use crate::device::{BlockDevice, Image};
use crate::error::Escaped;
use crate::layout::{FileType, Time, dirent};

const BLOCK: usize = 512;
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
pub fn is_v6(disk: &Image) -> bool {
    let likely = |reader: Reader| -> Result<bool> {
        let ([ilist, blocks, free_count, ..], [mode, _, _, size, ..]) =
            (reader.words(1)?, reader.words(ILIST)?);
        let root_is_directory =
            mode & (ALLOCATED | TYPE) == ALLOCATED | DIRECTORY && size.is_multiple_of(16);
        Ok(ilist > 0
            && ilist.saturating_add(ILIST) < blocks
            && free_count <= 100
            && root_is_directory)
    };
    Reader::new(disk.share()).and_then(likely).unwrap_or(false)
}

struct Reader {
    cache: Cache,
    dev: DevNo,
    /// The blocks after the i-list.
    data: std::ops::Range<u16>,
    /// No block belongs to two files, which also bounds the memory that a bad disk can take.
    claimed: HashSet<u16>,
}

pub fn read(disk: Image) -> Result<Tree> {
    let (size, mut reader) = (disk.size(), Reader::new(disk)?);
    let [ilist, blocks, ..] = reader.words(1)?;
    let needs = u64::from(blocks) * BLOCK as u64;
    ensure!(size >= needs, "truncated V6 disk: it has {size} of its {needs} bytes");
    reader.data = ilist.saturating_add(ILIST)..blocks;
    reader.tree().context("damaged V6 disk")
}

impl Reader {
    fn new(disk: Image) -> Result<Self> {
        let cache = Cache::new(Config { block_size: BLOCK, io_threads: 0, ..Config::new(256) })?;
        Ok(Self { dev: cache.attach(disk), cache, data: 0..0, claimed: HashSet::new() })
    }

    /// A block's content. Block 0 is a hole.
    fn block(&self, number: u16) -> Result<[u8; BLOCK]> {
        let Some(block) = BlockNo::new(number.into()) else { return Ok([0; BLOCK]) };
        Ok(self.cache.bread(self.dev.block(block))?[..].try_into()?)
    }

    fn words(&self, number: u16) -> Result<[u16; FANOUT]> {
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
        let (count, mut addresses) = ((node.size as usize).div_ceil(BLOCK), inode.addr.to_vec());
        if inode.mode & LARGE != 0 {
            let beyond_seven = count.div_ceil(FANOUT).saturating_sub(7);
            let indirect =
                [&inode.addr[..7], &self.expand(&inode.addr[7..], beyond_seven)?].concat();
            addresses = self.expand(&indirect, count)?;
        }
        let mut bytes = Vec::new();
        for (start, address) in
            (0..node.size).step_by(BLOCK).zip(addresses).filter(|(_, a)| *a != 0)
        {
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
        let (block, slot) = (ILIST + (number - 1) / 16, usize::from(number - 1) % 16);
        ensure!(block < self.data.start, "it is outside the i-list");
        let inodes: [Inode; 16] = zerocopy::transmute!(self.block(block)?);
        let inode = &inodes[slot];
        ensure!(inode.mode & ALLOCATED != 0, "it is free, yet named in a directory");
        let file_type = match inode.mode & TYPE {
            0 => FileType::File,
            DIRECTORY => FileType::Directory,
            TYPE => FileType::Block,
            _ => FileType::Char,
        };
        let time =
            |[high, low]: [u16; 2]| Some(Time::new(i64::from(high) << 16 | i64::from(low), 0));
        let mut node = Node {
            mode: file_type.mode(inode.mode.into()),
            uid: inode.uid.into(),
            gid: inode.gid.into(),
            mtime: time(inode.mtime),
            atime: time(inode.atime),
            ..Node::default()
        };
        match (file_type, inode.addr[0].to_be_bytes()) {
            (FileType::Block | FileType::Char, [major, minor]) => {
                node.rdev = device_number(major.into(), minor.into())?
            }
            _ => self.content(inode, &mut node)?,
        }
        Ok(node)
    }

    fn tree(&mut self) -> Result<Tree> {
        let mut tree = Tree { nodes: vec![self.node(1).context("inode 1")?] };
        let (mut pending, mut seen) = (vec![0], HashMap::from([(1, 0)]));
        while let Some(dir) = pending.pop() {
            for (number, name) in take_entries(&mut tree.nodes[dir]) {
                let shown = Escaped(&name).to_string();
                ensure!(dirent::is_valid_name(&name), "\"{shown}\" is not a possible name");
                let id = match seen.get(&number) {
                    Some(&id) if tree.nodes[id].is_dir() => bail!(
                        "directory \"{shown}\" (inode {number}) makes a loop or has two names"
                    ),
                    Some(&id) => id,
                    None => tree.add(
                        self.node(number)
                            .with_context(|| format!("\"{shown}\" (inode {number})"))?,
                    ),
                };
                seen.insert(number, id);
                pending.extend(tree.nodes[id].is_dir().then_some(id));
                ensure!(
                    tree.nodes[dir].children.insert(name, id).is_none(),
                    "\"{shown}\" appears twice"
                );
            }
        }
        Ok(tree)
    }
}

/// Turns a directory's content into (inode, name) pairs, without free slots, `.` and `..`.
fn take_entries(dir: &mut Node) -> Vec<(u16, Vec<u8>)> {
    let Content::Bytes(bytes) = std::mem::take(&mut dir.content) else { return Vec::new() };
    let len: u64 = dir.pieces.drain(..).map(|piece| piece.bytes.end - piece.bytes.start).sum();
    dir.size = 0;
    let entries = bytes[..len as usize].chunks_exact(16).map(|entry| {
        let name = entry[2..].split(|&byte| byte == 0).next().unwrap_or_default();
        (u16::from_le_bytes([entry[0], entry[1]]), name.to_vec())
    });
    entries.filter(|(number, name)| *number != 0 && !matches!(&name[..], b"." | b"..")).collect()
}
