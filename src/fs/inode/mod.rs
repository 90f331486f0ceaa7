//! Inodes in core, and all that they have besides content.

pub mod acl;
mod attr;
mod hold;
mod iget;
mod orphan;
mod streams;
mod xattr;

pub use acl::{ACCESS_ACL, DEFAULT_ACL, is_acl};
pub use attr::{Atime, Change, set_id_bits};
pub use hold::Holds;
pub use iget::{Incore, Inode, Table};
pub use orphan::Orphans;
pub use streams::{FIRST_WINDOW, Streams};
pub use xattr::{CAPABILITIES, SetXattr, check_xattr};
