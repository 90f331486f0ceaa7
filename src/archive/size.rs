//! Working out how large a filesystem a tree needs, and refusing what no filesystem could hold.

use std::collections::HashSet;
use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::errno::Errno;

use super::fill::Visit;
use super::{Node, Tree};
use crate::error::{Error, Escaped};
use crate::fs;
use crate::layout::{
    BLOCK64, BODY, DIRECT, FANOUT, FileType, INLINE_TARGET, MAX_FILE_SIZE, MAX_TARGET, Superblock,
    address_reach, dirent, xattr,
};

const MIB: u64 = 1 << 20;

#[derive(Default)]
pub struct Needs {
    blocks: u64,
    inodes: u64,
    /// The bytes of file data.
    pub data: u64,
}

/// Counts the blocks of one file, indirect ones among them, from its ranges of bytes in order.
#[derive(Default)]
struct Tally {
    data: u64,
    end: u32,
    /// The level and first logical block of each indirect block.
    indirect: HashSet<(u32, u32)>,
}

impl Tally {
    fn add(&mut self, bytes: Range<u64>) {
        let (mut lbn, end) =
            (((bytes.start / BLOCK64) as u32).max(self.end), bytes.end.div_ceil(BLOCK64) as u32);
        if bytes.is_empty() || lbn >= end {
            return;
        }
        (self.data, self.end) = (self.data + u64::from(end - lbn), end);
        lbn = lbn.max(DIRECT);
        while let Some((levels, base)) =
            (DIRECT..DIRECT + 3).map(address_reach).rfind(|&(_, base)| base <= lbn && lbn < end)
        {
            self.indirect
                .extend((1..=levels).map(|level| (level, lbn - (lbn - base) % FANOUT.pow(level))));
            lbn += FANOUT - (lbn - base) % FANOUT;
        }
    }

    fn total(&self) -> u64 {
        self.data + self.indirect.len() as u64
    }
}

impl Node {
    /// At most this many blocks hold its entries: a block is left only when the next does not fit.
    fn entry_blocks(&self) -> u64 {
        let (mut blocks, mut room) = (0, 0);
        for space in self.children.keys().map(|name| dirent::space_for(name)) {
            if space > room {
                (blocks, room) = (blocks + 1, BODY);
            }
            room -= space;
        }
        blocks
    }

    fn check_limits(&self) -> Result<()> {
        ensure!(
            self.size <= MAX_FILE_SIZE,
            "larger than the {MAX_FILE_SIZE} bytes that a file can have"
        );
        ensure!(self.target().len() <= MAX_TARGET, "its target is longer than {MAX_TARGET} bytes");
        ensure!(
            self.xattrs.is_empty() || xattr::encode(&self.xattrs).is_some(),
            "its extended attributes take more than {BODY} bytes"
        );
        ensure!(
            self.mode >> 12 != FileType::Symlink as u32 || !self.target().is_empty(),
            "its target is empty"
        );
        for (name, value) in &self.xattrs {
            match fs::check_xattr(name, value, self.mode) {
                Err(Error::Refused(Errno::EOPNOTSUPP)) => {}
                result => result.with_context(|| format!("attribute {}", Escaped(name)))?,
            }
        }
        Ok(())
    }
}

impl Tree {
    /// An upper bound. It is tight if `exact`, which reads the files to find their blocks of zeros.
    pub fn needs(&self, exact: bool) -> Result<Needs> {
        let (mut needs, mut window) = (Needs::default(), Vec::new());
        self.walk(|visit| {
            let node = match visit {
                Visit::Name { name, .. } if name.len() > dirent::MAX_NAME => {
                    bail!("the name is too long")
                }
                Visit::Name { .. } => return Ok(()),
                Visit::Done(id) => &self.nodes[id],
            };
            node.check_limits()?;
            let mut tally = Tally::default();
            if exact {
                node.read_data(&mut window, |offset, bytes| {
                    tally.add(offset..offset + bytes.len() as u64);
                    Ok(())
                })?;
            } else {
                node.pieces.iter().for_each(|piece| tally.add(piece.bytes.clone()));
            }
            needs.data += (tally.data * BLOCK64).min(node.size);
            tally.add(0..node.entry_blocks() * BLOCK64);
            let target = if node.target().len() > INLINE_TARGET {
                node.target().len().div_ceil(BODY)
            } else {
                0
            };
            needs.blocks += tally.total() + target as u64 + u64::from(!node.xattrs.is_empty());
            needs.inodes += 1;
            Ok(())
        })?;
        Ok(needs)
    }
}

impl Needs {
    /// Lays out `bytes`, with the inodes wished for, or else the usual number or as many as needed.
    fn layout(&self, bytes: u64, inodes: Option<u64>) -> Option<Superblock> {
        let usual = Superblock::plan(bytes, inodes).ok();
        let tight = Superblock::plan(bytes, Some(self.inodes + self.inodes / 16))
            .ok()
            .filter(|_| inodes.is_none());
        let fits = |sb: &Superblock| {
            u64::from(sb.free_blocks) >= self.blocks && u64::from(sb.free_inodes) >= self.inodes
        };
        usual.filter(fits).or(tight.filter(fits))
    }

    /// The first size from `bytes` up that fits, in whole MiB.
    fn smallest(&self, bytes: u64, inodes: Option<u64>) -> Result<Superblock> {
        let sizes = std::iter::successors(Some(bytes.max(1).next_multiple_of(MIB)), |size| {
            Some((size + size / 128 + 1).next_multiple_of(MIB))
        });
        let mut sizes = sizes.take_while(|&size| Superblock::blocks_in(size).is_ok());
        sizes
            .find_map(|size| self.layout(size, inodes))
            .ok_or_else(|| anyhow!("the content fits in no sixfs image"))
    }

    /// A filesystem that holds the tree: of `bytes`, or else with a tenth to spare.
    pub fn plan(&self, bytes: Option<u64>, inodes: Option<u64>) -> Result<Superblock> {
        let content = self.blocks * BLOCK64;
        if let Some(wish) = inodes {
            ensure!(
                wish >= self.inodes,
                "the content does not fit: it needs {} inodes, not {wish}",
                self.inodes
            );
        }
        let Some(bytes) = bytes else {
            let least = self.smallest(content, inodes)?.bytes();
            return self.smallest(least + least / 10, inodes);
        };
        Superblock::plan(bytes, inodes).map_err(|fault| anyhow!(fault))?;
        self.layout(bytes, inodes).map_or_else(|| {
            let least = self.smallest(content.max(bytes), inodes)?.bytes() / MIB;
            bail!("the content does not fit in {}K: it needs {least}M, for {} blocks and {} inodes", bytes >> 10, self.blocks, self.inodes)
        }, Ok)
    }
}
