//! A directory of the host as a source. It may change while it is read.

use std::collections::HashMap;
use std::ffi::{CString, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::iter::successors;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::host_file::{HostFile, has_vanished, open};
use super::node::{Content, Node, NodeId, Piece, skip};
use super::place::Place;
use super::replacement::PREFIX;
use super::tree::Tree;
use crate::layout::Time;
use crate::layout::xattr::Xattrs;

/// What all the names of one file have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Identity {
    dev: u64,
    ino: u64,
}

impl Identity {
    fn of(meta: &Metadata) -> Self {
        Self { dev: meta.dev(), ino: meta.ino() }
    }
}

/// Turns the error for a file that has vanished into a warning.
fn unless_vanished<T>(result: io::Result<T>) -> Result<T> {
    match result {
        Err(error) if has_vanished(&error) => skip("it has vanished"),
        result => Ok(result?),
    }
}

/// Adds all that is in the directory `root` to `tree`, below `top`. The file `image` is left out,
/// and so is the unfinished output of `pack`.
pub fn read(tree: &mut Tree<'_>, top: NodeId, root: &Path, image: &Path) -> Result<()> {
    let root = Place::new(root)?;
    let meta = root.reach(Path::metadata)?;
    let image = image.metadata().ok().map(|meta| Identity::of(&meta));
    let dirs = HashMap::from([(top, Identity::of(&meta))]);
    let mut reader = Reader { root_dev: meta.dev(), image, linked: HashMap::new(), dirs };
    let id = tree.add(describe(&root, &meta)?, b".")?;
    tree.place(top, b"", id)?;
    let mut pending = vec![(top, root, b".".to_vec())];
    while let Some((dir, dir_place, dir_path)) = pending.pop() {
        let listing = tree.try_to(&dir_path, |_| list(dir_place).map(Some))?;
        let Some((dir_place, mut names)) = listing else { continue };
        // Whiteouts go first.
        names.sort_by_key(|name| tree.rules.whiteout(name.as_bytes()).is_none());
        for name in names {
            let place = dir_place.join(&name);
            let name = name.as_bytes();
            let path = [&dir_path[..], b"/", name].concat();
            if tree.rules.excludes(&path) {
                continue;
            }
            if let Some(whiteout) = tree.rules.whiteout(name) {
                tree.hide(dir, whiteout)?;
                continue;
            }
            let added = tree.try_to(&path, |tree| reader.add(tree, dir, name, place, &path))?;
            if let Some((subdirectory, place)) = added {
                pending.push((subdirectory, place, path));
            }
        }
    }
    Ok(())
}

/// Returns a path of `dir` that has room for its entries, and their names.
fn list(dir: Place) -> Result<(Place, Vec<OsString>)> {
    let dir = dir.shortened();
    let mut names = Vec::new();
    for entry in unless_vanished(dir.reach(Path::read_dir))? {
        names.push(entry?.file_name());
    }
    Ok((dir, names))
}

struct Reader {
    root_dev: u64,
    image: Option<Identity>,
    /// The nodes of the files that have several names.
    linked: HashMap<Identity, NodeId>,
    dirs: HashMap<NodeId, Identity>,
}

impl Reader {
    /// Adds the file at `place` as `name` in `dir`. Returns its node and its place if it is a directory
    /// whose content is to be read too. `path` is for warnings.
    fn add(
        &mut self,
        tree: &mut Tree<'_>,
        dir: NodeId,
        name: &[u8],
        mut place: Place,
        path: &[u8],
    ) -> Result<Option<(NodeId, Place)>> {
        let mut meta = unless_vanished(place.reach(Path::symlink_metadata))?;
        let dereferences = tree.rules.dereference;
        if dereferences && meta.is_symlink() {
            place = match place.reach(Place::new) {
                Err(error) if has_vanished(&error) => {
                    return skip("it is a symlink that leads nowhere");
                }
                target => target?,
            };
            meta = unless_vanished(place.reach(Path::symlink_metadata))?;
        }
        let identity = Identity::of(&meta);
        if dereferences && meta.is_dir() && self.is_within(tree, dir, identity) {
            return skip("it leads to a directory that it is in");
        }
        if Some(identity) == self.image || name.starts_with(PREFIX.as_bytes()) {
            return Ok(None);
        }
        let id = match self.linked.get(&identity) {
            Some(&id) => id,
            None => tree.add(unless_vanished(describe(&place, &meta))?, path)?,
        };
        if !meta.is_dir() && (meta.nlink() > 1 || dereferences) {
            self.linked.insert(identity, id);
        }
        let named = tree.put(dir, name, id)?;
        let is_out_of_bounds = tree.rules.one_file_system && meta.dev() != self.root_dev;
        if !meta.is_dir() || is_out_of_bounds {
            return Ok(None);
        }
        self.dirs.insert(named, identity);
        Ok(Some((named, place)))
    }

