//! Making a filesystem hold a tree, depth first and in the order of its names.
//!
//! A file gets its name only when it is whole, and replaces the old one in that step.

use anyhow::{Context, Result};
use nix::errno::Errno;

use super::Tree;
use super::node::{Fate, Node};
use super::tree::NodeId;
use crate::error::{Error, Escaped};
use crate::fs::{Change, Fs, New, SetXattr};
use crate::layout::{Ino, Time};

/// One step of a walk over what a tree changes.
pub(super) enum Visit<'a> {
    /// A name that is new, or leads to another node. `first` is false for further links to a node.
    Name { dir: NodeId, name: &'a [u8], id: NodeId, first: bool },
    /// A directory, after all that is in it.
    Done(NodeId),
}

impl Tree<'_> {
    /// The node that `name` in `dir` leads to in the image.
    pub(super) fn stored(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        self.nodes[dir].listed.as_ref()?.get(name).copied()
    }

    /// The file of the image that `name` in `dir` leads to, if another file has that name now.
    pub(super) fn replaced(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        let (old, &new) = (self.stored(dir, name)?, self.nodes[dir].children.get(name)?);
        (!self.nodes[old].is_dir() && !self.nodes[new].is_dir()).then_some(old)
    }

    /// Visits each name that must be removed from the image, with its directory and its node.
    pub(super) fn each_doomed(
        &self,
        mut visit: impl FnMut(Ino, &[u8], &Node) -> Result<()>,
    ) -> Result<()> {
        self.walk(|step| {
            if let Visit::Done(dir) = step
                && let Node { stored: Some(ino), listed: Some(listed), children, .. } =
                    &self.nodes[dir]
            {
                for (name, old) in listed.iter() {
                    if children.get(name) != Some(old) && self.replaced(dir, name).is_none() {
                        visit(*ino, name, &self.nodes[*old])?;
                    }
                }
            }
            Ok(None)
        })
    }

    /// The files of the image that gain a name. They must outlast the loss of their others.
    pub(super) fn relinked(&self) -> impl Iterator<Item = Ino> {
        self.nodes
            .iter()
            .filter(|node| node.touched && !node.is_dir())
            .filter_map(|node| node.stored)
    }

    /// Walks what the tree changes. An error gets the path in front, as does a warning that `visit`
    /// returns.
    pub(super) fn walk<'a>(
        &'a self,
        mut visit: impl FnMut(Visit<'a>) -> Result<Option<String>>,
    ) -> Result<()> {
        let mut seen = Vec::from_iter(self.nodes.iter().map(|node| node.stored.is_some()));
        let mut stack = vec![(0, &b"."[..], self.nodes[0].children.iter())];
        while let Some(&mut (dir, _, ref mut children)) = stack.last_mut() {
            let (step, name) = match children.next() {
                Some((name, &id)) => {
                    let node = &self.nodes[id];
                    let descends = node.is_dir() && node.touched;
                    stack.extend(descends.then(|| (id, &name[..], node.children.iter())));
                    if self.stored(dir, name) == Some(id) {
                        continue;
                    }
                    let first = !std::mem::replace(&mut seen[id], true);
                    (Visit::Name { dir, name, id, first }, (!descends).then_some(&name[..]))
                }
                None => (Visit::Done(dir), stack.pop().map(|(_, name, _)| name)),
            };
            let path =
                || Vec::from_iter(stack.iter().map(|(_, name, _)| *name).chain(name)).join(&b'/');
            if let Some(warning) = visit(step).with_context(|| Escaped(&path()).to_string())? {
                self.warn(&path(), warning);
            }
        }
        Ok(())
    }

    /// Makes `fs` hold the tree, telling `progress` of the bytes written. With an `epoch`, no time is
    /// later than that, and access times, which reading a source changes, equal modification times.
    pub fn fill(&self, fs: &Fs, epoch: Option<Time>, progress: &dyn Fn(u64)) -> Result<()> {
        let mut inos = Vec::from_iter(self.nodes.iter().map(|node| node.stored));
        inos[0] = Some(Ino::ROOT);
        self.relinked().for_each(|ino| fs.hold(ino));
        self.each_doomed(|dir, name, _| Ok(fs.remove_tree(dir, name)?))?;

        let mut window = Vec::new();
        self.walk(|visit| match visit {
            Visit::Done(id) => {
                self.finish(fs, &self.nodes[id], inos[id].context("no inode")?, epoch)
            }
            Visit::Name { dir, name, id, first } => {
                let (node, dir) = (&self.nodes[id], inos[dir].context("no inode")?);
                if node.is_dir() {
                    inos[id] = Some(self.create(fs, node, dir, Some(name))?);
                    return Ok(None);
                }
                let mut warning = None;
                if first {
                    let ino = self.create(fs, node, dir, None)?;
                    let fate = node.read_data(&mut window, |offset, bytes| {
                        progress(bytes.len() as u64);
                        Ok(fs.write_all(ino, offset, bytes)?)
                    })?;
                    self.finish(fs, node, ino, epoch)?;
                    inos[id] = Some(ino).filter(|_| fate != Fate::Gone);
                    warning = (fate == Fate::Changed)
                        .then(|| "it changed while it was being read".into());
                }
                let Some(ino) = inos[id] else {
                    return Ok(Some("left out: it has vanished".into()));
                };
                fs.link_over(ino, dir, name)?;
                // Both `create` and the link hold it. Now its name keeps it, until that is replaced.
                fs.forget(ino, 1 + u64::from(first))?;
                Ok(warning)
            }
        })
    }

    fn owner(&self, node: &Node) -> (u32, u32) {
        self.rules.owner.unwrap_or((node.uid, node.gid))
    }

    /// Makes an inode, and holds it.
    fn create(&self, fs: &Fs, node: &Node, dir: Ino, name: Option<&[u8]>) -> Result<Ino> {
        let ((uid, gid), rdev) = (self.owner(node), node.rdev().unwrap_or(0));
        let new =
            New { mode: node.mode, umask: 0, uid, gid, rdev, target: node.target(), bare: true };
        Ok(fs.create(dir, name, &new)?.ino)
    }

    /// Sets what adding content would have changed, or been changed by.
    fn finish(
        &self,
        fs: &Fs,
        node: &Node,
        ino: Ino,
        epoch: Option<Time>,
    ) -> Result<Option<String>> {
        if node.stored.is_some() && node.mtime.is_none() {
            return Ok(None);
        }
        let ((uid, gid), mtime) = (self.owner(node), node.mtime.into_iter().chain(epoch).min());
        let (uid, gid, permissions) = (Some(uid), Some(gid), Some(node.mode));
        let atime = node.atime.filter(|_| epoch.is_none()).or(mtime);
        let size = (node.size > fs.stat(ino)?.size).then_some(node.size);
        fs.setattr(ino, &Change { permissions, uid, gid, size, atime, mtime, clear: 0 })?;
        for name in fs.xattrs(ino)?.keys().filter(|_| self.rules.layer) {
            fs.setxattr(ino, name, None, SetXattr::Any)?;
        }
        let mut lost = Vec::new();
        // Last, since an ACL has the last word on the mode.
        for (name, value) in &node.xattrs {
            match fs.setxattr(ino, name, Some(value), SetXattr::Any) {
                Err(Error::Refused(Errno::ENOSPC)) if node.stored.is_some() => {
                    lost.push(Escaped(name).to_string())
                }
                result => result.with_context(|| format!("attribute {}", Escaped(name)))?,
            }
        }
        Ok((!lost.is_empty())
            .then(|| format!("no room beside its old attributes for {}", lost.join(", "))))
    }
}
