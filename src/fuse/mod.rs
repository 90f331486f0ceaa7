//! Serving a filesystem through FUSE: kernel requests become calls, errors become errno.

mod adapter;
mod caller;
mod content;
pub mod control;
mod daemon;
mod kernel;
pub mod mounts;
mod names;
mod privilege;
mod relay;
mod reply;
mod requests;

pub use daemon::{Daemon, MountOptions};