    /// Whether `dir` is the host's directory `above`, or lies below that in the tree.
    fn is_within(&self, tree: &Tree<'_>, dir: NodeId, above: Identity) -> bool {
        let mut ancestors =
            successors(Some(dir), |&dir| (dir != 0).then(|| tree.nodes[dir].parent));
        ancestors.any(|dir| self.dirs.get(&dir) == Some(&above))
    }
}

pub(super) fn describe(place: &Place, meta: &Metadata) -> io::Result<Node> {
    let mut node = Node {
        mode: meta.mode(),
        uid: meta.uid(),
        gid: meta.gid(),
        mtime: Some(Time::new(meta.mtime(), meta.mtime_nsec() as u32)),
        atime: Some(Time::new(meta.atime(), meta.atime_nsec() as u32)),
        major: libc::major(meta.rdev()),
        minor: libc::minor(meta.rdev()),
        xattrs: place.reach(xattrs)?,
        ..Node::default()
    };
    if meta.is_symlink() {
        node.content = Content::Bytes(place.reach(Path::read_link)?.into_os_string().into_vec());
    } else if meta.is_file() {
        node.content = Content::Host(HostFile::new(place, meta));
        node.size = meta.len();
        node.pieces = pieces(place, meta)?;
    }
    Ok(node)
}

/// Reads a file's extended attributes. The calls go through the C library, and not straight to the
/// kernel, so that fakeroot can answer them.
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
    let path = CString::new(path.as_os_str().as_bytes())?;
    let mut all = Xattrs::new();
    // SAFETY: the path ends with a zero, and `to` has room for `len` bytes.
    let names = fetch(&|to, len| unsafe { libc::llistxattr(path.as_ptr(), to.cast(), len) })?;
    for name in names.unwrap_or_default().split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let key = CString::new(name)?;
        // SAFETY: as above, and the name ends with a zero too.
        let value = fetch(&|to, len| unsafe {
            libc::lgetxattr(path.as_ptr(), key.as_ptr(), to.cast(), len)
        })?;
        if let Some(value) = value {
            all.insert(name.into(), value);
        }
    }
    Ok(all)
}

/// Finds the parts of a regular file that are not holes.
fn pieces(place: &Place, meta: &Metadata) -> io::Result<Vec<Piece>> {
    let size = meta.len();
    if size == 0 {
        return Ok(Vec::new());
    }
    // Opening it now finds a file that we may not read, before the image is touched.
    let file = open(place)?;
    if meta.blocks() * 512 >= size {
        return Ok(vec![Piece { bytes: 0..size, from: 0 }]);
    }
    let mut pieces = Vec::new();
    let mut at = 0;
    while at < size {
        let data = match next_data(&file, at) {
            Err(Errno::ENXIO) => break,
            found => found?,
        };
        at = data.end.max(data.start + 1);
        pieces.push(Piece { bytes: data.start.min(size)..at.min(size), from: data.start });
    }
    Ok(pieces)
}

/// The first run of data from `offset` on. Fails with `ENXIO` if there is none.
fn next_data(file: &File, offset: u64) -> nix::Result<Range<u64>> {
    let start = lseek(file, offset as i64, Whence::SeekData)?;
    let end = lseek(file, start, Whence::SeekHole)?;
    Ok(start as u64..end as u64)
}
