//! Making a filesystem hold a tree, depth first and in the order of its names.
//!
//! A file gets its name only when it is whole, and replaces the old one in that step.

use std::collections::{HashMap, btree_map};

use anyhow::{Context, Result};
use nix::errno::Errno;

use super::Tree;
use super::node::{Fate, Node};
use super::tree::NodeId;
use crate::error::{Error, Escaped};
use crate::fs::{Change, Fs, New, SetXattr};
use crate::layout::{Ino, Time};

const VANISHED: &str = "left out: it has vanished";

/// One step of a walk over what a tree changes.
pub(super) enum Visit<'a> {
    /// A name that is new, or leads to another node. `first` is false for further links to a node.
    Name { dir: NodeId, name: &'a [u8], id: NodeId, first: bool },
    /// A directory, after all that is in it.
    Done(NodeId),
}

/// What to tell the user about a file, if anything.
type Warning = Option<String>;

/// A directory that a walk is inside of.
struct Level<'a> {
    dir: NodeId,
    name: &'a [u8],
    unvisited: btree_map::Iter<'a, Vec<u8>, NodeId>,
}

impl Tree<'_> {
    /// The node that `name` in `dir` leads to in the image.
    pub(super) fn old_child(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        self.nodes[dir].listed.as_ref()?.get(name).copied()
    }

    /// The file of the image that `name` in `dir` leads to, if another file has that name now.
    pub(super) fn replaced(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        let old = self.old_child(dir, name)?;
        let new = *self.nodes[dir].children.get(name)?;
        if self.nodes[old].is_dir() || self.nodes[new].is_dir() { None } else { Some(old) }
    }

    /// Visits each name that must be removed from the image, with its directory and its node.
    pub(super) fn each_removal(
        &self,
        mut visit: impl FnMut(Ino, &[u8], &Node) -> Result<()>,
    ) -> Result<()> {
        self.walk_changes(|step| {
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

    /// The files of the image that gain a name. They must not be freed if their old names go first.
    pub(super) fn relinked(&self) -> impl Iterator<Item = Ino> {
        self.nodes
            .iter()
            .filter(|node| node.touched && !node.is_dir())
            .filter_map(|node| node.stored)
    }

    /// Walks what the tree changes. The path is put in front of an error or a warning from `visit`.
    pub(super) fn walk_changes<'a>(
        &'a self,
        mut visit: impl FnMut(Visit<'a>) -> Result<Warning>,
    ) -> Result<()> {
        let mut visit_at = |step, stack: &[Level<'a>], last: Option<&'a [u8]>| -> Result<()> {
            let path =
                || Vec::from_iter(stack.iter().map(|level| level.name).chain(last)).join(&b'/');
            if let Some(warning) = visit(step).with_context(|| Escaped(&path()).to_string())? {
                self.warn(&path(), warning);
            }
            Ok(())
        };
        let mut seen = Vec::from_iter(self.nodes.iter().map(|node| node.stored.is_some()));
        let mut stack =
            vec![Level { dir: 0, name: b".", unvisited: self.nodes[0].children.iter() }];
        while let Some(level) = stack.last_mut() {
            let dir = level.dir;
            let Some((name, &id)) = level.unvisited.next() else {
                visit_at(Visit::Done(dir), &stack, None)?;
                stack.pop();
                continue;
            };
            if self.old_child(dir, name) != Some(id) {
                let first = !seen[id];
                seen[id] = true;
                visit_at(Visit::Name { dir, name, id, first }, &stack, Some(name))?;
            }
            let node = &self.nodes[id];
            if node.is_dir() && node.touched {
                stack.push(Level { dir: id, name, unvisited: node.children.iter() });
            }
        }
        Ok(())
    }

    /// Makes `fs` hold the tree, telling `progress` of the bytes written. With an `epoch`, no time is
    /// later than that, and access times, which reading a source changes, equal modification times.
    pub fn fill(&self, fs: &Fs, epoch: Option<Time>, progress: &dyn Fn(u64)) -> Result<()> {
        for ino in self.relinked() {
            fs.hold(ino);
        }
        self.each_removal(|dir, name, _| Ok(fs.remove_tree(dir, name)?))?;

        let mut inos = Vec::from_iter(self.nodes.iter().map(|node| node.stored));
        inos[0] = Some(Ino::ROOT);
        let mut filler = Filler {
            tree: self,
            fs,
            epoch,
            progress,
            inos,
            nameless: HashMap::new(),
            window: Vec::new(),
        };
        self.walk_changes(|step| filler.apply(step))
    }
}

struct Filler<'a> {
    tree: &'a Tree<'a>,
    fs: &'a Fs,
    epoch: Option<Time>,
    progress: &'a dyn Fn(u64),
    /// The inode of each node. `None` until it is made, and for a file that has vanished.
    inos: Vec<Option<Ino>>,
    /// The twins that have been made, and whose names the walk has yet to reach.
    nameless: HashMap<NodeId, (Ino, Fate)>,
    window: Vec<u8>,
}

impl Filler<'_> {
    fn apply(&mut self, step: Visit<'_>) -> Result<Warning> {
        let nodes = &self.tree.nodes;
        match step {
            Visit::Name { dir, name, id, first } => {
                let dir = self.ino(dir)?;
                if nodes[id].is_dir() {
                    self.inos[id] = Some(self.create(&nodes[id], dir, Some(name))?);
                    Ok(None)
                } else if first {
                    self.add_file(dir, name, id)
                } else {
                    self.add_link(dir, name, id)
                }
            }
            Visit::Done(id) => self.set_attributes(&nodes[id], self.ino(id)?),
        }
    }

    fn ino(&self, id: NodeId) -> Result<Ino> {
        self.inos[id].context("no inode")
    }

    /// Makes a file that is not a directory, with its content and without a name.
    fn make_file(&mut self, dir: Ino, id: NodeId) -> Result<(Ino, Fate)> {
        let node = &self.tree.nodes[id];
        let ino = self.create(node, dir, None)?;
        let fate = node.read_data(&mut self.window, |offset, bytes| {
            (self.progress)(bytes.len() as u64);
            Ok(self.fs.write_all(ino, offset, bytes)?)
        })?;
        self.set_attributes(node, ino)?;
        Ok((ino, fate))
    }

    /// Makes a file and its twins, and gives the file its first name. A twin has been made already.
    fn add_file(&mut self, dir: Ino, name: &[u8], id: NodeId) -> Result<Warning> {
        let (ino, fate) = match self.nameless.remove(&id) {
            Some(made) => made,
            None => self.make_file(dir, id)?,
        };
        for &twin in self.tree.twins.get(&id).into_iter().flatten() {
            let made = self.make_file(dir, twin)?;
            self.nameless.insert(twin, made);
        }
        if fate == Fate::Gone {
            return Ok(Some(VANISHED.into()));
        }
        self.inos[id] = Some(ino);
        self.fs.link_over(ino, dir, name)?;
        // `create` and `link_over` have each taken a hold. From now on its name keeps the file.
        self.fs.forget(ino, 2)?;
        if fate == Fate::Changed {
            return Ok(Some("it changed while it was being read".into()));
        }
        Ok(None)
    }

    /// Gives one more name to a file that is in the image.
    fn add_link(&self, dir: Ino, name: &[u8], id: NodeId) -> Result<Warning> {
        let Some(ino) = self.inos[id] else { return Ok(Some(VANISHED.into())) };
        self.fs.link_over(ino, dir, name)?;
        // End the hold that `link_over` has taken.
        self.fs.forget(ino, 1)?;
        Ok(None)
    }

    fn owner(&self, node: &Node) -> (u32, u32) {
        self.tree.rules.owner.unwrap_or((node.uid, node.gid))
    }

    /// Makes an inode, and holds it.
    fn create(&self, node: &Node, dir: Ino, name: Option<&[u8]>) -> Result<Ino> {
        let (uid, gid) = self.owner(node);
        let rdev = node.rdev().unwrap_or(0);
        let new =
            New { mode: node.mode, umask: 0, uid, gid, rdev, target: node.target(), bare: true };
        Ok(self.fs.create(dir, name, &new)?.ino)
    }

    /// Sets the owner, mode, size, times and extended attributes. This comes after the content,
    /// because adding content would change some of them, and be affected by others.
    fn set_attributes(&self, node: &Node, ino: Ino) -> Result<Warning> {
        if node.stored.is_some() && node.mtime.is_none() {
            // The source does not describe this old directory, so it keeps its attributes.
            return Ok(None);
        }
        let (uid, gid) = self.owner(node);
        let (atime, mtime) = match self.epoch {
            Some(epoch) => {
                let time = node.mtime.unwrap_or(epoch).min(epoch);
                (Some(time), Some(time))
            }
            None => (node.atime.or(node.mtime), node.mtime),
        };
        let ends_in_hole = node.size > self.fs.stat(ino)?.size;
        let change = Change {
            permissions: Some(node.mode),
            uid: Some(uid),
            gid: Some(gid),
            size: ends_in_hole.then_some(node.size),
            atime,
            mtime,
            clear: 0,
        };
        self.fs.setattr(ino, &change)?;
        // These come last, because an ACL overrides the mode.
        self.set_xattrs(node, ino)
    }

    /// A layer replaces the attributes that the inode has. Any other source adds to them.
    fn set_xattrs(&self, node: &Node, ino: Ino) -> Result<Warning> {
        let old = self.fs.xattrs(ino)?;
        if self.tree.rules.layer {
            for name in old.keys() {
                self.fs.setxattr(ino, name, None, SetXattr::Any)?;
            }
        }
        let mut lost = Vec::new();
        for (name, value) in &node.xattrs {
            match self.fs.setxattr(ino, name, Some(value), SetXattr::Any) {
                Err(Error::Refused(Errno::ENOSPC)) if node.stored.is_some() => {
                    lost.push(Escaped(name).to_string())
                }
                result => result.with_context(|| format!("attribute {}", Escaped(name)))?,
            }
        }
        if lost.is_empty() {
            return Ok(None);
        }
        Ok(Some(format!("no room beside its old attributes for {}", lost.join(", "))))
    }
}
