//! Directories and paths: finding, making, moving and removing names.

mod create;
mod dir;
mod entry;
mod index;
pub mod namei;
mod rename;
mod unlink;
mod walk;

pub use create::New;
pub use dir::{DirEntry, FIRST_STORED};
pub use index::Indexes;
pub use namei::LastLink;
pub use rename::{Name, Rename};
pub use walk::{Reached, Walk};
