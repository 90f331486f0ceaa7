//! What the user has asked of an import.

use std::ffi::CString;
use std::fmt::Display;
use std::io::{self, Write};

use crate::error::Escaped;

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

impl Rules {
    /// As in tar, a pattern matches any run of names in the path, and so all that is below those.
    /// One that starts with `/` or `./` must match from the top.
    pub fn excludes(&self, path: &[u8]) -> bool {
        if self.exclude.is_empty() {
            return false;
        }
        let names = Vec::from_iter(components(path));
        self.exclude.iter().map(|pattern| pattern.as_bytes()).any(|pattern| {
            let anchored = pattern.starts_with(b"/") || pattern.starts_with(b"./");
            let parts = Vec::from_iter(components(pattern));
            match &parts[..] {
                [only] if !anchored => names.iter().any(|name| matches(only, name)),
                _ => {
                    let starts = 0..if anchored { 1 } else { names.len() };
                    starts
                        .into_iter()
                        .any(|at| matches(&parts.join(&b'/'), &names[at..].join(&b'/')))
                }
            }
        })
    }
}

/// Whether `pattern` matches `path`, or a directory above it.
#[allow(unsafe_code)]
fn matches(pattern: &[u8], path: &[u8]) -> bool {
    const FNM_LEADING_DIR: i32 = 1 << 3;
    let (Ok(pattern), Ok(path)) = (CString::new(pattern), CString::new(path)) else { return false };
    // SAFETY: both are strings that end with a zero.
    unsafe { libc::fnmatch(pattern.as_ptr(), path.as_ptr(), FNM_LEADING_DIR) == 0 }
}
