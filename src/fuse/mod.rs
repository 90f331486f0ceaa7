//! Serving a filesystem through FUSE: kernel requests become calls, errors become errno.

mod adapter;
mod backoff;
mod caller;
mod content;
mod copies;
mod ids;
mod kernel;
mod names;
mod options;
mod privilege;
mod relay;
mod reply;
mod requests;
mod succession;
mod times;
mod view;

pub use adapter::{Adapter, Connection};
pub use ids::OVERFLOW_ID;
pub use kernel::Kernel;
pub use options::{Admit, MountOptions};
pub use relay::Relay;
pub use view::own_groups;
