//! A directory of the host as a source.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::{Content, Node, Piece, Tree, device_number};
use crate::error::Escaped;
use crate::layout::Time;

pub fn read(root: &Path, skip: &Path) -> Result<Tree> {
    let identity = |meta: &Metadata| (meta.dev(), meta.ino());
    let (root, skip) = (root.canonicalize()?, skip.metadata().ok().as_ref().map(identity));
    let mut tree = Tree { nodes: vec![describe(&root, &root.metadata()?)?] };
    let (mut pending, mut linked) = (vec![(0, root)], HashMap::new());
    while let Some((dir, dir_path)) = pending.pop() {
        let unreadable = || Escaped::path(&dir_path).to_string();
        for entry in fs::read_dir(&dir_path).with_context(unreadable)? {
            let entry = entry.with_context(unreadable)?;
            let path = entry.path();
            let at_path = || Escaped::path(&path).to_string();
            let meta = entry.metadata().with_context(at_path)?;
            if Some(identity(&meta)) == skip {
                continue;
            }
            let id = match linked.get(&identity(&meta)) {
                Some(&id) => id,
                None => tree.add(describe(&path, &meta).with_context(at_path)?),
            };
            tree.nodes[dir].children.insert(entry.file_name().into_vec(), id);
            if meta.is_dir() {
                pending.push((id, path));
            } else if meta.nlink() > 1 {
                linked.insert(identity(&meta), id);
            }
        }
    }
    Ok(tree)
}

fn describe(path: &Path, meta: &Metadata) -> Result<Node> {
    let mut node = Node {
        mode: meta.mode(),
        uid: meta.uid(),
        gid: meta.gid(),
        mtime: Some(Time::new(meta.mtime(), meta.mtime_nsec() as u32)),
        atime: Some(Time::new(meta.atime(), meta.atime_nsec() as u32)),
        rdev: device_number(libc::major(meta.rdev()), libc::minor(meta.rdev()))?,
        ..Node::default()
    };
    let names = match xattr::list(path) {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
        names => names?.collect(),
    };
    for name in names {
        node.xattrs.extend(xattr::get(path, &name)?.map(|value| (name.into_vec(), value)));
    }
    if meta.is_symlink() {
        node.content = Content::Bytes(fs::read_link(path)?.into_os_string().into_vec());
    } else if meta.is_file() {
        (node.size, node.content) = (meta.len(), Content::Host(path.into()));
        node.pieces = pieces(path, meta)?;
    }
    Ok(node)
}

fn pieces(path: &Path, meta: &Metadata) -> io::Result<Vec<Piece>> {
    let size = meta.len();
    if meta.blocks() * 512 >= size {
        return Ok(vec![Piece { bytes: 0..size, from: 0 }]);
    }
    let (file, mut pieces, mut at) = (File::open(path)?, Vec::new(), 0);
    while at < size {
        let from = match lseek(&file, at as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => break,
            from => from? as u64,
        };
        at = (lseek(&file, from as i64, Whence::SeekHole)? as u64).max(from + 1);
        pieces.push(Piece { bytes: from.min(size)..at.min(size), from });
    }
    Ok(pieces)
}
