//! Working out how much room a tree needs.

use std::collections::{HashMap, HashSet};
use std::ops::{AddAssign, Range, SubAssign};

use anyhow::{Result, anyhow, bail, ensure};

use super::changes::Visit;
use super::node::{Node, NodeId};
use super::{Tree, walk};
use crate::fs::{Fs, Usage};
use crate::layout::{
    BLOCK64, BODY, Checksums, DIRECT, FANOUT, INLINE_TARGET, INODES_PER_BLOCK, Ino, Superblock,
    address_reach, dirent,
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
    data_blocks: u64,
    /// The logical block after the last one that has been counted.
    end: u32,
    /// The level and first logical block of each indirect block.
    indirect: HashSet<(u32, u32)>,
}

impl Tally {
    fn add(&mut self, bytes: Range<u64>) {
        let first = ((bytes.start / BLOCK64) as u32).max(self.end);
        let end = bytes.end.div_ceil(BLOCK64) as u32;
        if bytes.is_empty() || first >= end {
            return;
        }
        self.data_blocks += u64::from(end - first);
        self.end = end;
        // Each turn notes the indirect blocks above `lbn`, and skips the rest of the lowest one.
        let mut lbn = first.max(DIRECT);
        while lbn < end {
            let mut reaches = (DIRECT..DIRECT + 3).map(address_reach);
            let Some((levels, base)) = reaches.rfind(|&(_, base)| base <= lbn) else { break };
            for level in 1..=levels {
                self.indirect.insert((level, lbn - (lbn - base) % FANOUT.pow(level)));
            }
            lbn += FANOUT - (lbn - base) % FANOUT;
        }
    }

    fn total(&self) -> u64 {
        self.data_blocks + self.indirect.len() as u64
    }
}

/// A change in how much of an image is in use. It is negative where more is freed than taken.
#[derive(Clone, Copy, Default)]
struct Room {
    blocks: i64,
    inodes: i64,
}

impl AddAssign for Room {
    fn add_assign(&mut self, other: Self) {
        self.blocks += other.blocks;
        self.inodes += other.inodes;
    }
}

impl SubAssign for Room {
    fn sub_assign(&mut self, other: Self) {
        self.blocks -= other.blocks;
        self.inodes -= other.inodes;
    }
}

impl Node {
    /// Counts the blocks that its pieces cover, without reading them.
    fn tally_pieces(&self) -> Tally {
        let mut tally = Tally::default();
        for piece in &self.pieces {
            tally.add(piece.bytes.clone());
        }
        tally
    }

    /// Reads its data, and counts the blocks that are not all zeros.
    fn tally_data(&self, window: &mut Vec<u8>) -> Result<Tally> {
        let mut tally = Tally::default();
        self.read_data(window, |offset, bytes| {
            tally.add(offset..offset + bytes.len() as u64);
            Ok(())
        })?;
        Ok(tally)
    }

    /// The blocks that it takes, apart from a directory's entries. `tally` has counted its data.
    fn blocks(&self, tally: &Tally) -> u64 {
        let mut blocks = tally.total();
        if self.target().len() > INLINE_TARGET {
            blocks += self.target().len().div_ceil(BODY) as u64;
        }
        if !self.xattrs.is_empty() {
            blocks += 1;
        }
        blocks
    }
}

/// How `Tree::needs` counts the blocks of file data.
#[derive(Clone, Copy)]
pub enum Count {
    /// From the files' sizes and their known holes.
    Quick,
    /// By reading the files, to find their blocks of zeros.
    Exact,
}

