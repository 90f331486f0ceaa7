//! What the user has asked of an import.

use std::ffi::{CStr, CString};
use std::fmt::Display;
use std::io::{self, Write};

use crate::error::Escaped;

pub const WHITEOUT: &[u8] = b".wh.";
pub const OPAQUE: &[u8] = b".wh..wh..opq";

pub struct Rules {
    /// The owner and the group of every file.
    pub owner: Option<(u32, u32)>,
    pub exclude: Vec<CString>,
    pub one_file_system: bool,
    /// Whether the source is a container's layer, in which whiteout files delete.
    pub layer: bool,
    /// Hears what becomes of a file that cannot be kept as it is.
    pub warn: fn(&[u8], &dyn Display),
}

impl Default for Rules {
    fn default() -> Self {
        // There is nowhere left to complain to if this fails.
        let warn = |path: &[u8], what: &dyn Display| {
            _ = writeln!(io::stderr(), "warning: {}: {what}", Escaped(path))
        };
        Self { owner: None, exclude: Vec::new(), one_file_system: false, layer: false, warn }
    }
}

/// The names in a path, without those that lead nowhere.
pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// A path with nothing but its names, and one slash between them.
pub fn plain(path: &[u8]) -> Vec<u8> {
    Vec::from_iter(components(path)).join(&b'/')
}

impl Rules {
    /// As in tar, a pattern may match from any name in the path, and its wildcards match slashes.
    /// One that starts with `/` or `./` must match from the top.
    pub fn excludes(&self, path: &[u8]) -> bool {
        // AUFS keeps files of its own in a layer.
        if self.layer
            && components(path).any(|name| name.starts_with(b".wh..wh.") && name != OPAQUE)
        {
            return true;
        }
        self.exclude.iter().map(|pattern| pattern.as_bytes()).any(|pattern| {
            let anchored = pattern.starts_with(b"/") || pattern.starts_with(b"./");
            let is_dotted = path.starts_with(b"./") && pattern.starts_with(b"*/");
            let path = [if is_dotted { &b"./"[..] } else { b"" }, &plain(path), &[0]].concat();
            let Ok(glob) = CString::new(plain(pattern)) else { return false };
            let starts = (0..path.len()).filter(|&at| at == 0 || path[at - 1] == b'/');
            starts
                .take(if anchored || pattern.starts_with(b"*") { 1 } else { usize::MAX })
                .filter_map(|at| CStr::from_bytes_until_nul(&path[at..]).ok())
                .any(|rest| !rest.is_empty() && matches(&glob, rest))
        })
    }

    pub fn is_whiteout(&self, path: &[u8]) -> bool {
        self.layer && components(path).next_back().is_some_and(|name| name.starts_with(WHITEOUT))
    }
}

/// Whether `pattern` matches `path`, or a directory above it.
#[allow(unsafe_code)]
fn matches(pattern: &CStr, path: &CStr) -> bool {
    const FNM_LEADING_DIR: i32 = 1 << 3;
    // SAFETY: both are strings that end with a zero.
    unsafe { libc::fnmatch(pattern.as_ptr(), path.as_ptr(), FNM_LEADING_DIR) == 0 }
}
