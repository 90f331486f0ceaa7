//! The tree that an image is to hold: what it has already, with a source laid over that.
//!
//! The rules are those of extracting an archive. A name replaces an earlier one, but a directory that
//! replaces another keeps its content. Symlinks on the way are followed, within the tree.

use std::collections::HashMap;
use std::fmt::Display;

use anyhow::{Result, ensure};

use super::Rules;
use super::node::{Node, NodeId, Skip, Warn, skip};
use super::report::Concern;
use super::rules::components;
use crate::error::Escaped;
use crate::fs::Fs;
use crate::fs::namei::{LastLink, Namespace, Resolved, resolve};
use crate::layout::dirent::MAX_NAME;
use crate::layout::{FileType, Ino};

/// How many more directories a source may imply than it has files. There is a limit because a path
/// can imply a directory with only two bytes.
const MAX_IMPLIED: usize = 250_000;

pub struct Tree<'a> {
    pub(super) nodes: Vec<Node>,
    pub(super) rules: &'a Rules,
    /// The image, if it exists already. Its directories are listed as they are needed.
    pub(super) base: Option<&'a Fs>,
    /// How many directories have been made only because a path leads through them.
    implied: usize,
    /// For some files, others that are to be written right after them. See `twins.rs`.
    pub(super) twins: HashMap<NodeId, Vec<NodeId>>,
}

impl<'a> Tree<'a> {
    /// The tree of `base`, or else an empty root directory that belongs to the caller.
    pub fn new(rules: &'a Rules, base: Option<&'a Fs>) -> Self {
        let mut root = Node::implied(FileType::Directory, 0o755);
        root.touched = true;
        if base.is_some() {
            root.stored = Some(Ino::ROOT);
            root.keeps_attributes = true;
        }
        Self { nodes: vec![root], rules, base, implied: 0, twins: HashMap::new() }
    }

    pub(super) fn warn(&self, concern: Concern, path: &[u8], what: impl Display) {
        self.rules.report.warn(concern, path, &what);
    }

    /// Runs `work` for the file at `path`. A `Skip` becomes a warning, and any error gets the path.
    pub(super) fn try_to<T>(
        &mut self,
        path: &[u8],
        work: impl FnOnce(&mut Self) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let error = match work(self) {
            Ok(done) => return Ok(done),
            Err(error) => error,
        };
        match error.downcast::<Skip>() {
            Ok(why) => {
                self.warn(Concern::LostFile, path, format_args!("left out: {why}"));
                Ok(None)
            }
            Err(error) => Err(error.context(Escaped(path).to_string())),
        }
    }

    /// Adds a node that has no name yet. `path` is for warnings.
    pub(super) fn add(&mut self, node: Node, path: &[u8]) -> Result<NodeId> {
        let report = &self.rules.report;
        self.add_with(node, &|concern, what| report.warn(concern, path, what))
    }

    /// Like `add`, but the warnings go to `warn`.
    pub(super) fn add_with(&mut self, mut node: Node, warn: Warn<'_>) -> Result<NodeId> {
        node.fit(warn)?;
        self.nodes.push(node);
        Ok(self.nodes.len() - 1)
    }

    /// Gives `dir` the children that it has in the image, unless that has been done.
    pub(super) fn list(&mut self, dir: NodeId) -> Result<()> {
        let Some(fs) = self.base else { return Ok(()) };
        let Some(ino) = self.nodes[dir].stored else { return Ok(()) };
        if self.nodes[dir].listed.is_some() || !self.nodes[dir].is_dir() {
            return Ok(());
        }
        for entry in fs.list(ino)? {
            let id = self.nodes.len();
            let mode = entry.target.file_type.mode(0);
            let stored = Some(entry.target.ino);
            self.nodes.push(Node {
                mode,
                stored,
                keeps_attributes: true,
                parent: dir,
                ..Node::default()
            });
            self.nodes[dir].children.insert(entry.name, id);
        }
        self.nodes[dir].listed = Some(self.nodes[dir].children.clone().into());
        Ok(())
    }

