//! A directory or a file of the host as a source. It may change while it is read.

use std::collections::HashMap;
use std::ffi::{CString, OsStr};
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::node::{Content, Fate, Node, Piece, ReadAt};
use super::stream::Stream;
use super::tar::Input;
use super::tree::{NodeId, Tree, skip};
use crate::error::Escaped;
use crate::layout::xattr::Xattrs;
use crate::layout::{FileType, Time};

/// A path this long has room for one more name.
const MAX_PATH: usize = libc::PATH_MAX as usize - 300;

/// A path of any length. Where it would get too long, it goes on from an open directory.
#[derive(Clone)]
struct Place {
    path: PathBuf,
    _anchor: Option<Arc<File>>,
}

impl Place {
    fn join(&self, name: &OsStr) -> Self {
        Self { path: self.path.join(name), _anchor: self._anchor.clone() }
    }

    /// The same directory, by a path that has room for its entries.
    fn shortened(self) -> io::Result<Self> {
        if self.path.as_os_str().len() < MAX_PATH {
            return Ok(self);
        }
        let dir = File::open(&self.path)?;
        Ok(Self {
            path: format!("/proc/self/fd/{}", dir.as_raw_fd()).into(),
            _anchor: Some(dir.into()),
        })
    }

    /// Whatever has taken a file's place must neither lead elsewhere nor block.
    fn open(&self) -> io::Result<File> {
        File::options()
            .read(true)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(&self.path)
    }
}

/// A regular file, and what it was like when it was listed.
pub struct HostFile {
    place: Place,
    version: [i64; 4],
}

fn version(meta: &Metadata) -> [i64; 4] {
    [meta.ino() as i64, meta.len() as i64, meta.mtime(), meta.mtime_nsec()]
}

fn has_vanished(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        || [libc::ELOOP, libc::ENXIO, libc::ESTALE].map(Some).contains(&error.raw_os_error())
}

impl HostFile {
    /// Gives `work` a way to read the file. What it has lost of its end reads as zeros.
    pub fn read(&self, work: impl FnOnce(&ReadAt<'_>) -> Result<()>) -> Result<Fate> {
        if self.version[1] == 0 {
            let now = self.place.path.symlink_metadata().map(|meta| version(&meta));
            return Ok(now.map_or(Fate::Gone, |now| {
                if now == self.version { Fate::Same } else { Fate::Changed }
            }));
        }
        let file = match self.place.open() {
            Err(error) if has_vanished(&error) => return Ok(Fate::Gone),
            Ok(file) if !file.metadata()?.is_file() => return Ok(Fate::Gone),
            file => file?,
        };
        let short = std::cell::Cell::new(false);
        work(&|to, from| match file.read_exact_at(to, from) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                short.set(true);
                Ok(())
            }
            result => Ok(result?),
        })?;
        Ok(if version(&file.metadata()?) == self.version && !short.get() {
            Fate::Same
        } else {
            Fate::Changed
        })
    }
}

/// Turns the error for a file that has vanished into a warning.
fn unless_vanished<T>(result: io::Result<T>) -> Result<T> {
    result.or_else(
        |error| if has_vanished(&error) { skip("it has vanished") } else { Err(error.into()) },
    )
}

pub fn read(tree: &mut Tree<'_>, top: NodeId, root: &Path, image: &Path) -> Result<()> {
    let identity = |meta: &Metadata| (meta.dev(), meta.ino());
    let root = Place { path: root.canonicalize()?, _anchor: None };
    let (meta, image) = (root.path.metadata()?, image.metadata().ok().as_ref().map(identity));
    let (device, id) = (meta.dev(), tree.add(describe(&root, &meta)?, b".")?);
    tree.place(top, b"", id)?;
    let (mut pending, mut linked) = (vec![(top, root, b".".to_vec())], HashMap::new());
    while let Some((dir, place, dir_path)) = pending.pop() {
        let list = |_: &mut Tree<'_>| {
            let place = unless_vanished(place.shortened())?;
            let names =
                unless_vanished(fs::read_dir(&place.path))?.map(|entry| Ok(entry?.file_name()));
            Ok(Some((names.collect::<io::Result<Vec<_>>>()?, place)))
        };
        let Some((names, dir_place)) = tree.try_to(&dir_path, list)? else { continue };
        for name in names {
            let (place, path) =
                (dir_place.join(&name), [&dir_path[..], b"/", name.as_bytes()].concat());
            if tree.rules.excludes(&path) {
                continue;
            }
            let subdirectory = tree.try_to(&path, |tree| {
                let meta = unless_vanished(place.path.symlink_metadata())?;
                if Some(identity(&meta)) == image {
                    return Ok(None);
                }
                let id = match linked.get(&identity(&meta)) {
                    Some(&id) => id,
                    None => tree.add(unless_vanished(describe(&place, &meta))?, &path)?,
                };
                if !meta.is_dir() && meta.nlink() > 1 {
                    linked.insert(identity(&meta), id);
                }
                let enters = meta.is_dir() && (meta.dev() == device || !tree.rules.one_file_system);
                Ok(tree.put(dir, name.as_bytes(), id)?.filter(|_| enters))
            })?;
            pending.extend(subdirectory.map(|id| (id, place, path)));
        }
    }
    Ok(())
}

