//! What can go wrong in a filesystem, and how names are printed.

use std::fmt;
use std::io;
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use crate::cache::{self, BlockNo};
use crate::layout::{BLOCK64, Ino};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The request was wrong or cannot be met. Nothing is amiss with the filesystem.
    #[error("{}", .0.desc())]
    Refused(Errno),
    #[error(transparent)]
    Io(#[from] cache::Error),
    #[error("block {block} is damaged: {what}; run sixfs fsck")]
    Damaged { block: BlockNo, what: String },
    #[error("{0}")]
    Mismatch(Mismatch),
    /// The image as a whole cannot be used, or cannot be made.
    #[error("{0}")]
    Unusable(String),
    #[error("cannot make the cache: {0}")]
    NoCache(Arc<io::Error>),
    /// The journal has stopped, for the reason inside.
    #[error("the filesystem turned read-only after an error: {0}")]
    Stopped(Arc<Error>),
}

/// File content that cannot be verified.
#[derive(Clone, Debug)]
pub struct Mismatch {
    pub ino: Ino,
    pub path: Option<Box<[u8]>>,
    /// Where the block starts in its file.
    pub offset: u64,
    pub cause: Cause,
}

/// What is wrong with a part of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Content(BlockNo),
    LostChecksum,
    LostAddress,
    DamagedInode,
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "inode {}", self.ino)?;
        if let Some(path) = &self.path {
            write!(f, " ({})", Escaped(path))?;
        }
        let offset = self.offset;
        match self.cause {
            Cause::Content(block) => {
                write!(f, " is damaged at offset {offset}: block {block} fails its checksum")
            }
            Cause::LostChecksum => write!(f, " has lost its checksum at offset {offset}"),
            Cause::LostAddress => write!(f, " may have lost its data at offset {offset}"),
            Cause::DamagedInode => write!(f, " was in a damaged block, and cannot be verified"),
        }
    }
}

impl Error {
    pub fn damaged(block: BlockNo, what: impl fmt::Display) -> Self {
        Self::Damaged { block, what: what.to_string() }
    }

    pub fn mismatch(ino: Ino, lbn: u32, cause: Cause) -> Self {
        Self::Mismatch(Mismatch { ino, path: None, offset: u64::from(lbn) * BLOCK64, cause })
    }

    /// Which block is damaged and how, if that is the error. An unreadable block is damaged too.
    pub fn damage(&self) -> Option<String> {
        match self {
            Self::Damaged { block, what } => Some(format!("block {block}: {what}")),
            Self::Mismatch(mismatch) => Some(mismatch.to_string()),
            Self::Io(error) => error
                .unreadable_block()
                .map(|block| format!("block {block}: cannot be read: {}", error.io_error())),
            _ => None,
        }
    }

    /// Whether the image's host has refused room.
    pub fn is_full_host(&self) -> bool {
        matches!(self, Self::Io(_)) && self.errno() == Errno::ENOSPC
    }

    /// What a system call answers.
    pub fn errno(&self) -> Errno {
        match self {
            Self::Refused(errno) => *errno,
            Self::Io(error) => match error.io_error().kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Errno::ENOSPC,
                _ => Errno::EIO,
            },
            Self::Damaged { .. } => Errno::EUCLEAN,
            Self::Mismatch(_) | Self::Unusable(_) | Self::NoCache(_) => Errno::EIO,
            Self::Stopped(cause) if cause.errno() == Errno::ENOSPC => Errno::ENOSPC,
            Self::Stopped(_) => Errno::EIO,
        }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno)
    }
}

impl From<Error> for io::Error {
    /// Keeps the message and the kind. An `io::Error` cannot have an errno besides.
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::NoCache(cause) => cause.kind(),
            Error::Damaged { .. } | Error::Unusable(_) => io::ErrorKind::InvalidData,
            _ => Self::from(error.errno()).kind(),
        };
        Self::new(kind, error)
    }
}

/// A value, or what damage kept it from being had.
pub type Sifted<T> = std::result::Result<T, String>;

/// Separates damage, which a caller may be able to work around, from all other errors.
pub fn sift<T>(result: Result<T>) -> Result<Sifted<T>> {
    match result {
        Ok(value) => Ok(Ok(value)),
        Err(error) => match error.damage() {
            Some(fault) => Ok(Err(fault)),
            None => Err(error),
        },
    }
}

/// Refuses a request with `errno` unless `allowed`.
pub fn ensure(allowed: bool, errno: Errno) -> Result<()> {
    if allowed { Ok(()) } else { Err(errno.into()) }
}

/// Prints a name on one line, with control characters and bytes that are not UTF-8 escaped.
pub struct Escaped<'a>(pub &'a [u8]);

impl Escaped<'_> {
    /// A path of the host, or a URL without its secrets.
    pub fn path(path: &Path) -> impl fmt::Display + use<> {
        Escaped(&without_secrets(path)).to_string()
    }
}

/// If `path` is a URL, its scheme with the slashes, and the rest. Programs that take it for a path leave one slash.
pub fn split_url(path: &Path) -> Option<(&[u8], &[u8])> {
    let bytes = path.as_os_str().as_encoded_bytes().trim_ascii_start();
    let scheme =
        bytes.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'+').count();
    match bytes.split_at(scheme) {
        ([_, ..], [b':', b'/', b'/', ..]) => Some(bytes.split_at(scheme + 3)),
        (b"http" | b"https", [b':', b'/', ..]) => Some(bytes.split_at(scheme + 2)),
        _ => None,
    }
}

/// Takes the user, the password, the query and the fragment from a URL. Any other path stays as it is.
pub fn without_secrets(path: &Path) -> Vec<u8> {
    let Some((scheme, rest)) = split_url(path) else {
        return path.as_os_str().as_encoded_bytes().into();
    };
    let rest = rest.split(|byte| b"?#".contains(byte)).next().unwrap_or_default();
    let host = rest.split(|&byte| byte == b'/').next().unwrap_or_default();
    let start = host.iter().rposition(|&byte| byte == b'@').map_or(0, |at| at + 1);
    // A password with a slash in it passes for a port.
    let mut name = &host[start..];
    if let [b'[', address @ ..] = name {
        name = address.splitn(2, |&byte| byte == b']').last().unwrap_or_default();
    }
    let port = name.splitn(2, |&byte| byte == b':').nth(1);
    let is_sound =
        port.is_none_or(|digits| !digits.is_empty() && digits.iter().all(u8::is_ascii_digit));
    [scheme, if is_sound { &rest[start..] } else { b"..." }].concat()
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                if c.is_control() || c == '\\' {
                    write!(f, "{}", c.to_string().as_bytes().escape_ascii())?;
                } else {
                    write!(f, "{c}")?;
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

#[test]
fn names_print_on_one_line_without_terminal_controls() {
    let name = b"caf\xc3\xa9 \n\x1b[2J\\\xff";
    assert_eq!(Escaped(name).to_string(), r"café \n\x1b[2J\\\xff");
}

#[test]
fn a_url_prints_without_its_secrets() {
    let shown = |path| Escaped::path(Path::new(path)).to_string();
    assert_eq!(shown("https://me:p@ss@host:8/a@b?sig=x/y#digest=0"), "https://host:8/a@b");
    assert_eq!(
        [shown("http://me:a/b@host/p"), shown(" http:/[::1]:8/p?a")],
        ["http://...", "http:/[::1]:8/p"]
    );
    assert_eq!(shown("./what://me@a?#"), "./what://me@a?#");
}