    fn child(&mut self, dir: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        self.list(dir)?;
        Ok(self.nodes[dir].children.get(name).copied())
    }

    /// The directory that `names` lead to from `dir`.
    fn descend<'n>(
        &mut self,
        dir: NodeId,
        names: impl Iterator<Item = &'n [u8]>,
        missing: Missing,
    ) -> Result<Option<NodeId>> {
        // The slash after the last name makes that one a directory too.
        let path = Vec::from_iter(names.flat_map(|name| [name, b"/"])).concat();
        match resolve(&mut Descent { tree: self, missing }, dir, &path, LastLink::Follow)? {
            Resolved::Found(dir) => Ok(Some(dir)),
            Resolved::Missing => Ok(None),
            Resolved::NotADirectory(name) => {
                skip(format!("\"{}\" is not a directory", Escaped(&name)))
            }
            Resolved::TooManySymlinks => skip("too many levels of symbolic links"),
        }
    }

    fn imply(&mut self, dir: NodeId, name: &[u8]) -> Result<NodeId> {
        self.implied += 1;
        ensure!(
            2 * self.implied <= MAX_IMPLIED + self.nodes.len(),
            "over {MAX_IMPLIED} directories are only implied"
        );
        let id = self.add(Node::implied(FileType::Directory, 0o755), name)?;
        self.enter(dir, name, id)
    }

    /// The directory at `path`, which is made if need be.
    pub fn make_directories(&mut self, path: &[u8]) -> Result<NodeId> {
        Ok(self.descend(0, components(path), Missing::Make)?.unwrap_or(0))
    }

    /// The node that a hard link to `path` below `top` leads to. A symlink at its end is not followed.
    /// A file that the image has already must lie below `top`, however the path leads there.
    pub(super) fn find_linked(&mut self, top: NodeId, path: &[u8]) -> Result<Option<NodeId>> {
        let mut names = components(path);
        let Some(last) = names.next_back() else { return Ok(None) };
        let dir = match self.descend(top, names, Missing::Stop) {
            Err(error) if error.is::<Skip>() => None,
            dir => dir?,
        };
        if let Some(dir) = dir
            && let Some(id) = self.child(dir, last)?
        {
            let may_link = self.nodes[id].stored.is_none() || self.is_within(dir, top);
            return Ok(may_link.then_some(id));
        }
        // A layer may link to a file whose old name it deletes.
        self.find_in_image(top, components(path))
    }

    /// Whether directory `dir` is `top`, or lies below it.
    fn is_within(&self, mut dir: NodeId, top: NodeId) -> bool {
        while dir != top && dir != 0 {
            dir = self.nodes[dir].parent;
        }
        dir == top
    }

    /// The node that `names` lead to from `top` in the image as it is. No symlink is followed.
    pub(super) fn find_in_image<'n>(
        &mut self,
        top: NodeId,
        names: impl Iterator<Item = &'n [u8]>,
    ) -> Result<Option<NodeId>> {
        let mut here = top;
        for name in names {
            self.list(here)?;
            let Some(next) = self.old_child(here, name) else { return Ok(None) };
            here = next;
        }
        Ok(Some(here))
    }

    /// The node that `name` in `dir` leads to in the image, once `dir` has been listed.
    pub(super) fn old_child(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        self.nodes[dir].listed.as_ref()?.get(name).copied()
    }

    /// Like `put`, for a `path` below `top`. The directories on the way are made if need be. A whiteout
    /// gets no name, and the result is then `None`.
    pub(super) fn place(&mut self, top: NodeId, path: &[u8], id: NodeId) -> Result<Option<NodeId>> {
        if components(path).any(|name| name == b"..") {
            return skip("its path leaves the archive");
        }
        let mut names = components(path);
        let last = match names.next_back() {
            Some(last) if self.rules.whiteout(last).is_some() => return Ok(None),
            Some(last) => last,
            None if self.nodes[id].is_dir() => return Ok(Some(self.redescribe(top, id))),
            None => return skip("only a directory can be the root"),
        };
        let Some(dir) = self.descend(top, names, Missing::Make)? else { return Ok(None) };
        if self.nodes[id].stored.is_some() && !self.is_within(dir, top) {
            return skip("it would give a file of the image a name outside PATH");
        }
        self.put(dir, last, id).map(Some)
    }

    /// Gives node `id` a name in `dir`. Returns the node that has that name now.
    pub(super) fn put(&mut self, dir: NodeId, name: &[u8], id: NodeId) -> Result<NodeId> {
        if let Some(old) = self.child(dir, name)?
            && self.nodes[old].is_dir()
        {
            if self.nodes[id].is_dir() {
                return Ok(self.redescribe(old, id));
            }
            self.list(old)?;
            if !self.nodes[old].children.is_empty() && !self.rules.layer {
                return skip("it would replace a directory that is not empty");
            }
        }
        self.enter(dir, name, id)
    }

    /// Makes `name` in `dir` lead to node `id`, whatever it has led to. Returns the node that it leads to.
    fn enter(&mut self, dir: NodeId, name: &[u8], mut id: NodeId) -> Result<NodeId> {
        if name.len() > MAX_NAME {
            return skip(format!("a name can have at most {MAX_NAME} bytes"));
        }
        if let Some(old) = self.old_child(dir, name)
            && self.nodes[old].is_dir()
        {
            // All that is in the image's directory goes. But a new directory takes over its inode, so
            // that a file which both have is replaced in one step.
            self.list(old)?;
            self.nodes[old].children.clear();
            if self.nodes[id].is_dir() {
                id = self.redescribe(old, id);
            }
        }
        self.nodes[id].parent = dir;
        self.nodes[id].touched = true;
        self.nodes[dir].children.insert(name.into(), id);
        Ok(id)
    }

    /// Gives directory `old` the attributes of `new`.
    fn redescribe(&mut self, old: NodeId, new: NodeId) -> NodeId {
        let Node { mode, uid, gid, mtime, atime, xattrs, .. } =
            std::mem::take(&mut self.nodes[new]);
        let kept = std::mem::take(&mut self.nodes[old]);
        self.nodes[old] = Node {
            mode,
            uid,
            gid,
            mtime,
            atime,
            xattrs,
            keeps_attributes: false,
            touched: true,
            ..kept
        };
        old
    }
}

