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

/// What a table says of one block: its checksum, or one of three values that no checksum has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(transparent)]
pub struct Sum(u32);

impl Sum {
    /// The block has been preallocated and never written. It reads as zeros, whatever it holds.
    pub const ZEROS: Self = Self(1);
    /// The checksum has been lost with its table.
    pub const LOST: Self = Self(2);

    /// The checksum of `data`, filled up with zeros, as logical block `lbn` of `ino`. It covers the owner
    /// too, so that a wrong address cannot show one file's sound bytes in another.
    pub fn of(ino: Ino, lbn: u32, data: &[u8]) -> Self {
        let sum = crc32c(&[data, &[0; BLOCK][data.len()..], [ino.0, lbn].as_bytes()]);
        Self(sum.max(Self::LOST.0 + 1))
    }

    /// Whether no content is right for the block. An entry of 0 says that too.
    pub fn is_lost(self) -> bool {
        self == Self::LOST || self.0 == 0
    }
}
