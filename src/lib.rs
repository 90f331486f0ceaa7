//! sixfs is a V6-style filesystem in one file. A program can use an image without FUSE or root,
//! through calls that are named after those of [`std::fs`]:
//!
//! ```
//! # #[cfg(feature = "filesystem")] {
//! use std::io::{Read, Seek, SeekFrom};
//! use sixfs::{File, Filesystem};
//!
//! let path = std::env::temp_dir().join(format!("example-{}.img", std::process::id()));
//! let fs = Filesystem::format(&path)?; // it grows as needed
//! fs.create_dir_all("/etc/app")?;
//! fs.write("/etc/app/config", "host=example")?;
//! fs.symlink("app/config", "/etc/link")?;
//! fs.close()?; // dropping it would do, but this reports errors
//!
//! let fs = Filesystem::open(&path)?; // a packed image is opened in the same way
//! let mut file = File::open(&fs, "/etc/link")?;
//! let mut host = String::new();
//! file.seek(SeekFrom::Start(5))?;
//! file.read_to_string(&mut host)?;
//! assert_eq!(host, "example");
//! assert!(fs.stats().misses > 0); // every block came through the buffer cache
//! # std::fs::remove_file(&path)?;
//! # }
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! The buffer cache is a library of its own: start at [`cache`].
//!
//! | Feature | Builds |
//! |---|---|
//! | none | [`cache`] and [`device`] |
//! | `filesystem` | `Filesystem` and its files too |
//! | `encryption` | Encrypted images too |
//! | `pack` | `Filesystem::pack` too, with `encryption` |
//! | `remote` | Opening a packed image at an http or https URL |
//! | `commands`, the default | The `sixfs` and `mkfs-sixfs` commands too, with FUSE and the archive formats |
//! | `serde` | Serialization of the cache's statistics and events |

// Each layer has more to it that only the commands use.
#![cfg_attr(not(feature = "commands"), allow(dead_code, unused_imports))]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!(
    "sixfs needs 64-bit Linux: it keeps file offsets and sizes in pointer-sized integers"
);

pub mod cache;
pub mod device;

#[cfg(feature = "pack")]
mod archive;
#[cfg(feature = "commands")]
mod cli;
#[cfg(feature = "commands")]
mod daemon;
#[cfg(feature = "filesystem")]
mod disk;
#[cfg(feature = "filesystem")]
mod error;
#[cfg(feature = "filesystem")]
mod fs;
#[cfg(feature = "commands")]
mod fsck;
#[cfg(feature = "commands")]
mod fuse;
#[cfg(feature = "filesystem")]
mod journal;
#[cfg(feature = "filesystem")]
mod layout;
#[cfg(feature = "filesystem")]
mod library;
#[cfg(feature = "commands")]
mod observe;
mod sys;
#[cfg(all(test, feature = "commands"))]
mod tests;
#[cfg(feature = "filesystem")]
mod volume;

#[cfg(feature = "filesystem")]
pub use library::{
    DirEntry, Event, File, FileType, Filesystem, Metadata, OpenOptions, Options, Space, Watcher,
};

// The two binaries' entry points, which are no part of the library's API.
#[cfg(feature = "commands")]
#[doc(hidden)]
pub use cli::{Allocator, main as sixfs_main, mkfs::main as mkfs_main};