/// What to do about a directory on a path that does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Missing {
    Make,
    Stop,
}

/// A tree, as `resolve` sees it on the way to a directory.
struct Descent<'t, 'a> {
    tree: &'t mut Tree<'a>,
    missing: Missing,
}

impl Namespace for Descent<'_, '_> {
    type Node = NodeId;
    type Error = anyhow::Error;

    fn root(&mut self) -> Result<NodeId> {
        Ok(0)
    }

    fn child(&mut self, dir: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        let tree = &mut *self.tree;
        let found =
            if name == b".." { Some(tree.nodes[dir].parent) } else { tree.child(dir, name)? };
        if self.missing == Missing::Stop {
            return Ok(found);
        }
        let Some(id) = found else { return tree.imply(dir, name).map(Some) };
        if tree.nodes[id].is_dir() {
            tree.nodes[id].touched = true;
        }
        Ok(Some(id))
    }

    fn is(&self, node: NodeId, file_type: FileType) -> bool {
        self.tree.nodes[node].is(file_type)
    }

    fn readlink(&mut self, link: NodeId) -> Result<Vec<u8>> {
        let node = &self.tree.nodes[link];
        match (self.tree.base, node.stored) {
            (Some(fs), Some(ino)) => Ok(fs.readlink(ino)?),
            _ => Ok(node.target().to_vec()),
        }
    }
}
