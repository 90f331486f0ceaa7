//! Serving a filesystem through FUSE: kernel requests become calls, errors become errno.

mod adapter;
mod caller;
pub mod control;
mod daemon;
pub mod mounts;
mod relay;
mod requests;

pub use daemon::{Daemon, MountOptions};
