//! One file of a source: what an image can keep of it, and reading its bytes.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::host_file::{Fate, HostFile, ReadAt};
use super::is_zeros;
use super::report::Concern;
use super::spool::Spool;
use crate::error::Escaped;
use crate::fs::{self, Fs};
use crate::layout::xattr::{self, Xattrs};
use crate::layout::{BLOCK, BLOCK64, BODY, FileType, Ino, MAX_FILE_SIZE, MAX_TARGET, Time};

/// Files are read in aligned windows of this many bytes.
const WINDOW: u64 = 1 << 20;

/// A file that holds the data of an archive.
pub type Store = Arc<dyn FileExt + Send + Sync>;
pub type Children = BTreeMap<Vec<u8>, NodeId>;
/// Reports a warning about one file.
pub type Warn<'a> = &'a dyn Fn(Concern, &dyn Display);

/// An index into `Tree::nodes`. The root is 0.
pub type NodeId = usize;

/// The error for a file that cannot be kept, though the rest can.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Skip(String);

pub fn skip<T>(why: impl Into<String>) -> Result<T> {
    Err(Skip(why.into()).into())
}

/// A file, a directory or any other inode.
#[derive(Default)]
pub struct Node {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// `None` unless the source describes the node. A directory may be only implied by a path.
    pub mtime: Option<Time>,
    pub atime: Option<Time>,
    /// A device's major and minor number.
    pub major: u32,
    pub minor: u32,
    pub size: u64,
    pub xattrs: Xattrs,
    /// Whether the source has an ACL, or an entry of one, that is not among `xattrs`.
    pub has_lost_acl: bool,
    /// The parts of a file that are not holes, in order.
    pub pieces: Vec<Piece>,
    pub content: Content,
    pub parent: NodeId,
    pub children: Children,
    /// Its inode, if it is in the image already.
    pub stored: Option<Ino>,
    /// Whether its inode keeps the attributes that it has. Of those above, only the type is known then.
    pub keeps_attributes: bool,
    /// The children that a stored directory has in the image, once they have been listed.
    pub listed: Option<Box<Children>>,
    /// Whether the source names it, or something below it.
    pub touched: bool,
}

pub struct Piece {
    /// Where it belongs in the file.
    pub bytes: Range<u64>,
    /// Where it starts in the content.
    pub from: u64,
}

#[derive(Default)]
pub enum Content {
    #[default]
    None,
    Host(HostFile),
    Archive(Store),
    Spooled(Arc<Spool>),
    /// A file of another image.
    Stored(Arc<Fs>, Ino),
    /// A file's bytes, or a symlink's target.
    Bytes(Vec<u8>),
}

impl Node {
    /// A node that belongs to the caller, and of which nothing more is known.
    pub fn implied(file_type: FileType, permissions: u32) -> Self {
        let uid = nix::unistd::geteuid().as_raw();
        let gid = nix::unistd::getegid().as_raw();
        Self { mode: file_type.mode(permissions), uid, gid, ..Self::default() }
    }

    pub fn is(&self, file_type: FileType) -> bool {
        FileType::from_mode(self.mode) == Some(file_type)
    }

    pub fn is_dir(&self) -> bool {
        self.is(FileType::Directory)
    }

    pub fn target(&self) -> &[u8] {
        match &self.content {
            Content::Bytes(target) if self.is(FileType::Symlink) => target,
            _ => &[],
        }
    }

    /// The device number in an inode's encoding, unless it is too large for that.
    pub fn rdev(&self) -> Option<u32> {
        libc::makedev(self.major, self.minor).try_into().ok()
    }

    /// Drops the attributes that an image cannot keep. Fails with a `Skip` if an image cannot keep
    /// the node at all.
    pub fn fit(&mut self, warn: Warn<'_>) -> Result<()> {
        if self.size > MAX_FILE_SIZE {
            return skip(format!("a file can have at most {MAX_FILE_SIZE} bytes"));
        }
        if self.is(FileType::Symlink) && !(1..=MAX_TARGET).contains(&self.target().len()) {
            return skip(format!("a symlink's target must have 1 to {MAX_TARGET} bytes"));
        }
        if self.rdev().is_none() {
            return skip("its device number is too large");
        }
        self.drop_refused_xattrs(warn);
        if !self.xattrs.is_empty() && xattr::encode(&self.xattrs).is_none() {
            self.drop_excess_xattrs(warn);
        }
        if self.has_lost_acl && !self.is(FileType::Symlink) {
            // What is left would grant too much to the group, and to those whom the ACL barred.
            self.xattrs.remove(fs::ACCESS_ACL);
            self.mode &= !0o077;
            warn(
                Concern::LostAcl,
                &"closed to all but its owner, since its ACL cannot be kept whole",
            );
        }
        Ok(())
    }

