//! What is asked of Linux: about processes, mounts and block devices. Nothing else reads `/proc`.

#[cfg(feature = "commands")]
pub mod mounts;
pub mod proc;
pub mod stack;
