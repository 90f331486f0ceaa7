//! A V6 disk as a source.

use anyhow::Result;

use super::Tree;
use super::node::{Content, Node, NodeId, Piece};
use crate::volume::v6::{Disk, File, Listing};

pub fn read(tree: &mut Tree<'_>, top: NodeId, disk: Disk) -> Result<()> {
    let Listing { files, names } = disk.list(|path| tree.rules.excludes(path))?;
    let root = tree.add(node(&files[0]), b".")?;
    tree.place(top, b"", root)?;
    // The node of each file, or nothing if it is left out.
    let mut ids = vec![None; files.len()];
    ids[0] = Some(top);
    for name in names {
        let Some(dir) = ids[name.dir] else { continue };
        let id = match ids[name.file] {
            Some(id) => id,
            None => tree.add(node(&files[name.file]), &name.path)?,
        };
        // A directory may be merged with one that is there already.
        let named = tree.try_to(&name.path, |tree| tree.put(dir, &name.name, id).map(Some))?;
        ids[name.file] = named.or(ids[name.file]);
    }
    Ok(())
}

fn node(file: &File) -> Node {
    let mut pieces = Vec::new();
    let mut content = Vec::new();
    for (offset, bytes) in &file.blocks {
        pieces.push(Piece {
            bytes: *offset..offset + bytes.len() as u64,
            from: content.len() as u64,
        });
        content.extend(bytes);
    }
    Node {
        mode: file.file_type.mode(file.permissions),
        uid: file.uid,
        gid: file.gid,
        mtime: Some(file.mtime),
        atime: Some(file.atime),
        major: file.device[0].into(),
        minor: file.device[1].into(),
        size: file.size,
        pieces,
        content: Content::Bytes(content),
        ..Node::default()
    }
}