    /// Drops the attributes that `setxattr` would refuse, however much room there was.
    fn drop_refused_xattrs(&mut self, warn: Warn<'_>) {
        for (name, value) in std::mem::take(&mut self.xattrs) {
            if let Err(why) = fs::check_xattr(&name, Some(&value), self.mode) {
                self.has_lost_acl |=
                    fs::is_acl(&name) || (name == NFS4_ACL && names_anyone(&value));
                let why = io::Error::from(why.errno());
                let what = format_args!("attribute {} left out: {why}", Escaped(&name));
                warn(Concern::ForeignAttribute, &what);
            } else {
                self.xattrs.insert(name, value);
            }
        }
    }

    /// Keeps as many attributes as fit in one block. Those that bear on access rights come first,
    /// and then the small ones.
    fn drop_excess_xattrs(&mut self, warn: Warn<'_>) {
        let mut all = Vec::from_iter(std::mem::take(&mut self.xattrs));
        all.sort_by_key(|(name, value)| (name.starts_with(b"user."), name.len() + value.len()));
        let mut room = BODY;
        for (name, value) in all {
            let size = 4 + name.len() + value.len();
            if size <= room {
                room -= size;
                self.xattrs.insert(name, value);
            } else {
                self.has_lost_acl |= fs::is_acl(&name);
                let name = Escaped(&name);
                warn(
                    Concern::LostAttribute,
                    &format_args!(
                        "attribute {name} left out: a file's attributes share {BODY} bytes"
                    ),
                );
            }
        }
    }

    /// Calls `each` with the offset and bytes of each run of blocks that are not all zeros. So
    /// equal content makes equal files, whichever of its zeros the source kept as holes.
    pub fn read_data(
        &self,
        window: &mut Vec<u8>,
        each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<Fate> {
        match &self.content {
            Content::Host(file) => return file.read(|read| self.read_windows(window, read, each)),
            Content::Archive(file) => {
                let read = |to: &mut [u8], from| Ok(file.read_exact_at(to, from)?);
                self.read_windows(window, &read, each)?;
            }
            Content::Bytes(bytes) => {
                let read = |to: &mut [u8], from| {
                    to.copy_from_slice(&bytes[from as usize..][..to.len()]);
                    Ok(())
                };
                self.read_windows(window, &read, each)?;
            }
            Content::Stored(fs, ino) => {
                let read = |to: &mut [u8], from| {
                    fs.read(*ino, from, to).map(drop).context("in the source")
                };
                self.read_windows(window, &read, each)?;
            }
            Content::Spooled(spool) => {
                let read = |to: &mut [u8], from| Ok(spool.read_exact_at(to, from)?);
                self.read_windows(window, &read, each)?;
            }
            Content::None => {}
        }
        Ok(Fate::Same)
    }

    fn read_windows(
        &self,
        window: &mut Vec<u8>,
        read: &ReadAt<'_>,
        mut each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut pieces = self.pieces.iter().filter(|piece| !piece.bytes.is_empty()).peekable();
        let mut done = 0;
        while let Some(first) = pieces.peek() {
            let start = first.bytes.start.max(done) / BLOCK64 * BLOCK64;
            let limit = start / WINDOW * WINDOW + WINDOW;
            window.clear();
            while let Some(piece) = pieces.peek()
                && piece.bytes.start < limit
            {
                let part = piece.bytes.start.max(start)..piece.bytes.end.min(limit);
                window.resize((part.end - start) as usize, 0);
                let from = piece.from + part.start - piece.bytes.start;
                read(&mut window[(part.start - start) as usize..], from)?;
                if piece.bytes.end > limit {
                    // The rest of this piece belongs to the next window.
                    break;
                }
                pieces.next();
            }
            // Pad to the end of the block, so that the image does not depend on where pieces end.
            let padded = window.len().next_multiple_of(BLOCK) as u64;
            window.resize(padded.min(self.size - start) as usize, 0);
            for run in nonzero_runs(window) {
                each(start + run.start as u64, &window[run])?;
            }
            done = limit;
        }
        Ok(())
    }
}

/// Every file on NFSv4 has this attribute.
const NFS4_ACL: &[u8] = b"system.nfs4_acl";

/// Whether an NFSv4 ACL, which starts with its count of entries, has any beyond the mode's three classes.
fn names_anyone(acl: &[u8]) -> bool {
    let classes: [&[u8]; 3] = [b"OWNER@", b"GROUP@", b"EVERYONE@"];
    let count = |class: &&[u8]| acl.windows(class.len()).filter(|bytes| bytes == class).count();
    !acl.starts_with(&(classes.iter().map(count).sum::<usize>() as u32).to_be_bytes())
}

/// The runs of blocks in `bytes` that are not all zeros.
fn nonzero_runs(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let start = at + bytes[at..].chunks(BLOCK).position(|block| !is_zeros(block))? * BLOCK;
        at = match bytes[start..].chunks(BLOCK).position(is_zeros) {
            Some(blocks) => start + blocks * BLOCK,
            None => bytes.len(),
        };
        Some(start..at)
    })
}
