//! sixfs is a V6-style filesystem in one file. Its buffer cache is a library of its own: start at
//! [`cache`]. The filesystem is reached through the `sixfs` and `mkfs-sixfs` commands.

pub mod cache;
mod cli;
pub mod device;
mod error;
mod export;
mod fs;
mod fuse;
mod import;
mod journal;
mod layout;
#[path = "../mkfs/command.rs"]
mod mkfs;
mod observe;
mod pax;
#[cfg(test)]
mod tests;

// The two binaries' entry points, which are no part of the library's API.
#[doc(hidden)]
pub use {cli::main as sixfs_main, mkfs::main as mkfs_main};
