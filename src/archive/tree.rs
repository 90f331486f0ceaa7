//! The tree that an image is to hold: what it has already, with a source laid over that.
//!
//! The rules are those of extracting an archive. A name replaces an earlier one, but a directory that
//! replaces another keeps its content. Symlinks on the way are followed, within the tree.

use std::collections::HashMap;
use std::fmt::Display;

use anyhow::{Result, ensure};

use super::Rules;
use super::node::{Node, Warn};
use super::rules::{Whiteout, components};
use crate::error::Escaped;
use crate::fs::Fs;
use crate::fs::namei::{LastLink, Namespace, Resolved, resolve};
use crate::layout::dirent::MAX_NAME;
use crate::layout::{FileType, Ino};

/// How many more directories a source may imply than it has files. There is a limit because a path
/// can imply a directory with only two bytes.
const MAX_IMPLIED: usize = 250_000;

/// An index into `Tree::nodes`. The root is 0.
pub type NodeId = usize;

/// The error for a file that cannot be kept, though the rest can.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Skip(String);

pub fn skip<T>(why: impl Into<String>) -> Result<T> {
    Err(Skip(why.into()).into())
}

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
        }
        Self { nodes: vec![root], rules, base, implied: 0, twins: HashMap::new() }
    }

    pub(super) fn warn(&self, path: &[u8], what: impl Display) {
        (self.rules.warn)(path, &what);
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
                self.warn(path, format_args!("left out: {why}"));
                Ok(None)
            }
            Err(error) => Err(error.context(Escaped(path).to_string())),
        }
    }

    /// Adds a node that has no name yet. `path` is for warnings.
    pub(super) fn add(&mut self, node: Node, path: &[u8]) -> Result<NodeId> {
        let warn = self.rules.warn;
        self.add_with(node, &|what| warn(path, what))
    }

    /// Like `add`, but the warnings go to `warn`.
    pub(super) fn add_with(&mut self, mut node: Node, warn: Warn<'_>) -> Result<NodeId> {
        node.fit(warn)?;
        self.nodes.push(node);
        Ok(self.nodes.len() - 1)
    }

    /// Gives `dir` the children that it has in the image, unless that has been done.
    fn list(&mut self, dir: NodeId) -> Result<()> {
        let Some(fs) = self.base else { return Ok(()) };
        let Some(ino) = self.nodes[dir].stored else { return Ok(()) };
        if self.nodes[dir].listed.is_some() {
            return Ok(());
        }
        for entry in fs.list(ino)? {
            let id = self.nodes.len();
            let node = Node::implied(entry.target.file_type, 0);
            self.nodes.push(Node { stored: Some(entry.target.ino), parent: dir, ..node });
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
        self.enter(dir, name, id)?;
        Ok(id)
    }

    /// The directory at `path`, which is made if need be.
    pub fn make_directories(&mut self, path: &[u8]) -> Result<NodeId> {
        Ok(self.descend(0, components(path), Missing::Make)?.unwrap_or(0))
    }

    /// The node at `path` below `top`. A symlink at its end is not followed.
    pub(super) fn find(&mut self, top: NodeId, path: &[u8]) -> Result<Option<NodeId>> {
        let mut names = components(path);
        let Some(last) = names.next_back() else { return Ok(Some(top)) };
        let Some(dir) = self.descend(top, names, Missing::Stop)? else { return Ok(None) };
        self.child(dir, last)
    }

    /// Like `put`, for a `path` below `top`. The directories on the way are made if need be.
    pub(super) fn place(&mut self, top: NodeId, path: &[u8], id: NodeId) -> Result<Option<NodeId>> {
        if components(path).any(|name| name == b"..") {
            return skip("its path leaves the archive");
        }
        let mut names = components(path);
        match names.next_back() {
            Some(last) => {
                let Some(dir) = self.descend(top, names, Missing::Make)? else { return Ok(None) };
                self.put(dir, last, id)
            }
            None if self.nodes[id].is_dir() => Ok(Some(self.redescribe(top, id))),
            None => skip("only a directory can be the root"),
        }
    }

    /// Gives node `id` a name in `dir`. Returns the node that has that name now, unless it is a whiteout.
    pub(super) fn put(&mut self, dir: NodeId, name: &[u8], id: NodeId) -> Result<Option<NodeId>> {
        if let Some(whiteout) = self.rules.whiteout(name) {
            self.hide(dir, whiteout)?;
            return Ok(None);
        }
        if let Some(old) = self.child(dir, name)?
            && self.nodes[old].is_dir()
        {
            if self.nodes[id].is_dir() {
                return Ok(Some(self.redescribe(old, id)));
            }
            self.list(old)?;
            if !self.nodes[old].children.is_empty() && !self.rules.layer {
                return skip("it would replace a directory that is not empty");
            }
        }
        self.enter(dir, name, id)?;
        Ok(Some(id))
    }

    fn enter(&mut self, dir: NodeId, name: &[u8], id: NodeId) -> Result<()> {
        if name.len() > MAX_NAME {
            return skip(format!("a name can have at most {MAX_NAME} bytes"));
        }
        self.nodes[id].parent = dir;
        self.nodes[id].touched = true;
        self.nodes[dir].children.insert(name.into(), id);
        Ok(())
    }

    /// Gives directory `old` the attributes of `new`.
    fn redescribe(&mut self, old: NodeId, new: NodeId) -> NodeId {
        let Node { mode, uid, gid, mtime, atime, xattrs, .. } =
            std::mem::take(&mut self.nodes[new]);
        let kept = std::mem::take(&mut self.nodes[old]);
        self.nodes[old] = Node { mode, uid, gid, mtime, atime, xattrs, touched: true, ..kept };
        old
    }

    /// Deletes from `dir` what `whiteout` covers of the image's content. What the source puts there
    /// stays, whether it comes before the whiteout or after.
    fn hide(&mut self, dir: NodeId, whiteout: Whiteout<'_>) -> Result<()> {
        let mut pending = vec![(dir, whiteout)];
        while let Some((dir, whiteout)) = pending.pop() {
            self.list(dir)?;
            let Some(listed) = self.nodes[dir].listed.as_deref() else { continue };
            let covered = match whiteout {
                Whiteout::Name(name) => match listed.get(name) {
                    Some(&id) => vec![(name.to_vec(), id)],
                    None => continue,
                },
                Whiteout::Everything => Vec::from_iter(listed.clone()),
            };
            for (name, id) in covered {
                if self.nodes[id].is_dir() && self.nodes[id].touched {
                    pending.push((id, Whiteout::Everything));
                } else if self.nodes[dir].children.get(&name) == Some(&id) {
                    self.nodes[dir].children.remove(&name);
                }
            }
        }
        Ok(())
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