impl Tree<'_> {
    /// The most blocks that a directory's new entries can take. Filling starts another block only
    /// when the next entry does not fit.
    fn entry_blocks(&self, dir: NodeId) -> u64 {
        let mut blocks = 0;
        let mut bytes_left = 0;
        for name in self.nodes[dir].children.keys() {
            if self.old_child(dir, name).is_some() {
                continue;
            }
            let space = dirent::space_for(name);
            if space > bytes_left {
                blocks += 1;
                bytes_left = BODY;
            }
            bytes_left -= space;
        }
        let mut tally = Tally::default();
        tally.add(0..blocks * BLOCK64);
        // An old directory may be just short of its next indirect blocks.
        tally.total() + if blocks > 0 && self.nodes[dir].stored.is_some() { 3 } else { 0 }
    }

    /// What the image gets back when `node` loses its name there. `names_left` counts the names of
    /// each file that has lost or gained any.
    fn freed_by(&self, node: &Node, names_left: &mut HashMap<Ino, u32>) -> Result<Room> {
        let mut freed = Room::default();
        let Some(fs) = self.base else { return Ok(freed) };
        let Some(ino) = node.stored else { return Ok(freed) };
        walk::walk(fs, fs.stat(ino)?, Vec::new(), |_, ip| {
            let left = names_left.entry(ip.ino).or_insert(if ip.is_dir() { 1 } else { ip.links });
            *left = left.wrapping_sub(1);
            if *left == 0 {
                freed += Room { blocks: ip.blocks.into(), inodes: 1 };
            }
            Ok(())
        })?;
        Ok(freed)
    }

    /// An upper bound on what filling takes at its peak.
    pub fn needs(&self, count: Count) -> Result<Needs> {
        // Removals come before all else, and directories are counted as if they did too.
        let mut at_start = Room::default();
        // Files come one by one, and each frees the file that it replaces only once it is whole.
        let mut files = Room::default();
        let mut peak = Room::default();
        let mut data = 0;
        let mut window = Vec::new();
        // A file that gains a name is never freed.
        let mut names_left = HashMap::from_iter(self.relinked().map(|ino| (ino, u32::MAX)));
        self.each_removal(|_, _, old| {
            at_start -= self.freed_by(old, &mut names_left)?;
            Ok(())
        })?;
        self.walk_changes(|step| {
            match step {
                Visit::Enter(_) => {}
                Visit::Name { dir, name, id, first } => {
                    let node = &self.nodes[id];
                    if first && !node.is_dir() {
                        let tally = match count {
                            Count::Quick => node.tally_pieces(),
                            Count::Exact => node.tally_data(&mut window)?,
                        };
                        data += (tally.data_blocks * BLOCK64).min(node.size);
                        files += Room { blocks: node.blocks(&tally) as i64, inodes: 1 };
                        peak.blocks = peak.blocks.max(files.blocks);
                        peak.inodes = peak.inodes.max(files.inodes);
                    }
                    // What was in a directory that is replaced has been counted among the removals.
                    if let Some(old) = self.replaced(dir, name)
                        && !self.nodes[old].is_dir()
                    {
                        files -= self.freed_by(&self.nodes[old], &mut names_left)?;
                    }
                }
                Visit::Done(id) => {
                    let dir = &self.nodes[id];
                    let blocks = self.entry_blocks(id) + dir.blocks(&dir.tally_pieces());
                    at_start.blocks += blocks as i64;
                    if dir.stored.is_none() {
                        at_start.inodes += 1;
                    }
                }
            }
            Ok(None)
        })?;
        let blocks = (at_start.blocks + peak.blocks).max(0) as u64;
        let inodes = (at_start.inodes + peak.inodes).max(0) as u64;
        Ok(Needs { blocks, inodes, data })
    }
}

impl Needs {
    /// About how many bytes a new filesystem `sb` takes on its host once it is filled. All its metadata passes
    /// through the log.
    pub fn room_on_host(&self, sb: &Superblock) -> u64 {
        let metadata = self.inodes.div_ceil(INODES_PER_BLOCK.into()) + self.blocks / 256;
        (self.blocks + metadata + (metadata + 256).min(sb.log_end.into())) * BLOCK64
    }

    /// Lays out a filesystem of `bytes` that has the room, if there is one. It gets the `inodes`
    /// wished for. Without a wish it gets the usual number, or failing that as many as are needed.
    fn layout(&self, bytes: u64, inodes: Option<u64>, checksums: Checksums) -> Option<Superblock> {
        let try_with =
            |inodes| Superblock::plan(bytes, inodes, checksums).ok().filter(|sb| self.fits_in(sb));
        match try_with(inodes) {
            None if inodes.is_none() => try_with(Some(self.inodes + self.inodes / 16)),
            found => found,
        }
    }

    fn fits_in(&self, sb: &Superblock) -> bool {
        u64::from(sb.free_blocks) >= self.blocks && u64::from(sb.free_inodes) >= self.inodes
    }

