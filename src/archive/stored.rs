//! Another image as a source. Its files keep their holes exactly, and their blocks of zeros too.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Tree;
use super::node::{Content, Node, Piece};
use super::tree::NodeId;
use super::walk::data_ranges;
use crate::error::Escaped;
use crate::fs::{DirEntry, Fs, Inode};
use crate::layout::{FileType, Ino};

/// A directory of the source whose entries are being read.
struct Level {
    ino: Ino,
    id: NodeId,
    /// The length of its path.
    path_len: usize,
    unread: std::vec::IntoIter<DirEntry>,
}

/// Makes `tree`, which must be empty, hold all that is in `fs`.
pub fn read_image(tree: &mut Tree<'_>, fs: &Arc<Fs>) -> Result<()> {
    let root = tree.add(describe(fs, &fs.stat(Ino::ROOT)?)?, b".")?;
    tree.place(0, b"", root)?;
    let mut reader = Reader { fs, linked: HashMap::new(), path: b".".to_vec() };
    let mut stack = vec![reader.enter(Ino::ROOT, 0)?];
    while let Some(dir) = stack.last_mut() {
        let Some(entry) = dir.unread.next() else {
            stack.pop();
            continue;
        };
        reader.path.truncate(dir.path_len);
        reader.path.push(b'/');
        reader.path.extend(&entry.name);
        if !tree.rules.excludes(&reader.path) {
            let below = reader.add(tree, dir, &entry);
            stack.extend(below.with_context(|| Escaped(&reader.path).to_string())?);
        }
    }
    Ok(())
}

struct Reader<'a> {
    fs: &'a Arc<Fs>,
    /// The node of each file that has several names, once the first has been met.
    linked: HashMap<Ino, NodeId>,
    /// The path of what is being read.
    path: Vec<u8>,
}

impl Reader<'_> {
    fn enter(&self, ino: Ino, id: NodeId) -> Result<Level> {
        Ok(Level { ino, id, path_len: self.path.len(), unread: self.fs.list(ino)?.into_iter() })
    }

    /// Adds one entry of `dir` to the tree. If it is a directory, returns its level.
    fn add(&mut self, tree: &mut Tree<'_>, dir: &Level, entry: &DirEntry) -> Result<Option<Level>> {
        let ip = self.fs.follow(dir.ino, entry.target)?;
        let id = match self.linked.get(&ip.ino) {
            Some(&id) => id,
            None => tree.add(describe(self.fs, &ip)?, &self.path)?,
        };
        tree.put(dir.id, &entry.name, id)?;
        if ip.is_dir() {
            return self.enter(ip.ino, id).map(Some);
        }
        if ip.links > 1 {
            self.linked.insert(ip.ino, id);
        }
        Ok(None)
    }
}

fn describe(fs: &Arc<Fs>, ip: &Inode) -> Result<Node> {
    let mut node = Node {
        mode: ip.mode,
        uid: ip.uid,
        gid: ip.gid,
        mtime: Some(ip.mtime),
        atime: Some(ip.atime),
        major: libc::major(ip.rdev.into()),
        minor: libc::minor(ip.rdev.into()),
        xattrs: fs.xattrs(ip.ino)?,
        ..Node::default()
    };
    match ip.file_type() {
        FileType::File => {
            node.size = ip.size;
            for bytes in data_ranges(fs, ip.ino)? {
                node.pieces.push(Piece { from: bytes.start, bytes });
            }
            node.content = Content::Stored(fs.clone(), ip.ino);
        }
        FileType::Symlink => node.content = Content::Bytes(fs.readlink(ip.ino)?),
        _ => {}
    }
    Ok(node)
}
