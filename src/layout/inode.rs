//! Inodes and indirect blocks.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{BLOCK64, BODY, Kind, Label};

pub const INODES_PER_BLOCK: u32 = 15;
/// An inode's addresses: these direct ones, then a single, a double and a triple indirect one.
pub const DIRECT: u32 = 37;
/// The addresses in an indirect block.
pub const FANOUT: u32 = BODY as u32 / 4;
pub const MAX_FILE_BLOCKS: u32 = DIRECT + FANOUT + FANOUT.pow(2) + FANOUT.pow(3);
pub const MAX_FILE_SIZE: u64 = MAX_FILE_BLOCKS as u64 * BLOCK64;
/// 512 MiB of entries. It bounds the memory that a directory's index can take.
pub const MAX_DIR_BLOCKS: u32 = 1 << 17;
/// Programs keep link counts in signed integers.
pub const MAX_LINKS: u32 = i32::MAX as u32;
pub const MAX_TARGET: usize = 4095;
/// A symlink's target up to this long is kept in place of the addresses.
pub const INLINE_TARGET: usize = size_of::<[u32; DIRECT as usize + 3]>();

pub type Inodes = [Dinode; INODES_PER_BLOCK as usize];
pub type Indirect = [u32; FANOUT as usize];

const _: () = assert!(size_of::<Inodes>() == BODY);

/// An inode number. They start at 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u32);

impl Ino {
    pub const ROOT: Self = Self(1);

    /// Reads a field in which 0 means "none".
    pub fn new(number: u32) -> Option<Self> {
        (number != 0).then_some(Self(number))
    }

    /// The label of this inode's indirect block of `level` that starts at logical block `first`.
    pub fn indirect(self, level: u32, first: u32) -> Label {
        Label { level: level as u16, ..Kind::Indirect.of(self.0, first) }
    }
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The numbers are the top four bits of a mode, and the type in a directory entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileType {
    Fifo = 1,
    Char = 2,
    Directory = 4,
    Block = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl FileType {
    pub fn from_code(code: u32) -> Option<Self> {
        use FileType::*;
        [Fifo, Char, Directory, Block, File, Symlink, Socket]
            .into_iter()
            .find(|&t| t as u32 == code)
    }

    pub fn from_mode(mode: u32) -> Option<Self> {
        Self::from_code(mode >> 12)
    }

    pub fn mode(self, permissions: u32) -> u32 {
        (self as u32) << 12 | permissions & 0o7777
    }
}

/// An inode as it is on disk. A free one is all zeros.
#[derive(Clone, Copy, Debug, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Dinode {
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// All the blocks that it owns, indirect and attribute blocks among them.
    pub blocks: u32,
    pub generation: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
    pub xattr: u32,
    pub next_orphan: u32,
    /// For a directory, what `..` means. For any other inode it is only a hint: the directory in which
    /// it was last given a name, or 0.
    pub parent: u32,
    /// For a device, its number in Linux's 32-bit encoding.
    pub rdev: u32,
    /// The file has lost addresses, so its holes before this logical block may have been data.
    pub lost_below: u32,
    /// 1 if the inode was saved from a damaged block, so that none of its content can be trusted.
    pub unverified: u32,
    reserved: [u32; 2],
    pub addr: [u32; DIRECT as usize + 3],
}

impl Dinode {
    /// The type of an inode that has passed `check`.
    pub fn file_type(&self) -> FileType {
        FileType::from_mode(self.mode).unwrap_or(FileType::File)
    }

    pub fn is_dir(&self) -> bool {
        self.file_type() == FileType::Directory
    }

    pub fn permissions(&self) -> u32 {
        self.mode & 0o7777
    }

    /// What kind of block its addresses lead to, if they are addresses at all.
    pub fn content(&self) -> Option<Kind> {
        match self.file_type() {
            FileType::File => Some(Kind::Data),
            FileType::Directory => Some(Kind::Directory),
            FileType::Symlink if self.size > INLINE_TARGET as u64 => Some(Kind::Symlink),
            _ => None,
        }
    }

    /// How many blocks its size spans.
    pub fn size_in_blocks(&self) -> u32 {
        self.size.div_ceil(BLOCK64) as u32
    }

    /// Takes away the rights of all but its owner, for when it is not known who else should have any.
    pub fn close_to_others(&mut self) {
        if self.file_type() != FileType::Symlink {
            self.mode = self.file_type().mode(self.mode & 0o700);
        }
    }

    /// Marks an inode whose fields may be wrong. A directory needs no mark, since its blocks have labels.
    pub fn distrust(&mut self) {
        self.close_to_others();
        self.unverified = matches!(self.file_type(), FileType::File | FileType::Symlink).into();
    }

    /// Tests the fields that everything else relies on.
    pub fn check(&self) -> Result<(), &'static str> {
        let possible = match FileType::from_mode(self.mode) {
            None if self.mode == 0 => return Err("is free, yet in use"),
            None => return Err("has an unknown type"),
            Some(FileType::File) => self.size <= MAX_FILE_SIZE,
            Some(FileType::Directory) => {
                self.size <= u64::from(MAX_DIR_BLOCKS) * BLOCK64
                    && self.size.is_multiple_of(BLOCK64)
            }
            Some(FileType::Symlink) => (1..=MAX_TARGET as u64).contains(&self.size),
            Some(_) => self.size == 0,
        };
        if possible { Ok(()) } else { Err("has an impossible size") }
    }
}

/// Where an inode's address number `slot` leads: the levels of indirection, and the first logical
/// block that it covers.
pub fn address_reach(slot: u32) -> (u32, u32) {
    match slot.checked_sub(DIRECT) {
        None => (0, slot),
        Some(earlier) => {
            let covered_earlier: u32 = (1..=earlier).map(|levels| FANOUT.pow(levels)).sum();
            (earlier + 1, DIRECT + covered_earlier)
        }
    }
}

/// How many of `blocks` one file can fill with data, the rest going to its indirect blocks.
pub fn largest_file(blocks: u32) -> u32 {
    let leaves = blocks.saturating_sub(DIRECT).div_ceil(FANOUT);
    let middles = leaves.saturating_sub(1).div_ceil(FANOUT);
    blocks - leaves - middles - u32::from(middles > 1)
}

/// A time since 1970. Before then the seconds are negative, and the nanoseconds still count up.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
)]
#[repr(C, packed(4))]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn new(seconds: i64, nanos: u32) -> Self {
        Self { seconds, nanos }
    }
}

const BILLION: i128 = 1_000_000_000;

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self::new(after.as_secs() as i64, after.subsec_nanos()),
            Err(before) => {
                let nanos = -(before.duration().as_nanos() as i128);
                Self::new(nanos.div_euclid(BILLION) as i64, nanos.rem_euclid(BILLION) as u32)
            }
        }
    }
}

impl From<Time> for SystemTime {
    fn from(Time { seconds, nanos }: Time) -> Self {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let second = if seconds < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(nanos.min(BILLION as u32 - 1).into())
    }
}
