//! Working out how much room a tree needs.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use anyhow::{Result, anyhow, bail, ensure};

use super::fill::Visit;
use super::node::Node;
use super::tree::NodeId;
use super::{Tree, walk};
use crate::fs::Fs;
use crate::layout::{
    BLOCK64, BODY, DIRECT, FANOUT, INLINE_TARGET, Ino, Superblock, address_reach, dirent,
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

/// Blocks and inodes.
type Room = [i64; 2];

impl Node {
    /// The blocks that it takes, but for a directory's entries, and the bytes of its data.
    fn room(&self, exact: bool, window: &mut Vec<u8>) -> Result<(u64, u64)> {
        let mut tally = Tally::default();
        if exact {
            self.read_data(window, |offset, bytes| {
                tally.add(offset..offset + bytes.len() as u64);
                Ok(())
            })?;
        } else {
            self.pieces.iter().for_each(|piece| tally.add(piece.bytes.clone()));
        }
        let target = Some(self.target().len()).filter(|&len| len > INLINE_TARGET).unwrap_or(0);
        let blocks =
            tally.total() + target.div_ceil(BODY) as u64 + u64::from(!self.xattrs.is_empty());
        Ok((blocks, (tally.data * BLOCK64).min(self.size)))
    }
}

impl Tree<'_> {
    /// At most this many blocks hold a directory's new entries: one is left only when the next entry
    /// does not fit.
    fn entry_blocks(&self, dir: NodeId) -> u64 {
        let (mut blocks, mut room, mut tally) = (0, 0, Tally::default());
        let names = self.nodes[dir].children.iter();
        let new = names.filter(|&(name, &id)| {
            self.stored(dir, name) != Some(id) && self.replaced(dir, name).is_none()
        });
        for space in new.map(|(name, _)| dirent::space_for(name)) {
            if space > room {
                (blocks, room) = (blocks + 1, BODY);
            }
            room -= space;
        }
        tally.add(0..blocks * BLOCK64);
        // An old directory may be just short of its next indirect blocks.
        tally.total() + if blocks > 0 && self.nodes[dir].stored.is_some() { 3 } else { 0 }
    }

    /// What the image gets back when `node` loses its name there. `names` has how many are left to
    /// the files that have lost or gained any.
    fn freed_by(&self, node: &Node, names: &mut HashMap<Ino, u32>) -> Result<Room> {
        let (Some(fs), Some(ino), mut freed) = (self.base, node.stored, [0; 2]) else {
            return Ok([0; 2]);
        };
        walk::walk(fs, fs.stat(ino)?, Vec::new(), |_, ip| {
            let left = names.entry(ip.ino).or_insert(if ip.is_dir() { 1 } else { ip.links });
            *left = left.wrapping_sub(1);
            if *left == 0 {
                freed = [freed[0] + i64::from(ip.blocks), freed[1] + 1];
            }
            Ok(())
        })?;
        Ok(freed)
    }

    /// An upper bound on what filling takes at its peak. It is tight if `exact`, which reads the
    /// files to find their blocks of zeros.
    pub fn needs(&self, exact: bool) -> Result<Needs> {
        let add = |sum: Room, more: Room, times: i64| [0, 1].map(|n| sum[n] + more[n] * times);
        // Directories count as if they came first, as the deletions do.
        let (mut first, mut now, mut peak) = ([0; 2], [0; 2], [0; 2]);
        let (mut data, mut window) = (0, Vec::new());
        let mut names = HashMap::from_iter(self.relinked().map(|ino| (ino, u32::MAX)));
        self.each_doomed(|_, _, old| {
            first = add(first, self.freed_by(old, &mut names)?, -1);
            Ok(())
        })?;
        self.walk(|visit| {
            match visit {
                Visit::Name { id, .. } if self.nodes[id].is_dir() => {}
                Visit::Name { dir, name, id, first } => {
                    if first {
                        let (blocks, bytes) = self.nodes[id].room(exact, &mut window)?;
                        (now, data) = (add(now, [blocks as i64, 1], 1), data + bytes);
                        peak = [0, 1].map(|n| peak[n].max(now[n]));
                    }
                    if let Some(old) = self.replaced(dir, name) {
                        now = add(now, self.freed_by(&self.nodes[old], &mut names)?, -1);
                    }
                }
                Visit::Done(id) => {
                    let blocks = self.entry_blocks(id) + self.nodes[id].room(false, &mut window)?.0;
                    first = add(first, [blocks as i64, self.nodes[id].stored.is_none().into()], 1);
                }
            }
            Ok(None)
        })?;
        let [blocks, inodes] = add(first, peak, 1).map(|count| count.max(0) as u64);
        Ok(Needs { blocks, inodes, data })
    }
}

impl Needs {
    /// Lays out `bytes`, with the inodes wished for, or else the usual number or as many as needed.
    fn layout(&self, bytes: u64, inodes: Option<u64>) -> Option<Superblock> {
        let usual = Superblock::plan(bytes, inodes).ok();
        let tight = Superblock::plan(bytes, Some(self.inodes + self.inodes / 16))
            .ok()
            .filter(|_| inodes.is_none());
        usual.filter(|sb| self.fit(sb)).or(tight.filter(|sb| self.fit(sb)))
    }

    fn fit(&self, sb: &Superblock) -> bool {
        u64::from(sb.free_blocks) >= self.blocks && u64::from(sb.free_inodes) >= self.inodes
    }

    /// Refuses unless `fs` has the room, and says how large it would have to be.
    pub fn check(&self, fs: &Fs) -> Result<()> {
        let sb = fs.superblock();
        if self.fit(&sb) {
            return Ok(());
        }
        let enough =
            sizes_from(sb.bytes()).find(|&size| fs.plan_growth(size).is_ok_and(|sb| self.fit(&sb)));
        bail!(
            "the content does not fit: it needs {} blocks and {} inodes, and {} and {} are free{}",
            self.blocks,
            self.inodes,
            sb.free_blocks,
            sb.free_inodes,
            enough.map_or(String::new(), |size| format!(
                "; it needs {}M, with sixfs resize",
                size / MIB
            ))
        )
    }

    /// The first size from `bytes` up that fits, in whole MiB.
    fn smallest(&self, bytes: u64, inodes: Option<u64>) -> Result<Superblock> {
        sizes_from(bytes)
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

/// Sizes that an image can have, from `bytes` up, in whole MiB.
fn sizes_from(bytes: u64) -> impl Iterator<Item = u64> {
    let next = |size: &u64| Some((size + size / 128 + 1).next_multiple_of(MIB));
    let sizes = std::iter::successors(Some(bytes.max(1).next_multiple_of(MIB)), next);
    sizes.take_while(|&size| Superblock::blocks_in(size).is_ok())
}
