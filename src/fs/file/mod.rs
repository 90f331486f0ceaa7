//! The content of an inode: its addresses, reading, writing, and their checksums.

mod bmap;
mod data;
mod flow;
#[cfg(feature = "pack")]
mod packing;
mod path_of;
mod read;
mod readahead;
mod reclaim;
mod setattr;
mod space;
mod sums;
mod write;

pub use bmap::FileRun;
pub use flow::Recipient;
pub use read::Seek;
pub use reclaim::log_cleanup;
pub use space::Fallocate;
