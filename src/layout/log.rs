//! The log's header, and the records that describe its transactions.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Header, Kind, MAGIC, checksum};

/// The state of the log. It fits in its block's first sector, so a torn write leaves either the old
/// or the new version whole.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct LogHeader {
    /// The number of the log's first transaction. Records with lower numbers are leftovers.
    pub sequence: u64,
    /// 0 after a clean unmount, when the log need not be read. Else 1, or `WITH_TAIL`.
    pub in_use: u64,
    /// 0 if some slot may hold a [lookalike](is_lookalike), and else 1.
    pub scrubbed: u64,
    /// Transactions with lower numbers are known to have been committed.
    pub committed_below: u64,
    /// After a clean unmount, the slots from this one on are zeros, and no others hold data that has been
    /// overwritten. It is 0 if that is not known.
    pub zero_from: u64,
    /// A checksum of all the changes that have made the image what it is. It lets a reader tell two versions
    /// of an image apart by their starts. It is 0 if that is not known.
    pub history: u64,
}

impl LogHeader {
    /// The log is in use, and its transactions may have tails.
    pub const WITH_TAIL: u64 = 2;

    pub fn has_tail(&self) -> bool {
        self.in_use == Self::WITH_TAIL
    }

    pub fn add_to_history(&mut self, change: &[u8]) {
        self.history = checksum::crc32c(&[self.history.as_bytes(), change]).into();
    }
}

/// Describes the `count` blocks that follow it. A transaction has as many records as it needs.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Record {
    pub sequence: u64,
    pub count: u32,
    /// 1 on a transaction's last record.
    pub last: u32,
    pub entries: [Entry; Record::CAPACITY],
}

const _: () = assert!(size_of::<Record>() == super::BODY);

impl Record {
    pub const CAPACITY: usize = 508;
}

#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    /// Where the block belongs.
    pub home: u32,
    /// The CRC32C of the whole block, which shows that this version reached the log.
    pub sum: u32,
}

impl Entry {
    /// The slot holds no block of the transaction: it is a page of its tail, or an outdated version.
    pub const NONE: Self = Self { home: 0, sum: 0 };

    pub fn sum(block: &[u8]) -> u32 {
        checksum::crc32c(&[block])
    }

    /// Restores a logged block in which one bit has flipped, and returns whether that was its fault.
    pub fn mend_bit(self, block: &mut [u8]) -> bool {
        checksum::flip_back(self.sum ^ Self::sum(block), block)
    }
}

/// Whether file data starts like a record or a superblock.
///
/// Recovery searches the log for records, and fsck searches it for the backup superblock. A file that
/// holds another image has both, and they must not be taken for ours. So a lookalike is kept inverted in
/// its slot. The record has the checksum of its true content, which is how recovery tells.
///
/// The bytes that decide this are within a block's first sector. So a torn write cannot make a lookalike
/// out of two versions that are not.
pub fn is_lookalike(data: &[u8]) -> bool {
    Kind::LogRecord.label().is_on(data)
        || Kind::Superblock.label().is_on(data) && data[size_of::<Header>()..].starts_with(&MAGIC)
}
