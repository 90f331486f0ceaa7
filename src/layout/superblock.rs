//! The superblock, and the geometry that follows from it.

use std::ops::Range;
use std::time::SystemTime;

use uuid::Uuid;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::{BLOCK, BLOCK64, BODY, Checksums, Group, INODES_PER_BLOCK, Ino, SUMS_PER_TABLE, Time};
use crate::cache::BlockNo;

pub const MAGIC: [u8; 8] = *b"sixfs\0\0\0";
pub const VERSION: u32 = 1;
/// A read feature: file data has checksums, and the log may hold it inverted.
pub const CHECKSUMS: u32 = 1;
/// A read feature for an image without checksums: the log may hold file data inverted.
pub const INVERTED: u32 = 1 << 1;
/// A read feature: some inodes may say that their content is lost or unverified.
pub const LOSSES: u32 = 1 << 2;
/// A read feature: the log may have tails. The superblock has it only on disk, and only until the next
/// clean unmount.
pub const TAIL: u32 = 1 << 3;
/// A read feature that no release can read: mkfs sets it first, and clears it last.
pub const UNFINISHED: u32 = 1 << 31;

pub const SUPERBLOCK: BlockNo = BlockNo::FIRST;
pub const LOG_HEADER: BlockNo = SUPERBLOCK.plus(1);
pub const LOG_START: BlockNo = SUPERBLOCK.plus(2);

/// Where the log may end. The backup superblock is there, so these are all the places to look.
pub const LOG_ENDS: [u32; 11] = [64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];
/// mkfs stops at a 32 MiB log, which bounds recovery to a fraction of a second.
const LARGEST_NEW_LOG: u32 = 8192;

pub const MIN_BLOCKS: u32 = 256;
/// Short of 2^32, so that the end of any group or run is a 32-bit number too.
pub const MAX_BLOCKS: u32 = 0xffff_0000;
/// The limit of growth, in bytes, of an image that has been given none.
pub const NO_LIMIT: u64 = MAX_BLOCKS as u64 * BLOCK64;
const MIN_GROUP: u32 = 128;
/// The blocks in a MiB.
pub const MIB_BLOCKS: u32 = 256;

/// Whether `start`, the first bytes of a file, has the magic number where a superblock has it.
pub fn starts_plain(start: &[u8]) -> bool {
    const MAGIC_AT: usize = 2 * BLOCK - BODY;
    start.get(MAGIC_AT..).is_some_and(|body| body.starts_with(&MAGIC))
}

/// The filesystem's geometry and totals. It fits in its block's first sector, so a torn write
/// leaves either the old or the new version whole.
#[derive(Clone, Copy, Debug, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    pub magic: [u8; 8],
    pub version: u32,
    /// Features that a release may ignore.
    pub optional_features: u8,
    /// How far the filesystem may grow by itself, in MiB, or 0.
    grow_limit: [u8; 3],
    /// Features that a release must know to write the image.
    pub write_features: u32,
    /// Features that a release must know to read the image.
    pub read_features: u32,
    pub uuid: [u8; 16],
    pub label: [u8; 64],
    pub created: Time,
    pub blocks: u32,
    pub log_end: u32,
    pub group_blocks: u32,
    pub group_inodes: u32,
    /// The groups from this one on have never been written, and are wholly free.
    pub ready_groups: u32,
    pub free_blocks: u32,
    pub free_inodes: u32,
    pub first_orphan: u32,
    pub next_generation: u32,
}

impl Superblock {
    /// Lays out an empty filesystem. Unless `inodes` is given, it has as many as mke2fs makes.
    pub fn plan(bytes: u64, inodes: Option<u64>, checksums: Checksums) -> Result<Self, String> {
        let mut sb = Self { magic: MAGIC, version: VERSION, ..Self::new_zeroed() };
        sb.read_features = if checksums == Checksums::On { CHECKSUMS } else { INVERTED };
        sb.blocks = Self::blocks_in(bytes)?;
        sb.log_end = (1 << (sb.blocks / 32).ilog2()).clamp(LOG_ENDS[0], LARGEST_NEW_LOG);
        // At least eight groups, so that growing by an eighth adds inodes.
        sb.group_blocks = (1 << (sb.blocks / 8).ilog2()).clamp(MIN_GROUP, Group::MAX_BLOCKS);
        let bytes_per_inode = match bytes >> 20 {
            ..3 => 8192,
            3..512 => 4096,
            _ => 16384,
        };
        let wish = inodes.unwrap_or(bytes / bytes_per_inode).max(1);
        loop {
            let whole_groups = (sb.blocks - sb.first_group()) / sb.group_blocks;
            let each = wish.div_ceil(whole_groups.into()).next_multiple_of(INODES_PER_BLOCK.into());
            sb.group_inodes = each.min(u32::MAX.into()) as u32;
            if sb.check_geometry().is_ok() {
                sb.free_blocks = sb.data_blocks();
                sb.free_inodes = sb.inodes();
                return Ok(sb);
            }
            if sb.group_blocks == MIN_GROUP {
                return Err(format!("{wish} inodes do not fit in {bytes} bytes"));
            }
            sb.group_blocks /= 2;
        }
    }

