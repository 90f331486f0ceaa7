//! `bmap`: from a file's logical blocks to the disk's, a run at a time.

use super::txn::Txn;
use super::{Fs, Inode};
use crate::cache::BlockNo;
use crate::error::{Error, Result};
use crate::layout::{self, DIRECT, FANOUT, Indirect, Label, address_reach};

/// The most room that is left for directories at a time: as many blocks as one request can fetch.
const DIRECTORY_ROOM: u32 = 256;

/// A run of logical blocks that are consecutive on disk, or a hole.
pub(super) struct Extent {
    pub start: Option<BlockNo>,
    pub len: u32,
    /// The indirect blocks on the way to it, from the inode down.
    path: Vec<Node>,
    /// Its first address, in the last block of `path` or else in the inode.
    slot: usize,
    /// How many indirect blocks a hole lacks below `path`.
    pub missing: u32,
    /// The first logical block under `slot`.
    base: u32,
}

#[derive(Clone, Copy)]
struct Node {
    block: BlockNo,
    label: Label,
    /// Where its parent keeps its address.
    slot: usize,
}

/// How many of `addresses` continue the first: consecutive blocks, or zeros after a zero.
fn run_length(addresses: &[u32]) -> u32 {
    let step = u32::from(addresses[0] != 0);
    let continues = |&(n, &address): &(u32, &u32)| address == addresses[0].wrapping_add(n * step);
    (0..).zip(addresses).take_while(continues).count() as u32
}

impl Fs {
    /// The group and first bit of a run, if all of it lies in one ready group's data blocks.
    pub(super) fn locate_run(&self, first: BlockNo, count: u32) -> Option<(u32, u32)> {
        let (group, bit) = self.geometry.locate_block(first.get())?;
        let fits = self.is_ready(group) && bit + count <= self.geometry.data(group).len() as u32;
        fits.then_some((group, bit))
    }

    /// Maps up to `most` blocks from logical block `lbn` on. `ip` is locked.
    pub(super) fn bmap(&self, ip: &Inode, lbn: u32, most: u32) -> Result<Extent> {
        let top = (DIRECT..DIRECT + 3).rfind(|&slot| address_reach(slot).1 <= lbn).unwrap_or(lbn);
        let (mut level, mut base) = address_reach(top);
        let (mut slot, mut path) = (top as usize, Vec::new());
        let mut address = ip.addr[slot];
        let mut len = 1;
        if level == 0 {
            len = run_length(&ip.addr[slot..DIRECT as usize]);
        }
        while let Some(block) = BlockNo::new(address).filter(|_| level > 0) {
            self.check_pointer(ip, &path, block, 1)?;
            let node = Node { block, label: ip.ino.indirect(level, base), slot };
            let buf = self.disk().read(block, node.label)?;
            let addresses: &Indirect = layout::body(&buf);
            path.push(node);
            level -= 1;
            slot = ((lbn - base) / FANOUT.pow(level)) as usize;
            base += slot as u32 * FANOUT.pow(level);
            address = *addresses.get(slot).ok_or(nix::errno::Errno::EFBIG)?;
            if level == 0 {
                len = run_length(&addresses[slot..addresses.len().min(slot + most as usize)]);
            }
        }
        if level > 0 {
            len = (base + FANOUT.pow(level)).checked_sub(lbn).ok_or(nix::errno::Errno::EFBIG)?;
        }
        let (start, len) = (BlockNo::new(address), len.min(most));
        start.map(|start| self.check_pointer(ip, &path, start, len)).transpose()?;
        Ok(Extent { start, len, path, slot, missing: level, base })
    }

    /// The few indirect blocks that follow the one behind `extent`. A stream should not stop for them.
    pub(super) fn next_indirect(&self, extent: &Extent) -> Vec<BlockNo> {
        let [.., parent, leaf] = extent.path[..] else { return Vec::new() };
        let Ok(buf) = self.disk().read(parent.block, parent.label) else { return Vec::new() };
        let next = layout::body::<Indirect>(&buf).iter().skip(leaf.slot + 1).take(3);
        next.filter_map(|&address| BlockNo::new(address)).collect()
    }

    /// Where a file's block `lbn` should go, and how many blocks to leave room for if it cannot.
    fn goal(&self, ip: &Inode, lbn: u32) -> Result<(Option<BlockNo>, u32)> {
        let before = lbn.checked_sub(1).map(|lbn| self.bmap(ip, lbn, 1)).transpose()?;
        // Only a file that is being extended is worth leaving room for.
        Ok(before
            .and_then(|extent| extent.start)
            .map_or((None, 0), |last| (Some(last.plus(1)), ip.blocks)))
    }

