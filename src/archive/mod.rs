//! Filling a new filesystem from a directory, a tar archive or a V6 disk.
//!
//! Each source is first read into a [`Tree`], which holds everything but the files' bytes. So the
//! size is known before the image is touched, and the image does not depend on the source's order.

mod fill;
mod host;
mod size;
pub mod tar;
mod v6;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use flate2::read::MultiGzDecoder;

use crate::device::{Image, Memory};
use crate::fs::{self, Fs, Options};
use crate::layout::xattr::Xattrs;
use crate::layout::{FileType, Time};
pub use v6::is_v6;

/// An index into `Tree::nodes`. The root is 0.
type NodeId = usize;

/// A file, a directory or any other inode to be.
#[derive(Default)]
struct Node {
    mode: u32,
    uid: u32,
    gid: u32,
    /// `None` for a directory that the source only implies.
    mtime: Option<Time>,
    atime: Option<Time>,
    rdev: u32,
    size: u64,
    xattrs: Xattrs,
    /// The parts of a file that are not holes, in order.
    pieces: Vec<Piece>,
    content: Content,
    children: BTreeMap<Vec<u8>, NodeId>,
}

struct Piece {
    /// Where it belongs in the file.
    bytes: Range<u64>,
    /// Where it starts in the content.
    from: u64,
}

#[derive(Default)]
enum Content {
    #[default]
    None,
    Host(PathBuf),
    Archive(Arc<File>),
    /// A file's bytes, or a symlink's target.
    Bytes(Vec<u8>),
}

pub struct Tree {
    nodes: Vec<Node>,
}

impl Node {
    fn implied_directory() -> Self {
        let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        Self { mode: FileType::Directory.mode(0o755), uid, gid, ..Self::default() }
    }

    fn is_dir(&self) -> bool {
        FileType::from_mode(self.mode) == Some(FileType::Directory)
    }

    fn target(&self) -> &[u8] {
        match (&self.content, FileType::from_mode(self.mode)) {
            (Content::Bytes(target), Some(FileType::Symlink)) => target,
            _ => &[],
        }
    }
}

/// A device number as inodes keep it.
fn device_number(major: u32, minor: u32) -> Result<u32> {
    u32::try_from(libc::makedev(major, minor)).context("the device number is too large")
}

impl Tree {
    /// An empty root directory that belongs to the caller.
    pub fn empty() -> Self {
        Self { nodes: vec![Node::implied_directory()] }
    }

    /// Reads the source at `path`, or standard input for `-`. The file `skip` is left out of a
    /// directory: it is the image itself.
    pub fn read(path: &Path, skip: &Path) -> Result<Self> {
        if path.is_dir() && path != "-" {
            return host::read(path, skip);
        }
        let mut file = if path == "-" { spool(io::stdin())? } else { File::open(path)? };
        if !(file.metadata()?.is_file() || file.metadata()?.file_type().is_block_device()) {
            file = spool(file)?;
        }
        let mut magic = [0; 3];
        if file.read_exact_at(&mut magic, 0).is_ok() && magic == [0x1f, 0x8b, 8] {
            file.rewind()?;
            file = spool(MultiGzDecoder::new(file)).context("cannot decompress")?;
        }
        if tar::is_tar(&file) {
            return tar::read(file);
        }
        let disk = Image::from_file(file)?;
        ensure!(is_v6(&disk), "not a directory, a tar archive (plain or gzipped) or a V6 disk");
        v6::read(disk)
    }

    fn add(&mut self, node: Node) -> NodeId {
        self.nodes.push(node);
        self.nodes.len() - 1
    }
}

/// Copies a stream to a temporary file, since a tree is not filled in the order that it is read.
fn spool(stream: impl Read) -> Result<File> {
    let mut file = tempfile::tempfile().context("cannot make a temporary file; set TMPDIR")?;
    io::copy(&mut io::BufReader::with_capacity(1 << 20, stream), &mut file)?;
    Ok(file)
}

/// Shows a V6 disk as a read-only filesystem, by importing it into memory.
pub fn open_v6(disk: Image, options: Options) -> Result<Fs> {
    let tree = v6::read(disk)?;
    let sb = tree.needs(false)?.plan(None, None)?;
    let memory = Arc::new(Memory::new(sb.bytes()));
    let new = fs::format(memory.clone(), sb, Options { read_only: false, ..options.clone() })?;
    tree.fill(&new, None, &|_| ())?;
    new.close()?;
    Ok(Fs::open(memory, Options { read_only: true, ..options })?)
}