    /// Lays out the smallest empty filesystem that has the log and the groups of one of `limit` bytes,
    /// and that may grow to that size.
    pub fn plan_growing(limit: u64, checksums: Checksums) -> Result<Self, String> {
        let mut sb = Self::plan(limit, None, checksums)?;
        // With about an inode for each block, small files do not make it grow before it is full.
        let inodes = sb.group_blocks.min(Group::MAX_INODES);
        sb.group_inodes = inodes - inodes % INODES_PER_BLOCK;
        sb.blocks = (sb.first_data_block(0) + 1).next_multiple_of(MIB_BLOCKS);
        sb.free_blocks = sb.data_blocks();
        sb.free_inodes = sb.inodes();
        sb.set_limit(limit)?;
        Ok(sb)
    }

    /// Gives a new filesystem its UUID and its time. By default those are a random one, and now.
    pub fn identify(&mut self, uuid: Option<Uuid>, created: Option<Time>) {
        self.uuid = uuid.unwrap_or_else(Uuid::new_v4).into_bytes();
        self.created = created.unwrap_or_else(|| SystemTime::now().into());
    }

    /// How many blocks it may grow to by itself, or `None` if its size is fixed.
    pub fn limit(&self) -> Option<u32> {
        let [low, middle, high] = self.grow_limit;
        let mib = u32::from_le_bytes([low, middle, high, 0]);
        if mib == 0 {
            return None;
        }
        // The inodes of any more groups would have no numbers.
        let groups = u32::MAX / self.group_inodes;
        let most = groups.saturating_mul(self.group_blocks).min(MAX_BLOCKS);
        Some((mib * MIB_BLOCKS).min(most).max(self.blocks))
    }

    pub fn limit_bytes(&self) -> Option<u64> {
        Some(u64::from(self.limit()?) * BLOCK64)
    }

    /// Lets it grow by itself to `bytes`, rounded down to whole MiB.
    pub fn set_limit(&mut self, bytes: u64) -> Result<(), String> {
        let blocks = Self::blocks_in(bytes)?;
        if blocks < self.blocks {
            return Err(format!(
                "a limit of {bytes} bytes is less than its size, {}",
                self.bytes()
            ));
        }
        let [low, middle, high, _] = (blocks / MIB_BLOCKS).to_le_bytes();
        self.grow_limit = [low, middle, high];
        Ok(())
    }

    /// The same layout at a size of `blocks`, if there can be one, with no group ready and no counts.
    pub fn with_blocks(&self, blocks: u32) -> Option<Self> {
        let sb = Self { blocks, ready_groups: 0, ..self.for_backup() };
        sb.check_geometry().ok()?;
        Some(sb)
    }

    /// The same filesystem after growing to `blocks`, which are no fewer than it has.
    pub fn grown_to(&self, blocks: u32) -> Result<Self, String> {
        let mut new = Self { blocks, ..*self };
        new.check_geometry().map_err(|fault| format!("cannot grow that far: {fault}"))?;
        new.free_blocks = new.free_blocks.saturating_add(new.data_blocks() - self.data_blocks());
        new.free_inodes = new.free_inodes.saturating_add(new.inodes() - self.inodes());
        Ok(new)
    }

    /// How many blocks a filesystem of `bytes` has, if there can be one.
    pub fn blocks_in(bytes: u64) -> Result<u32, String> {
        match u32::try_from(bytes / BLOCK64) {
            Ok(blocks @ MIN_BLOCKS..=MAX_BLOCKS) => Ok(blocks),
            Ok(..MIN_BLOCKS) => Err(format!("{bytes} bytes is too small: the least is 1M")),
            _ => Err(format!("{bytes} bytes is too large: the most is 16383.75G")),
        }
    }

