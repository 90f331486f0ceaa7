//! The tar format. The reader takes what GNU tar or bsdtar does, and the writer makes pax.

mod acl;
mod header;
mod input;
mod member;
mod members;
pub mod pax;
mod read;
mod sparse;
mod write;

pub(super) use header::{EMPTY, is_empty, is_header};
pub use input::Input;
pub(super) use read::{read, receive};
pub use write::export;
