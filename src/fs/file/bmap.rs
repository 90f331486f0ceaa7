//! `bmap`: from a file's logical blocks to the disk's, a run at a time. `map` and `unmap` change that.

use std::ops::Range;

use nix::errno::Errno;

use crate::cache::BlockNo;
use crate::error::{Error, Result, ensure};
use crate::fs::Fs;
use crate::fs::alloc::{FreeRun, Goal};
use crate::fs::inode::Inode;
use crate::fs::txn::{Operation, Step};
use crate::layout::{self, DIRECT, FANOUT, Indirect, Ino, Label, MAX_FILE_BLOCKS, address_reach};

/// A run of logical blocks that are consecutive on disk, or a hole.
pub struct Extent {
    /// Its first logical block.
    pub lbn: u32,
    pub start: Option<BlockNo>,
    pub len: u32,
    /// The indirect blocks on the way to it, from the inode down.
    path: Vec<Node>,
    /// Which address leads to it, in the last block of `path` or else in the inode.
    index: usize,
    /// The first logical block below that address.
    base: u32,
    /// How many indirect blocks a hole lacks below that address.
    pub missing: u32,
}

/// Blocks that are consecutive both in a file and on the disk.
#[derive(Clone, Copy)]
pub struct FileRun {
    pub ino: Ino,
    /// The logical number of `first`.
    pub lbn: u32,
    pub first: BlockNo,
    pub count: u32,
}

/// An indirect block.
#[derive(Clone, Copy)]
struct Node {
    block: BlockNo,
    label: Label,
    /// Which of its parent's addresses leads to it.
    index: usize,
}

impl Extent {
    /// How many blocks it takes to map the first block of a hole.
    pub fn cost(&self) -> u32 {
        self.missing + 1
    }

    /// Its blocks, unless it is a hole. It belongs to `ino`.
    pub fn run_of(&self, ino: Ino) -> Option<FileRun> {
        Some(FileRun { ino, lbn: self.lbn, first: self.start?, count: self.len })
    }

    /// Makes `block` the next indirect block on the path, and picks the address in it that leads on.
    fn descend(&mut self, ino: Ino, block: BlockNo) -> Node {
        let node = Node { block, label: ino.indirect(self.missing, self.base), index: self.index };
        self.path.push(node);
        self.missing -= 1;
        let reach = FANOUT.pow(self.missing);
        let index = (self.lbn - self.base) / reach;
        self.index = index as usize;
        self.base += index * reach;
        node
    }

    /// Looks at `addresses`, of which the one at `index` leads to it, for its start and its length.
    fn measure(&mut self, addresses: &[u32], most: u32) {
        let addresses = &addresses[self.index..];
        self.start = BlockNo::new(addresses[0]);
        self.len = if self.missing == 0 {
            run_length(&addresses[..addresses.len().min(most as usize)])
        } else {
            most.min(self.base + FANOUT.pow(self.missing) - self.lbn)
        };
    }
}

/// How many of `addresses` continue the first: consecutive blocks, or zeros after a zero.
fn run_length(addresses: &[u32]) -> u32 {
    let stride = u32::from(addresses[0] != 0);
    let continues = |&(n, &address): &(u32, &u32)| address == addresses[0].wrapping_add(n * stride);
    (0..).zip(addresses).take_while(continues).count() as u32
}

impl Fs {
    /// Maps at least one and at most `most` blocks from logical block `lbn` on. `ip` is locked.
    pub fn bmap(&self, ip: &Inode, lbn: u32, most: u32) -> Result<Extent> {
        ensure(lbn < MAX_FILE_BLOCKS, Errno::EFBIG)?;
        // Find the address in the inode: a direct one, or the root of one of the three trees.
        let mut index = lbn.min(DIRECT);
        for root in DIRECT + 1..DIRECT + 3 {
            let (_, first_lbn) = address_reach(root);
            if lbn >= first_lbn {
                index = root;
            }
        }
        let (missing, base) = address_reach(index);
        let index = index as usize;
        let mut extent =
            Extent { lbn, start: None, len: 0, path: Vec::new(), index, base, missing };
        // A run of direct blocks must not go on into the addresses of the trees.
        let addresses = if lbn < DIRECT { &ip.addr[..DIRECT as usize] } else { &ip.addr };
        extent.measure(addresses, most);

        // Follow it down through the indirect blocks, for as long as they exist.
        while extent.missing > 0
            && let Some(block) = extent.start
        {
            self.check_address(ip, &extent.path, block, 1)?;
            let node = extent.descend(ip.ino, block);
            let buf = self.disk().read(block, node.label)?;
            extent.measure(layout::body::<Indirect>(&buf), most);
        }
        if let Some(start) = extent.start {
            self.check_address(ip, &extent.path, start, extent.len)?;
        }
        Ok(extent)
    }