    /// Refuses unless `fs` has the room or can grow to have it, and says what would help. `why_fixed`
    /// is what keeps it from growing, if it is meant to, and `header` is as for `plan`.
    pub fn check(&self, fs: &Fs, header: u64, why_fixed: Option<&str>) -> Result<()> {
        let sb = fs.superblock();
        let Usage { free_blocks, free_inodes, .. } = fs.usage();
        if u64::from(free_blocks) >= self.blocks && u64::from(free_inodes) >= self.inodes {
            return Ok(());
        }
        let advice = match (self.grow_to_fit(&sb), sb.limit()) {
            (Some(grown), Some(limit)) if grown.blocks <= limit => {
                format!("; {}", why_fixed.unwrap_or("its host, or ulimit -f, allows no more"))
            }
            (Some(grown), Some(_)) => {
                format!("; it needs sixfs resize --grow={}M", grown.bytes().div_ceil(MIB))
            }
            (Some(grown), None) => {
                format!("; it needs {}M, with sixfs resize", (header + grown.bytes()).div_ceil(MIB))
            }
            (None, _) => String::new(),
        };
        bail!(
            "the content does not fit: it needs {} blocks and {} inodes, \
             and {free_blocks} and {free_inodes} are free{advice}",
            self.blocks,
            self.inodes,
        )
    }

    /// The filesystem `sb`, grown just so far that it has the room.
    fn grow_to_fit(&self, sb: &Superblock) -> Option<Superblock> {
        let larger = sizes_from(sb.bytes()).filter_map(|size| sb.resized(Some(size), None).ok());
        std::iter::once(*sb).chain(larger).find(|grown| self.fits_in(grown))
    }

    /// A filesystem that holds the tree, has at least `bytes`, and may grow to `limit`. By then it has
    /// the `inodes` wished for.
    pub fn plan_growing(
        &self,
        bytes: Option<u64>,
        limit: u64,
        inodes: Option<u64>,
        checksums: Checksums,
    ) -> Result<Superblock> {
        let least = Superblock::plan_growing(limit, checksums).map_err(|fault| anyhow!(fault))?;
        let start = least.resized(Some(bytes.unwrap_or(0).max(least.bytes())), Some(limit))?;
        let largest = start.resized(start.limit_bytes(), None)?;
        if let Some(wish) = inodes {
            ensure!(wish <= largest.inodes().into(), "{wish} inodes do not fit in {limit} bytes");
        }
        ensure!(
            self.fits_in(&largest),
            "the content does not fit in the limit of {}M: it needs {} blocks and {} inodes",
            limit / MIB,
            self.blocks,
            self.inodes
        );
        Ok(self.grow_to_fit(&start).filter(|sb| sb.blocks < largest.blocks).unwrap_or(largest))
    }

    /// The first size from `bytes` up that fits, in whole MiB.
    fn smallest(
        &self,
        bytes: u64,
        inodes: Option<u64>,
        checksums: Checksums,
    ) -> Result<Superblock> {
        sizes_from(bytes)
            .find_map(|size| self.layout(size, inodes, checksums))
            .ok_or_else(|| anyhow!("the content fits in no sixfs image"))
    }

    /// A filesystem that holds the tree: of `bytes`, or else with a tenth to spare. A size that a user
    /// gives or is told includes the `header` of an encrypted image.
    pub fn plan(
        &self,
        bytes: Option<u64>,
        header: u64,
        inodes: Option<u64>,
        checksums: Checksums,
    ) -> Result<Superblock> {
        let content = self.blocks * BLOCK64;
        if let Some(wish) = inodes {
            ensure!(
                wish >= self.inodes,
                "the content does not fit: it needs {} inodes, not {wish}",
                self.inodes
            );
        }
        let Some(bytes) = bytes else {
            let least = self.smallest(content, inodes, checksums)?.bytes();
            return self.smallest(least + least / 10, inodes, checksums);
        };
        Superblock::plan(bytes, inodes, checksums).map_err(|fault| anyhow!(fault))?;
        if let Some(sb) = self.layout(bytes, inodes, checksums) {
            return Ok(sb);
        }
        let least = self.smallest(content.max(bytes), inodes, checksums)?.bytes();
        bail!(
            "the content does not fit in {}K: it needs {}M, for {} blocks and {} inodes",
            (header + bytes) >> 10,
            (header + least).div_ceil(MIB),
            self.blocks,
            self.inodes
        )
    }
}

/// Sizes that an image can have, from `bytes` up, in whole MiB.
fn sizes_from(bytes: u64) -> impl Iterator<Item = u64> {
    let next = |size: &u64| Some((size + size / 128 + 1).next_multiple_of(MIB));
    let sizes = std::iter::successors(Some(bytes.max(1).next_multiple_of(MIB)), next);
    sizes.take_while(|&size| Superblock::blocks_in(size).is_ok())
}
