//! Serving a filesystem through FUSE: kernel requests become calls, errors become errno.

mod adapter;
mod caller;
mod content;
pub mod control;
mod daemon;
mod ids;
mod kernel;
pub mod mounts;
mod names;
mod options;
mod privilege;
mod relay;
mod reply;
mod requests;

pub use daemon::{Daemon, Place};
pub use options::{Admit, MountOptions};