    /// Shows `visit` each run of blocks that `ip` has from `lbn` on, in order, even past its end.
    pub fn each_run(
        &self,
        ip: &Inode,
        mut lbn: u32,
        mut visit: impl FnMut(FileRun) -> Result<()>,
    ) -> Result<()> {
        while lbn < MAX_FILE_BLOCKS {
            let extent = self.bmap(ip, lbn, MAX_FILE_BLOCKS - lbn)?;
            if let Some(run) = extent.run_of(ip.ino) {
                visit(run)?;
            }
            lbn += extent.len;
        }
        Ok(())
    }

    /// Refuses addresses, found at the end of `path`, that lead outside the data blocks.
    fn check_address(&self, ip: &Inode, path: &[Node], first: BlockNo, count: u32) -> Result<()> {
        const FAULT: &str = "points outside the data blocks";
        if self.locate_run(first, count).is_some() {
            return Ok(());
        }
        Err(match path.last() {
            Some(node) => Error::damaged(node.block, FAULT),
            None => self.bad_inode(ip.ino, FAULT),
        })
    }

    /// The few indirect blocks that follow the one behind `extent`, for reading ahead.
    pub fn next_indirect(&self, extent: &Extent) -> Vec<BlockNo> {
        let [.., parent, leaf] = extent.path[..] else { return Vec::new() };
        let Ok(buf) = self.disk().read(parent.block, parent.label) else { return Vec::new() };
        let next = layout::body::<Indirect>(&buf).iter().skip(leaf.index + 1).take(3);
        next.filter_map(|&address| BlockNo::new(address)).collect()
    }

    fn is_empty(&self, node: Node) -> Result<bool> {
        let buf = self.disk().read(node.block, node.label)?;
        Ok(layout::body::<Indirect>(&buf).iter().all(|&address| address == 0))
    }
}