    fn check_pointer(&self, ip: &Inode, path: &[Node], first: BlockNo, count: u32) -> Result<()> {
        const FAULT: &str = "points outside the data blocks";
        match (self.locate_run(first, count), path.last()) {
            (Some(_), _) => Ok(()),
            (None, Some(node)) => Err(Error::damaged(node.block, FAULT)),
            (None, None) => Err(self.bad_inode(ip.ino, FAULT)),
        }
    }
}

impl Extent {
    /// How many blocks it takes to map the first block of a hole.
    pub fn cost(&self) -> u32 {
        self.missing + 1
    }
}

impl Txn<'_> {
    /// Sets `count` addresses from `slot` on, below `path`, to the blocks from `first` on or to none.
    fn point(
        &mut self,
        ip: &mut Inode,
        path: &[Node],
        slot: usize,
        first: Option<BlockNo>,
        count: u32,
    ) -> Result<()> {
        let set = |addresses: &mut [u32]| {
            for (n, address) in (0..count).zip(&mut addresses[slot..]) {
                *address = first.map_or(0, |first| first.get() + n);
            }
        };
        match path.last() {
            None => set(&mut ip.addr),
            Some(node) => {
                let mut buf = self.fs.disk().read(node.block, node.label)?;
                set(layout::body_mut::<Indirect>(&mut buf));
                self.write(buf);
            }
        }
        ip.blocks = if first.is_some() {
            ip.blocks.saturating_add(count)
        } else {
            ip.blocks.saturating_sub(count)
        };
        Ok(())
    }

    /// Gives blocks to the start of `hole`, which begins at `lbn`. The caller has reserved its
    /// `cost`, and fills the blocks before the step ends.
    pub fn map(&mut self, ip: &mut Inode, lbn: u32, mut hole: Extent) -> Result<(BlockNo, u32)> {
        let (mut goal, owned) =
            if ip.is_dir() { self.allocator.directories } else { self.fs.goal(ip, lbn)? };
        while hole.missing > 0 {
            let (block, _) = self.balloc(goal, 1, owned)?;
            self.deepen(ip, lbn, &mut hole, block)?;
            goal = Some(block.plus(1));
        }
        let (first, count) = self.balloc(goal, hole.len.min(self.available()), owned)?;
        self.point(ip, &hole.path, hole.slot, Some(first), count)?;
        if ip.is_dir() {
            self.allocator.directories =
                (Some(first.plus(count)), (owned + count).min(DIRECTORY_ROOM));
        }
        Ok((first, count))
    }

    /// Makes `block` the highest of the indirect blocks that `hole` lacks on the way to `lbn`.
    pub fn deepen(
        &mut self,
        ip: &mut Inode,
        lbn: u32,
        hole: &mut Extent,
        block: BlockNo,
    ) -> Result<()> {
        let node = Node { block, label: ip.ino.indirect(hole.missing, hole.base), slot: hole.slot };
        self.write(self.fs.disk().blank(block, node.label)?);
        self.repoint(ip, hole, Some(block))?;
        hole.path.push(node);
        hole.missing -= 1;
        let reach = FANOUT.pow(hole.missing);
        hole.slot = ((lbn - hole.base) / reach) as usize;
        hole.base += hole.slot as u32 * reach;
        if hole.missing == 0 {
            hole.len = hole.len.min(FANOUT - hole.slot as u32);
        }
        Ok(())
    }

    /// Sets the first address of `extent`, and counts that as a block gained or lost.
    pub fn repoint(&mut self, ip: &mut Inode, extent: &Extent, to: Option<BlockNo>) -> Result<()> {
        self.point(ip, &extent.path, extent.slot, to, 1)
    }

    /// Frees a file's blocks in `lbn..end`, and the indirect blocks that this empties. Each run is
    /// a step of its own, so the operation must be consistent without them.
    pub fn unmap(&mut self, ip: &mut Inode, mut lbn: u32, end: u32) -> Result<()> {
        self.end_step(ip)?;
        while lbn < end {
            let Extent { start, len, mut path, slot, .. } = self.fs.bmap(ip, lbn, end - lbn)?;
            lbn += len;
            if let Some(first) = start {
                self.step_on(ip)?;
                self.bfree(first, len)?;
                self.point(ip, &path, slot, None, len)?;
                self.end_step(ip)?;
            }
            while let Some(node) = path.pop() {
                let buf = self.fs.disk().read(node.block, node.label)?;
                if layout::body::<Indirect>(&buf).iter().any(|&address| address != 0) {
                    break;
                }
                drop(buf);
                self.step_on(ip)?;
                self.bfree(node.block, 1)?;
                self.point(ip, &path, node.slot, None, 1)?;
                self.end_step(ip)?;
            }
        }
        Ok(())
    }
}
