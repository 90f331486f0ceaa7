//! Masks what "Differences from ext4" in docs/reference.md lists, and nothing else.
//!
//! Access times after reads, block counts and the places of holes are never compared.

use std::ffi::OsStr;
use std::fs::Metadata;

/// A directory's size is up to the filesystem.
pub fn size(file: &Metadata) -> u64 {
    if file.is_dir() { 0 } else { file.len() }
}

/// A write through a mapping changes the times only when the kernel writes the page back.
pub fn same_times(mapped: bool) -> bool {
    !mapped
}

/// Root is shown the names of trusted attributes even if it may not read them.
pub fn shows_name(name: &OsStr) -> bool {
    let is_powerless_root = nix::unistd::geteuid().is_root()
        && !capctl::CapState::get_current()
            .is_ok_and(|caps| caps.effective.has(capctl::Cap::SYS_ADMIN));
    !(is_powerless_root && name.as_encoded_bytes().starts_with(b"trusted."))
}