impl Step<'_> {
    /// Gives blocks to the start of `hole`, and returns the first and their count. The caller has
    /// made sure of the hole's `cost`, and fills the blocks before the step ends.
    pub fn map(&mut self, ip: &mut Inode, mut hole: Extent) -> Result<(BlockNo, u32)> {
        let mut goal = self.goal(ip, hole.lbn)?;
        while hole.missing > 0 {
            let (block, _) = self.balloc(goal, 1)?;
            self.add_indirect(ip, &mut hole, block)?;
            goal.block = Some(block.plus(1));
        }
        let (first, count) = self.balloc(goal, hole.len.min(self.available()))?;
        self.set_addresses(ip, &hole.path, hole.index, Some(first), count)?;
        if ip.is_dir() {
            self.placement.note_directory(first, count);
        }
        Ok((first, count))
    }

    /// Like `map`, but the blocks are those from `first` on, which have been set aside.
    pub fn map_at(&mut self, ip: &mut Inode, mut hole: Extent, first: BlockNo) -> Result<u32> {
        let (group, bit) = self.fs.locate_run(first, hole.len).ok_or(Errno::EINVAL)?;
        while hole.missing > 0 {
            let (block, _) = self.balloc(Goal::default(), 1)?;
            self.add_indirect(ip, &mut hole, block)?;
        }
        self.take_run(FreeRun { group, bits: bit..bit + hole.len })?;
        self.set_addresses(ip, &hole.path, hole.index, Some(first), hole.len)?;
        Ok(hole.len)
    }

    /// Where logical block `lbn` of `ip` should go.
    fn goal(&self, ip: &Inode, lbn: u32) -> Result<Goal> {
        if ip.is_dir() {
            return Ok(self.placement.directories);
        }
        if lbn > 0
            && let Some(last) = self.fs.bmap(ip, lbn - 1, 1)?.start
        {
            return Ok(Goal { block: Some(last.plus(1)), elbow_room: ip.blocks });
        }
        Ok(Goal::default())
    }

    /// Makes `block` the highest of the indirect blocks that `hole` lacks.
    pub fn add_indirect(
        &mut self,
        ip: &mut Inode,
        hole: &mut Extent,
        block: BlockNo,
    ) -> Result<()> {
        self.set_address(ip, hole, Some(block))?;
        let node = hole.descend(ip.ino, block);
        self.write(self.fs.disk().blank(block, node.label)?);
        if hole.missing == 0 {
            hole.len = hole.len.min(FANOUT - hole.index as u32);
        }
        Ok(())
    }

    /// Sets the address that leads to `extent`, and counts that as a block gained or lost.
    pub fn set_address(
        &mut self,
        ip: &mut Inode,
        extent: &Extent,
        block: Option<BlockNo>,
    ) -> Result<()> {
        self.set_addresses(ip, &extent.path, extent.index, block, 1)
    }

    /// Sets `count` addresses from `index` on, at the end of `path`, to the blocks from `first` on,
    /// or to none.
    fn set_addresses(
        &mut self,
        ip: &mut Inode,
        path: &[Node],
        index: usize,
        first: Option<BlockNo>,
        count: u32,
    ) -> Result<()> {
        let set = |addresses: &mut [u32]| {
            for (n, address) in (0..count).zip(&mut addresses[index..]) {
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
        ip.blocks = match first {
            Some(_) => ip.blocks.saturating_add(count),
            None => ip.blocks.saturating_sub(count),
        };
        Ok(())
    }

    /// Makes a hole of the run of at most `most` blocks at `lbn`, and returns its length. The indirect
    /// blocks above it stay.
    pub fn free_run(&mut self, ip: &mut Inode, lbn: u32, most: u32) -> Result<u32> {
        let extent = self.fs.bmap(ip, lbn, most)?;
        if let Some(first) = extent.start {
            self.bfree(first, extent.len)?;
            self.set_addresses(ip, &extent.path, extent.index, None, extent.len)?;
        }
        Ok(extent.len)
    }

    /// Frees the last indirect block on the way to `lbn`, if it is empty. Returns whether that may
    /// have emptied another.
    fn free_indirect(&mut self, ip: &mut Inode, lbn: u32) -> Result<bool> {
        let mut path = self.fs.bmap(ip, lbn, 1)?.path;
        let Some(node) = path.pop() else { return Ok(false) };
        if !self.fs.is_empty(node)? {
            return Ok(false);
        }
        self.bfree(node.block, 1)?;
        self.set_addresses(ip, &path, node.index, None, 1)?;
        Ok(!path.is_empty())
    }
}

impl Operation<'_> {
    /// Frees some of a file's logical blocks, and the indirect blocks that this empties. Each run is
    /// a step of its own, so the file must be consistent with any of them gone.
    pub fn unmap(&mut self, ino: Ino, blocks: Range<u32>) -> Result<()> {
        let mut lbn = blocks.start;
        let mut ip = self.fs.peek(ino)?;
        while lbn < blocks.end {
            let extent = self.fs.bmap(&ip, lbn, blocks.end - lbn)?;
            let len = match extent.start {
                Some(_) => self.step_on(ino, |step, ip| step.free_run(ip, lbn, extent.len))?,
                None => extent.len,
            };
            if let Some(&node) = extent.path.last()
                && self.fs.is_empty(node)?
            {
                let mut may_be_more = true;
                while may_be_more {
                    may_be_more = self.step_on(ino, |step, ip| step.free_indirect(ip, lbn))?;
                }
                ip = self.fs.peek(ino)?;
            }
            lbn += len;
        }
        Ok(())
    }
}
