//! A group's bitmaps, i-list and tables of checksums: where things are in them.

use std::ops::Range;

use crate::cache::{BlockNo, Buf};
use crate::error::Result;
use crate::fs::{Fs, Writer};
use crate::layout::{
    Bit, Bitmap, Group, INODES_PER_BLOCK, Kind, Label, SUMS_PER_TABLE, Superblock,
};

/// A bit for each data block of a group.
pub type BlockMap = Bitmap<256>;

/// Consecutive free blocks.
pub struct FreeRun {
    pub group: u32,
    pub bits: Range<u32>,
}

/// Where an inode is in the i-list.
pub struct IlistPlace {
    pub block: BlockNo,
    pub label: Label,
    /// Which of the block's inodes it is.
    pub position: usize,
}

impl IlistPlace {
    pub fn of(sb: &Superblock, group: u32, bit: u32) -> Self {
        let index = bit / INODES_PER_BLOCK;
        let position = (bit % INODES_PER_BLOCK) as usize;
        Self { block: sb.ilist_block(group, index), label: Kind::Inodes.of(group, index), position }
    }
}

/// Some consecutive entries of one table.
pub struct Entries {
    pub table: BlockNo,
    pub label: Label,
    pub range: Range<usize>,
}

/// The entries for the data blocks of `group` that have these `bits`, table by table.
pub fn entries_of(sb: Superblock, group: u32, bits: Range<u32>) -> Vec<Entries> {
    let mut all = Vec::new();
    let mut bit = bits.start;
    while sb.has_checksums() && bit < bits.end {
        let index = bit / SUMS_PER_TABLE;
        let start = bit % SUMS_PER_TABLE;
        let count = (bits.end - bit).min(SUMS_PER_TABLE - start);
        all.push(Entries {
            table: sb.table(group, index),
            label: Kind::Sums.of(group, index),
            range: start as usize..(start + count) as usize,
        });
        bit += count;
    }
    all
}

impl Entries {
    /// Whether any block that the whole table covers is among those `in_use`.
    pub fn is_table_in_use(&self, in_use: &BlockMap) -> bool {
        let first = self.label.index * SUMS_PER_TABLE;
        in_use.find(first..Group::MAX_BLOCKS.min(first + SUMS_PER_TABLE), Bit::Set).is_some()
    }
}

impl Fs {
    pub fn read_group(&self, group: u32) -> Result<Buf<'_>> {
        self.disk().read(self.geometry().group(group), Kind::Group.of(group, 0))
    }

    /// The group and first bit of a run, if all of it lies in one ready group's data blocks.
    pub fn locate_run(&self, first: BlockNo, count: u32) -> Option<(u32, u32)> {
        let (group, bit) = self.geometry().locate_block(first.get())?;
        let fits = self.is_ready(group) && bit + count <= self.geometry().data(group).len() as u32;
        fits.then_some((group, bit))
    }

    /// The entries for `count` data blocks from `first` on, which are in one group.
    pub fn entries_for(&self, first: BlockNo, count: u32) -> Vec<Entries> {
        let sb = self.geometry();
        let Some((group, bit)) = sb.locate_block(first.get()) else { return Vec::new() };
        entries_of(sb, group, bit..bit + count)
    }
}

impl Writer {
    pub fn data_block(&self, group: u32, bit: u32) -> BlockNo {
        self.sb().table(group, self.sb().table_blocks()).plus(bit)
    }
}
