//! The record that the simulated disk keeps: an entry for each change and each flush, in the order
//! in which they finished. A position in the record is a count of its bytes.

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const WRITE: u64 = 1;
pub const DISCARD: u64 = 2;
pub const FLUSH: u64 = 3;
pub const GROW: u64 = 4;

/// An entry. That of a write is followed by the bytes written.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    pub kind: u64,
    /// Where on the disk a change begins. For a flush, the position at which it began: it covers
    /// the changes before that, and none that finished while it ran. For a growth, the new length.
    pub offset: u64,
    pub len: u64,
}
