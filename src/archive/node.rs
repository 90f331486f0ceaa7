//! One file of a source: what an image can keep of it, and reading its bytes.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::Result;
use nix::errno::Errno;

use super::host::HostFile;
use super::tree::{NodeId, skip};
use crate::error::{Escaped, ensure};
use crate::fs;
use crate::layout::xattr::{self, Xattrs};
use crate::layout::{BLOCK, BLOCK64, BODY, FileType, Ino, MAX_FILE_SIZE, MAX_TARGET, Time};

/// Files are read in aligned windows of this many bytes.
const WINDOW: u64 = 1 << 20;

pub type Children = BTreeMap<Vec<u8>, NodeId>;

/// A file, a directory or any other inode.
#[derive(Default)]
pub struct Node {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// `None` unless the source describes the node. It may only imply a directory.
    pub mtime: Option<Time>,
    pub atime: Option<Time>,
    /// A device's major and minor number.
    pub device: (u32, u32),
    pub size: u64,
    pub xattrs: Xattrs,
    /// The parts of a file that are not holes, in order.
    pub pieces: Vec<Piece>,
    pub content: Content,
    pub parent: NodeId,
    pub children: Children,
    /// For a node that is in the image already, its inode, and its children if they have been listed.
    pub stored: Option<Ino>,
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
    Archive(Arc<File>),
    /// A file's bytes, or a symlink's target.
    Bytes(Vec<u8>),
}

/// What became of a file of the host between being listed and being read.
#[derive(PartialEq)]
pub enum Fate {
    Same,
    Changed,
    Gone,
}

impl Node {
    /// One that belongs to the caller, and of which nothing more is known.
    pub fn implied(file_type: FileType, permissions: u32) -> Self {
        let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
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

    /// The device number as inodes keep it, if they can.
    pub fn rdev(&self) -> Option<u32> {
        libc::makedev(self.device.0, self.device.1).try_into().ok()
    }

    /// Drops the attributes that an image cannot keep, or skips the node if it cannot keep that.
    pub fn fit(&mut self, warn: &dyn Fn(&dyn Display)) -> Result<()> {
        if self.size > MAX_FILE_SIZE {
            return skip(format!("a file can have at most {MAX_FILE_SIZE} bytes"));
        } else if self.is(FileType::Symlink) && !(1..=MAX_TARGET).contains(&self.target().len()) {
            return skip(format!("a symlink's target must have 1 to {MAX_TARGET} bytes"));
        } else if self.rdev().is_none() {
            return skip("its device number is too large");
        }
        let lose = |name: &[u8], why: &dyn Display| {
            warn(&format_args!("attribute {} left out: {why}", Escaped(name)))
        };
        let (mode, is_plain) = (self.mode, self.is_dir() || self.is(FileType::File));
        self.xattrs.retain(|name, value| {
            let allowed = ensure(is_plain || !name.starts_with(b"user."), Errno::EPERM);
            allowed
                .and(fs::check_xattr(name, value, mode))
                .inspect_err(|why| lose(name, why))
                .is_ok()
        });
        if !self.xattrs.is_empty() && xattr::encode(&self.xattrs).is_none() {
            // Those that bear on rights come first, and then the small ones.
            let mut all = Vec::from_iter(std::mem::take(&mut self.xattrs));
            all.sort_by_key(|(name, value)| (name.starts_with(b"user."), name.len() + value.len()));
            let mut room = BODY;
            for (name, value) in all {
                match room.checked_sub(4 + name.len() + value.len()) {
                    Some(left) => (room, _) = (left, self.xattrs.insert(name, value)),
                    None => lose(&name, &format_args!("a file's attributes share {BODY} bytes")),
                }
            }
        }
        Ok(())
    }

    /// Gives `each` the runs of blocks that are not all zeros. So equal content makes equal files,
    /// whichever of its zeros the source kept as holes.
    pub fn read_data(
        &self,
        window: &mut Vec<u8>,
        each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<Fate> {
        match &self.content {
            Content::Host(file) => file.read(|read| self.read_windows(window, read, each)),
            Content::Archive(file) => self
                .read_windows(window, &|to, from| Ok(file.read_exact_at(to, from)?), each)
                .map(|()| Fate::Same),
            Content::Bytes(bytes) => {
                let read = |to: &mut [u8], from| {
                    to.copy_from_slice(&bytes[from as usize..][..to.len()]);
                    Ok(())
                };
                self.read_windows(window, &read, each).map(|()| Fate::Same)
            }
            Content::None => Ok(Fate::Same),
        }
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
            while let Some(piece) = pieces.peek().filter(|piece| piece.bytes.start < limit) {
                let part = piece.bytes.start.max(start)..piece.bytes.end.min(limit);
                window.resize((part.end - start) as usize, 0);
                let from = piece.from + part.start - piece.bytes.start;
                read(&mut window[(part.start - start) as usize..], from)?;
                if pieces.next_if(|piece| piece.bytes.end <= limit).is_none() {
                    break;
                }
            }
            // To the end of the block, so that where the source's pieces end leaves no trace.
            window.resize(
                (window.len().next_multiple_of(BLOCK) as u64).min(self.size - start) as usize,
                0,
            );
            nonzero_runs(window)
                .try_for_each(|run| each(start + run.start as u64, &window[run]))?;
            done = limit;
        }
        Ok(())
    }
}

/// Fills a slice of zeros from an offset of some content.
pub type ReadAt<'a> = dyn Fn(&mut [u8], u64) -> Result<()> + 'a;

pub fn nonzero_runs(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let is_zero = |block: &[u8]| *block == [0; BLOCK][..block.len()];
    let mut at = 0;
    std::iter::from_fn(move || {
        let start = at + bytes[at..].chunks(BLOCK).position(|block| !is_zero(block))? * BLOCK;
        at = bytes[start..]
            .chunks(BLOCK)
            .position(is_zero)
            .map_or(bytes.len(), |blocks| start + blocks * BLOCK);
        Some(start..at)
    })
}
