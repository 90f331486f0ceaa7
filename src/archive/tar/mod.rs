//! The tar format, both ways.

pub mod pax;
mod read;
pub mod write;

pub(super) use read::{is_tar, read};
