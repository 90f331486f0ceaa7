//! What the user has asked of an import.

use std::cell::Cell;
use std::ffi::{CStr, CString};

use anyhow::{Result, bail};

use super::report::{self, Report};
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

#[derive(Default)]
pub struct Rules {
    /// The owner and the group of every file.
    pub owner: Option<(u32, u32)>,
    pub exclude: Vec<Pattern>,
    pub one_file_system: bool,
    /// Whether a directory's symlinks stand for what they lead to.
    pub dereference: bool,
    /// Whether the source is a container's layer, in which whiteout files delete.
    pub layer: bool,
    /// Whether it is no failure if something is left out.
    pub allow_incomplete: bool,
    pub report: Report,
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
    /// Whether the file at `path` is left out, without a word.
    pub fn excludes(&self, path: &[u8]) -> bool {
        if self.layer && is_reserved(path) {
            return true;
        }
        if self.exclude.is_empty() || components(path).next().is_none() {
            return false;
        }
        let dotted = [b"./", &normalise(path)[..], b"\0"].concat();
        let mut is_excluded = false;
        for pattern in &self.exclude {
            let keeps_dot = match pattern.leading_stars {
                0 => false,
                1 => path.starts_with(b"./"),
                _ => true,
            };
            if pattern.matches(if keeps_dot { &dotted } else { &dotted[2..] }) {
                pattern.has_matched.set(true);
                is_excluded = true;
            }
        }
        is_excluded
    }

    /// Whether so much has been left out that `conclude` will fail.
    pub fn has_failed(&self) -> bool {
        !self.allow_incomplete && self.report.losses().is_some()
    }

    /// Ends the warnings, and fails if something has been left out. `outcome` is what that has led to.
    pub fn conclude(&self, outcome: &str) -> Result<()> {
        self.report.sum_up();
        for Pattern { text, .. } in self.exclude.iter().filter(|pattern| !pattern.has_matched.get())
        {
            report::print(format_args!(
                "--exclude {} matches nothing; paths start within the source",
                Escaped(text)
            ));
        }
        match self.report.losses().filter(|_| !self.allow_incomplete) {
            Some(losses) => bail!("{outcome} ({losses}); --allow-incomplete accepts that"),
            None => Ok(()),
        }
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
}

/// Whether a layer can have no file at `path`: it is one of AUFS's own, or lies below a whiteout.
fn is_reserved(path: &[u8]) -> bool {
    let mut names = components(path);
    let Some(last) = names.next_back() else { return false };
    (last.starts_with(AUFS_PRIVATE) && last != OPAQUE)
        || names.any(|name| name.starts_with(WHITEOUT))
}

/// A pattern of `--exclude`. As in tar, it may match from any name in a path, and its wildcards match
/// slashes. One that starts with `/` or `./` must match from the top.
pub struct Pattern {
    text: Vec<u8>,
    glob: CString,
    only_from_top: bool,
    /// How many stars its first name is made of. One may stand for the dot of `./name`, and two for the top
    /// in any source.
    leading_stars: usize,
    has_matched: Cell<bool>,
}

impl Pattern {
    /// `None` if `text` has a zero byte, and so matches no path.
    pub fn new(text: &[u8]) -> Option<Self> {
        let stars = text.iter().take_while(|&&byte| byte == b'*').count();
        Some(Self {
            text: text.into(),
            glob: CString::new(normalise(text)).ok()?,
            // A leading star skips names by itself, so one try is enough for it too.
            only_from_top: matches!(text, [b'/' | b'*', ..] | [b'.', b'/', ..]),
            leading_stars: if text.get(stars) == Some(&b'/') { stars } else { 0 },
            has_matched: Cell::new(false),
        })
    }

    /// Tries it from each name in `path` at which it may start. `path` ends with a zero.
    fn matches(&self, mut path: &[u8]) -> bool {
        while let Ok(rest) = CStr::from_bytes_until_nul(path) {
            if !rest.is_empty() && fnmatch(&self.glob, rest) {
                return true;
            }
            if self.only_from_top {
                break;
            }
            let Some(slash) = path.iter().position(|&byte| byte == b'/') else { break };
            path = &path[slash + 1..];
        }
        false
    }
}

/// Whether `pattern` matches `path`, or a directory above it. A wildcard stands for a character of UTF-8,
/// whatever the user's locale.
#[allow(unsafe_code)]
fn fnmatch(pattern: &CStr, path: &CStr) -> bool {
    const FNM_LEADING_DIR: i32 = 1 << 3;
    thread_local! {
        // SAFETY: the name ends with a zero. If there is no such locale the result is null, which `uselocale` ignores.
        static UTF_8: libc::locale_t = unsafe { libc::newlocale(libc::LC_CTYPE_MASK, c"C.UTF-8".as_ptr(), std::ptr::null_mut()) };
    }
    // SAFETY: both are strings that end with a zero, and neither locale is ever freed.
    unsafe {
        let before = libc::uselocale(UTF_8.with(|locale| *locale));
        let matches = libc::fnmatch(pattern.as_ptr(), path.as_ptr(), FNM_LEADING_DIR) == 0;
        libc::uselocale(before);
        matches
    }
}
