//! Another image as a source.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::Tree;
use super::node::{Content, Node, NodeId, Piece};
use crate::fs::{Fs, Inode, Reached, Walk};
use crate::layout::{FileType, Ino};

/// Adds all that is in `fs` to `tree`, below `top`.
pub fn read(tree: &mut Tree<'_>, top: NodeId, fs: &Arc<Fs>) -> Result<()> {
    ensure!(!tree.rules.layer, "it is an image, and not a layer");
    let root = tree.add(describe(fs, &fs.stat(Ino::ROOT)?)?, b".")?;
    tree.place(top, b"", root)?;
    let walk = Walk::new(fs, b".".to_vec());
    let mut reader = Reader { fs, walk, nodes: HashMap::from([(Ino::ROOT, top)]) };
    reader.walk.enter(Ino::ROOT)?;
    while let Some(reached) = reader.walk.next() {
        let path = reader.walk.path().to_vec();
        if !tree.rules.excludes(&path) {
            tree.try_to(&path, |tree| reader.add(tree, reached).map(Some))?;
        }
    }
    Ok(())
}

struct Reader<'a> {
    fs: &'a Arc<Fs>,
    walk: Walk<'a>,
    /// The node of each directory, and of each file that has several names.
    nodes: HashMap<Ino, NodeId>,
}

impl Reader<'_> {
    fn add(&mut self, tree: &mut Tree<'_>, reached: Reached) -> Result<()> {
        let ip = reached.inode?;
        let id = match self.nodes.get(&ip.ino) {
            Some(&id) if !ip.is_dir() => id,
            _ => tree.add(describe(self.fs, &ip)?, self.walk.path())?,
        };
        // A directory may be merged with one that is there already.
        let id = tree.put(self.nodes[&reached.dir], &reached.name, id)?;
        if ip.is_dir() {
            self.walk.enter(ip.ino)?;
        }
        if ip.is_dir() || ip.links > 1 {
            self.nodes.insert(ip.ino, id);
        }
        Ok(())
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
            for bytes in fs.data_ranges(ip.ino)? {
                node.pieces.push(Piece { from: bytes.start, bytes });
            }
            node.content = Content::Stored(fs.clone(), ip.ino);
        }
        FileType::Symlink => node.content = Content::Bytes(fs.readlink(ip.ino)?),
        _ => {}
    }
    Ok(node)
}
