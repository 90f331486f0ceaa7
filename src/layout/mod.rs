//! The on-disk structures, defined once. `docs/design.md` describes them byte by byte.
//!
//! ```text
//! | boot | superblock | log header | log ... | backup superblock | group 0 | group 1 | ...
//!
//! a group:  | bitmaps | i-list ... | checksums ... | data ... |
//! ```
//!
//! Every block but file data starts with a [`Header`]. Nothing here does I/O.

#[cfg(target_endian = "big")]
compile_error!("the on-disk structures are little-endian, and are used in place");

pub mod acl;
mod checksum;
pub mod dirent;
mod group;
mod inode;
mod log;
mod sums;
mod superblock;
pub mod tail;
pub mod xattr;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub use checksum::{is_sealed, mend_bit, seal};
pub use group::{Bit, Bitmap, Group};
pub use inode::*;
pub use log::{Entry, LogHeader, Record, is_lookalike};
pub use sums::{Checksums, SUMS_PER_TABLE, Sum, Table};
pub use superblock::*;

pub const BLOCK: usize = 4096;
pub const BLOCK64: u64 = BLOCK as u64;
/// What is left of a metadata block after its header.
pub const BODY: usize = BLOCK - size_of::<Header>();

/// What a block holds. The numbers are on disk, and are the cache's tags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Superblock = 1,
    LogHeader = 2,
    LogRecord = 3,
    Group = 4,
    Inodes = 5,
    Indirect = 6,
    Directory = 7,
    Symlink = 8,
    Xattr = 9,
    /// File data has no header, so this number is only a tag.
    Data = 10,
    Sums = 11,
    /// A page of the tail has the label of a record, so this too is only a tag.
    LogTail = 12,
}

impl Kind {
    /// The name of each kind, by its number.
    pub const NAMES: [&str; 13] = [
        "unknown",
        "superblock",
        "log-header",
        "log-record",
        "bitmaps",
        "inodes",
        "indirect",
        "directory",
        "symlink",
        "xattr",
        "data",
        "checksums",
        "log-tail",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The label of a block that nothing owns.
    pub fn label(self) -> Label {
        self.of(0, 0)
    }

    /// The label of block `index` of an inode or a group.
    pub fn of(self, owner: u32, index: u32) -> Label {
        Label { kind: self, level: 0, owner, index }
    }
}

/// What a metadata block's header must say about the block. A wrong pointer leads to a block with
/// another label, so no block is reached twice and no walk loops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub kind: Kind,
    /// For an indirect block, 1 to 3.
    pub level: u16,
    pub owner: u32,
    pub index: u32,
}

/// The start of every metadata block.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, PartialEq)]
#[repr(C)]
pub struct Header {
    checksum: u32,
    kind: u16,
    level: u16,
    owner: u32,
    index: u32,
}

impl Label {
    fn header(self) -> Header {
        let Self { kind, level, owner, index } = self;
        Header { checksum: 0, kind: kind as u16, level, owner, index }
    }

    /// Makes `block` an empty block with this label.
    pub fn stamp(self, block: &mut [u8]) {
        block.fill(0);
        block[..size_of::<Header>()].copy_from_slice(self.header().as_bytes());
    }

    /// The label that `block` has, if it claims to be of `kind`.
    pub fn read(kind: Kind, block: &[u8]) -> Option<Self> {
        let (Header { level, owner, index, .. }, _) = Header::read_from_prefix(block).ok()?;
        let label = Self { kind, level, owner, index };
        if label.is_on(block) { Some(label) } else { None }
    }

    pub fn is_on(self, block: &[u8]) -> bool {
        block[4..size_of::<Header>()] == self.header().as_bytes()[4..]
    }
}

/// The body of a metadata block, as the structure that it starts with.
pub fn body<T: FromBytes + Immutable + KnownLayout>(block: &[u8]) -> &T {
    let bytes = &block[size_of::<Header>()..];
    let (body, _) = T::ref_from_prefix(bytes).map_err(drop).expect("buffers are aligned");
    body
}

pub fn body_mut<T: FromBytes + IntoBytes + KnownLayout>(block: &mut [u8]) -> &mut T {
    let bytes = &mut block[size_of::<Header>()..];
    let (body, _) = T::mut_from_prefix(bytes).map_err(drop).expect("buffers are aligned");
    body
}

/// A body that is plain bytes.
pub type Bytes = [u8; BODY];