    /// Tests every field that sizes or places something.
    pub fn check_geometry(&self) -> Result<(), &'static str> {
        let require = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
        require(LOG_ENDS.contains(&self.log_end), "impossible log size")?;
        require((self.log_end + 2..=MAX_BLOCKS).contains(&self.blocks), "impossible size")?;
        require((MIN_GROUP..=Group::MAX_BLOCKS).contains(&self.group_blocks), "impossible groups")?;
        let inodes_fit = (1..=Group::MAX_INODES).contains(&self.group_inodes)
            && self.group_inodes.is_multiple_of(INODES_PER_BLOCK)
            && self.ilist_blocks() <= self.group_blocks / 4 * 3;
        require(inodes_fit, "impossible i-list size")?;
        require(self.groups().checked_mul(self.group_inodes).is_some(), "too many inodes")?;
        require(self.groups() > 0 && self.ready_groups <= self.groups(), "impossible group count")
    }

    pub fn bytes(&self) -> u64 {
        u64::from(self.blocks) * BLOCK64
    }

    pub fn label(&self) -> &[u8] {
        self.label.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    pub fn set_label(&mut self, label: &[u8]) -> Result<(), String> {
        if label.len() > self.label.len() || label.contains(&0) {
            return Err("the label is longer than 64 bytes, or has a zero byte".into());
        }
        self.label.fill(0);
        self.label[..label.len()].copy_from_slice(label);
        Ok(())
    }

    pub fn backup(&self) -> BlockNo {
        SUPERBLOCK.plus(self.log_end - 1)
    }

    /// What the backup holds: everything but the fields that change with each transaction.
    pub fn for_backup(&self) -> Self {
        Self { free_blocks: 0, free_inodes: 0, first_orphan: 0, next_generation: 0, ..*self }
    }

    fn first_group(&self) -> u32 {
        self.log_end + 1
    }

    pub fn ilist_blocks(&self) -> u32 {
        self.group_inodes / INODES_PER_BLOCK
    }

    pub fn has_checksums(&self) -> bool {
        self.read_features & CHECKSUMS != 0
    }

    /// How many tables of checksums each group has: the fewest that cover the rest of a whole group.
    pub fn table_blocks(&self) -> u32 {
        if !self.has_checksums() {
            return 0;
        }
        (self.group_blocks - 1 - self.ilist_blocks()).div_ceil(SUMS_PER_TABLE + 1)
    }

    /// How many of a group's blocks come before its data.
    fn group_overhead(&self) -> u32 {
        1 + self.ilist_blocks() + self.table_blocks()
    }

    /// The last group may be short. It counts if it has room for any data.
    pub fn groups(&self) -> u32 {
        let past_tables = (self.blocks - self.first_group()).saturating_sub(self.group_overhead());
        past_tables.div_ceil(self.group_blocks)
    }

    pub fn inodes(&self) -> u32 {
        self.groups() * self.group_inodes
    }

    pub fn data_blocks(&self) -> u32 {
        let last = self.groups() - 1;
        last * self.data(0).len() as u32 + self.data(last).len() as u32
    }

    /// A group's first block, which holds its bitmaps.
    pub fn group(&self, group: u32) -> BlockNo {
        self.backup().plus(1 + group * self.group_blocks)
    }

    /// The block that follows a group's i-list and tables. The group need not exist yet.
    pub fn first_data_block(&self, group: u32) -> u32 {
        self.group(group).get() + self.group_overhead()
    }

    /// A group's data blocks.
    pub fn data(&self, group: u32) -> Range<u32> {
        let end = self.group(group).get() + self.group_blocks;
        self.first_data_block(group)..end.min(self.blocks)
    }

    /// The group that `block` is in. It must not lie before the first.
    pub fn group_of(&self, block: u32) -> u32 {
        (block - self.first_group()) / self.group_blocks
    }

    /// The group of a data block, and its bit there. `None` if `block` is not a data block.
    pub fn locate_block(&self, block: u32) -> Option<(u32, u32)> {
        if !(self.first_group()..self.blocks).contains(&block) {
            return None;
        }
        let group = self.group_of(block);
        let data = self.data(group);
        if data.contains(&block) { Some((group, block - data.start)) } else { None }
    }

    /// The group of an inode, and its bit there.
    pub fn locate_inode(&self, ino: Ino) -> (u32, u32) {
        ((ino.0 - 1) / self.group_inodes, (ino.0 - 1) % self.group_inodes)
    }

    pub fn ino(&self, group: u32, bit: u32) -> Ino {
        Ino(group * self.group_inodes + bit + 1)
    }

    pub fn ilist_block(&self, group: u32, index: u32) -> BlockNo {
        self.group(group).plus(1 + index)
    }

    /// All the blocks of a group's i-list.
    pub fn ilist(&self, group: u32) -> Range<u32> {
        let first = self.ilist_block(group, 0).get();
        first..first + self.ilist_blocks()
    }

    /// A group's table of checksums number `index`.
    pub fn table(&self, group: u32, index: u32) -> BlockNo {
        self.ilist_block(group, self.ilist_blocks()).plus(index)
    }
}
