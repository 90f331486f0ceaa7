//! Serving a filesystem through FUSE: kernel requests become calls, errors become errno.

mod adapter;
mod backoff;
mod caller;
mod client;
mod content;
mod control;
mod daemon;
mod ids;
mod kernel;
mod lease;
pub mod members;
pub mod membership;
mod names;
mod options;
mod privilege;
mod relay;
mod reply;
mod requests;
mod session;
pub mod sharing;
pub mod signals;
mod view;

pub use client::Client;
pub use daemon::Daemon;
pub use options::{Admit, MountOptions};
pub use session::Place;
pub use view::own_groups;
