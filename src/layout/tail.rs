//! The log's tail: pages that hold a stream of notes, each of which lists one operation's changes.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{BODY, Kind, checksum};

/// One slot of a tail. It has the label of a record, so no file data can pass for it.
///
/// It is written again each time that a note is added, and has no checksum of its own. So a torn write
/// spoils only the new note.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Page {
    pub heading: Heading,
    pub stream: [u8; Page::CAPACITY],
}

impl Page {
    pub const CAPACITY: usize = BODY - size_of::<Heading>();

    /// The page that `block` is, if it is one.
    pub fn of(block: &[u8]) -> Option<&Self> {
        let page: &Self = super::body(block);
        (Kind::LogRecord.label().is_on(block) && page.heading.count == 0).then_some(page)
    }
}

/// What each page of a transaction's tail starts with.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Heading {
    pub sequence: u64,
    /// Always 0, which the count of a record never is.
    count: u32,
    /// The slot at which the transaction starts.
    pub start: u32,
    /// How many notes the tail before it has, or `INCOMPLETE`.
    pub follows: u64,
}

impl Heading {
    /// The tail before this one lacks some changes of its transaction.
    pub const INCOMPLETE: u64 = u64::MAX;

    pub fn new(sequence: u64, start: u32, follows: u64) -> Self {
        Self { sequence, count: 0, start, follows }
    }
}

/// Comes before the changes of a note.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Note {
    /// The length of its changes, in bytes.
    pub len: u32,
    sum: u32,
}

impl Note {
    /// The note for `changes`, which has this `number` in its tail.
    pub fn of(uuid: &[u8; 16], heading: &Heading, number: u64, changes: &[u8]) -> Self {
        let sum = checksum::crc32c(&[uuid, heading.as_bytes(), number.as_bytes(), changes]);
        Self { len: changes.len() as u32, sum }
    }
}

/// A change to one block.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Change {
    pub home: u32,
    /// Where the transaction keeps the block: in a slot, or at its home.
    pub at: u32,
    /// `PLACED`, `DATA` or `METADATA`.
    pub kind: u16,
    /// Where in the block the bytes go.
    pub offset: u16,
    /// The block's checksum if it is `PLACED`, or else how many bytes follow.
    pub value: u32,
}

impl Change {
    /// The whole block has been written to its place.
    pub const PLACED: u16 = 1;
    /// Some bytes of file data follow. A block that the tail does not hold yet starts as zeros.
    pub const DATA: u16 = 2;
    /// The same for a block that is to be sealed.
    pub const METADATA: u16 = 3;
}
