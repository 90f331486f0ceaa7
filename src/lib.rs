//! sixfs is a V6-style filesystem in one file. Its buffer cache is a library of its own: start at
//! [`cache`]. The filesystem is reached through the `sixfs` and `mkfs-sixfs` commands.
//! With `default-features = false`, only the cache and its devices are built.

// The cache has more to it that only the filesystem uses.
#![cfg_attr(not(feature = "commands"), allow(dead_code, unused_imports))]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!(
    "sixfs needs 64-bit Linux: it keeps file offsets and sizes in pointer-sized integers"
);

pub mod cache;
pub mod device;

#[cfg(feature = "commands")]
mod archive;
#[cfg(feature = "commands")]
mod cli;
#[cfg(feature = "commands")]
mod disk;
#[cfg(feature = "commands")]
mod error;
#[cfg(feature = "commands")]
mod fs;
#[cfg(feature = "commands")]
mod fuse;
#[cfg(feature = "commands")]
mod journal;
#[cfg(feature = "commands")]
mod layout;
#[cfg(feature = "commands")]
mod observe;
#[cfg(all(test, feature = "commands"))]
mod tests;
#[cfg(feature = "commands")]
mod volume;

// The two binaries' entry points, which are no part of the library's API.
#[cfg(feature = "commands")]
#[doc(hidden)]
pub use cli::{main as sixfs_main, mkfs::main as mkfs_main};
