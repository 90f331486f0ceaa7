//! What the user has asked of an import.

use std::ffi::{CStr, CString};
use std::fmt::Display;
use std::io::{self, Write};

use crate::error::Escaped;

const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..wh..opq";
/// AUFS keeps files of its own in a layer, under names that start like this.
const AUFS_PRIVATE: &[u8] = b".wh..wh.";

/// What a whiteout file deletes from its directory.
#[derive(Clone, Copy)]
pub enum Whiteout<'a> {
    Name(&'a [u8]),
    Everything,
}

pub struct Rules {
    /// The owner and the group of every file.
    pub owner: Option<(u32, u32)>,
    pub exclude: Vec<CString>,
    pub one_file_system: bool,
    /// Whether the source is a container's layer, in which whiteout files delete.
    pub layer: bool,
    /// Is called with the path of a file that cannot be kept as it is, and what becomes of it.
    pub warn: fn(&[u8], &dyn Display),
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            owner: None,
            exclude: Vec::new(),
            one_file_system: false,
            layer: false,
            warn: print_warning,
        }
    }
}

fn print_warning(path: &[u8], what: &dyn Display) {
    // There is nowhere left to complain to if this fails.
    _ = writeln!(io::stderr(), "warning: {}: {what}", Escaped(path));
}

/// The names in a path, without empty ones and `.`.
pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// A path with nothing but its names, and one slash between them.
pub fn normalise(path: &[u8]) -> Vec<u8> {
    Vec::from_iter(components(path)).join(&b'/')
}

impl Rules {
    /// As in tar, a pattern may match from any name in the path, and its wildcards match slashes.
    /// One that starts with `/` or `./` must match from the top.
    pub fn excludes(&self, path: &[u8]) -> bool {
        let is_aufs = |name: &[u8]| name.starts_with(AUFS_PRIVATE) && name != OPAQUE;
        if self.layer && components(path).any(is_aufs) {
            return true;
        }
        if self.exclude.is_empty() {
            return false;
        }
        let dotted = [b"./", &normalise(path)[..], b"\0"].concat();
        let undotted = &dotted[2..];
        self.exclude.iter().any(|pattern| {
            let pattern = pattern.as_bytes();
            // The star of `*/name` may stand for the dot of `./name`.
            let keeps_dot = path.starts_with(b"./") && pattern.starts_with(b"*/");
            matches_from_any_name(pattern, if keeps_dot { &dotted } else { undotted })
        })
    }

    /// What a file called `name` deletes, if it is a whiteout.
    pub fn whiteout<'a>(&self, name: &'a [u8]) -> Option<Whiteout<'a>> {
        if !self.layer {
            return None;
        }
        if name == OPAQUE {
            return Some(Whiteout::Everything);
        }
        name.strip_prefix(WHITEOUT).map(Whiteout::Name)
    }

    pub fn is_whiteout(&self, path: &[u8]) -> bool {
        components(path).next_back().is_some_and(|name| self.whiteout(name).is_some())
    }
}

/// Tries `pattern` from each name in `path` at which it may start. `path` ends with a zero.
fn matches_from_any_name(pattern: &[u8], mut path: &[u8]) -> bool {
    let Ok(glob) = CString::new(normalise(pattern)) else { return false };
    // A leading star skips names by itself, so one try is enough for it too.
    let only_from_top = matches!(pattern, [b'/' | b'*', ..] | [b'.', b'/', ..]);
    while let Ok(rest) = CStr::from_bytes_until_nul(path) {
        if !rest.is_empty() && matches(&glob, rest) {
            return true;
        }
        if only_from_top {
            break;
        }
        let Some(slash) = path.iter().position(|&byte| byte == b'/') else { break };
        path = &path[slash + 1..];
    }
    false
}

/// Whether `pattern` matches `path`, or a directory above it.
#[allow(unsafe_code)]
fn matches(pattern: &CStr, path: &CStr) -> bool {
    const FNM_LEADING_DIR: i32 = 1 << 3;
    // SAFETY: both are strings that end with a zero.
    unsafe { libc::fnmatch(pattern.as_ptr(), path.as_ptr(), FNM_LEADING_DIR) == 0 }
}
