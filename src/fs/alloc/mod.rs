//! Which blocks and inodes are free, where new ones go, and what is done when none are left.

mod balloc;
mod discard;
mod groups;
mod grow;
mod guess;
mod host;
mod ialloc;
mod placement;
mod room;
mod usage;

pub use balloc::Freed;
pub use groups::FreeRun;
pub use groups::{Entries, IlistPlace, entries_of};
pub use guess::Guesser;
pub use host::Host;
pub use placement::{Goal, Placement};
pub use usage::Usage;
