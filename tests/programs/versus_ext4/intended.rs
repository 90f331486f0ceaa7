//! Masks what "Differences from ext4" in docs/compatibility.md lists, and nothing else.
//!
//! Access times after reads, block counts and the places of holes are never compared.

use std::fs::Metadata;

use crate::call::Call;
use crate::look;

/// A directory's size is up to the filesystem.
pub fn size(file: &Metadata) -> u64 {
    if file.is_dir() { 0 } else { file.len() }
}

/// A write through a mapping changes the times only when the kernel writes the page back.
pub fn same_times(mapped: bool) -> bool {
    !mapped
}

/// Describes the file whose attributes `call` edits. If the call leaves that as it was, only
/// sixfs counts it as a change.
pub fn edited_xattrs(call: &Call) -> Option<String> {
    let (Call::SetXattr(path, ..) | Call::RemoveXattr(path, _)) = call else { return None };
    Some(look::status(path).ok()? + &look::xattrs(path).ok()?)
}
