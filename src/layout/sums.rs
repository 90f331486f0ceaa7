//! The tables that hold the checksums of file data. Each group has enough of them for its data blocks.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::checksum::crc32c;
use super::{BLOCK, BODY, Ino};

pub const SUMS_PER_TABLE: u32 = (BODY / size_of::<Sum>()) as u32;

pub type Table = [Sum; SUMS_PER_TABLE as usize];

/// Whether a new filesystem has checksums on its file data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksums {
    On,
    Off,
}

/// What a table says of one block: its checksum, or one of three special values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct Sum(u32);

impl Sum {
    /// No content is right for the block.
    pub const NONE: Self = Self(0);
    /// The block has been preallocated and never written. It reads as zeros, whatever it holds.
    pub const ZEROS: Self = Self(1);
    /// The checksum has been lost with its table, and fsck has yet to take it again.
    pub const LOST: Self = Self(2);
    /// What a new table is full of. It means nothing, but lets fsck tell when a table's end has been zeroed.
    pub const FILLER: Self = Self(u32::MAX);

    /// The checksum of `data`, filled up with zeros, as logical block `lbn` of `ino`. It covers the owner
    /// too, so that a wrong address cannot show one file's sound bytes in another.
    pub fn of(ino: Ino, lbn: u32, data: &[u8]) -> Self {
        let sum = crc32c(&[data, &[0; BLOCK][data.len()..], [ino.0, lbn].as_bytes()]);
        Self(sum.max(Self::LOST.0 + 1))
    }

    /// Whether the entry looks as if a stretch of zeros had overwritten its last byte. `ZEROS` is left
    /// out, because sound tables often have it as their last entry.
    pub fn may_be_cut_off(self) -> bool {
        self != Self::ZEROS && self.as_bytes().ends_with(&[0])
    }
}