/// Adds the one file at `source`, or standard input for `-`, to `tree` as `name` in `dir`.
pub fn read_file(tree: &mut Tree<'_>, source: &Path, dir: &[u8], name: &[u8]) -> Result<()> {
    let mut node = if source != "-" && source.metadata()?.is_file() {
        let place = Place { path: source.canonicalize()?, _anchor: None };
        describe(&place, &place.path.metadata()?)?
    } else {
        Node::implied(FileType::File, 0o644)
    };
    // Pipes, and the files in /proc, show their size only by being read.
    if node.size == 0 {
        let stream =
            if source == "-" { Stream::new(io::stdin()) } else { Stream::new(File::open(source)?) };
        let mut input = Input::new(stream, None)?;
        let kept = input.keep_rest()?;
        (node.size, node.content) = (kept.end - kept.start, Content::Archive(input.store()));
        node.pieces = vec![Piece { bytes: 0..node.size, from: kept.start }];
    }
    let (dir, id) = (tree.make_directories(dir)?, tree.add(node, name)?);
    tree.put(dir, name, id).map(drop).with_context(|| Escaped(name).to_string())
}

fn describe(place: &Place, meta: &Metadata) -> io::Result<Node> {
    let mut node = Node {
        mode: meta.mode(),
        uid: meta.uid(),
        gid: meta.gid(),
        mtime: Some(Time::new(meta.mtime(), meta.mtime_nsec() as u32)),
        atime: Some(Time::new(meta.atime(), meta.atime_nsec() as u32)),
        device: (libc::major(meta.rdev()), libc::minor(meta.rdev())),
        xattrs: xattrs(&place.path)?,
        ..Node::default()
    };
    if meta.is_symlink() {
        node.content = Content::Bytes(fs::read_link(&place.path)?.into_os_string().into_vec());
    } else if meta.is_file() {
        node.content = Content::Host(HostFile { place: place.clone(), version: version(meta) });
        (node.size, node.pieces) = (meta.len(), pieces(place, meta)?);
    }
    Ok(node)
}

/// These go through the C library, and not straight to the kernel, so that fakeroot can answer.
#[allow(unsafe_code)]
fn xattrs(path: &Path) -> io::Result<Xattrs> {
    /// No list or value is longer in Linux.
    const MOST: usize = 64 << 10;
    let fetch = |call: &dyn Fn(*mut u8, usize) -> isize| {
        let mut bytes = Vec::with_capacity(MOST);
        match Errno::result(call(bytes.as_mut_ptr(), MOST)) {
            Err(Errno::EOPNOTSUPP | Errno::ENODATA) => return Ok(None),
            // SAFETY: the call has written that many bytes.
            len => unsafe { bytes.set_len(len? as usize) },
        }
        bytes.shrink_to_fit();
        Ok::<_, io::Error>(Some(bytes))
    };
    let (path, mut all) = (CString::new(path.as_os_str().as_bytes())?, Xattrs::new());
    // SAFETY: the path ends with a zero, and `to` has room for `len` bytes.
    let names = fetch(&|to, len| unsafe { libc::llistxattr(path.as_ptr(), to.cast(), len) })?;
    for name in names.unwrap_or_default().split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let key = CString::new(name)?;
        // SAFETY: as above, and the name ends with a zero too.
        let value = fetch(&|to, len| unsafe {
            libc::lgetxattr(path.as_ptr(), key.as_ptr(), to.cast(), len)
        })?;
        all.extend(value.map(|value| (name.into(), value)));
    }
    Ok(all)
}

fn pieces(place: &Place, meta: &Metadata) -> io::Result<Vec<Piece>> {
    let size = meta.len();
    if size == 0 {
        return Ok(Vec::new());
    }
    // Opening it now finds a file that we may not read, before the image is touched.
    let (file, mut pieces, mut at) = (place.open()?, Vec::new(), 0);
    if meta.blocks() * 512 >= size {
        return Ok(vec![Piece { bytes: 0..size, from: 0 }]);
    }
    while at < size {
        let seek = |from: u64, whence| lseek(&file, from as i64, whence).map(|at| at as u64);
        let found =
            seek(at, Whence::SeekData).and_then(|from| Ok((from, seek(from, Whence::SeekHole)?)));
        let (from, hole) = match found {
            Err(Errno::ENXIO) => break,
            found => found?,
        };
        at = hole.max(from + 1);
        pieces.push(Piece { bytes: from.min(size)..at.min(size), from });
    }
    Ok(pieces)
}
