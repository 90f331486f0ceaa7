//! The tree that an image is to hold: what it has already, with a source laid over that.
//!
//! The rules are those of extracting an archive. A name replaces an earlier one, but a directory that
//! replaces another keeps its content. Symlinks on the way are followed, within the tree.

use std::fmt::Display;

use anyhow::{Result, ensure};

use super::Rules;
use super::node::{Content, Node};
use super::rules::{OPAQUE, WHITEOUT, components};
use crate::error::Escaped;
use crate::fs::Fs;
use crate::layout::dirent::MAX_NAME;
use crate::layout::{FileType, Ino};

/// How many symlinks one path may lead through, as in Linux.
const MAX_SYMLINKS: u32 = 40;
/// How many more directories a source may imply than it has files. Each costs it only two bytes.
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
    implied: usize,
}

impl<'a> Tree<'a> {
    /// The tree of `base`, or else an empty root directory that belongs to the caller.
    pub fn new(rules: &'a Rules, base: Option<&'a Fs>) -> Self {
        let (stored, touched) = (base.map(|_| Ino::ROOT), true);
        let root = Node { stored, touched, ..Node::implied(FileType::Directory, 0o755) };
        Self { nodes: vec![root], rules, base, implied: 0 }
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
        work(self).or_else(|error| match error.downcast::<Skip>() {
            Ok(why) => {
                self.warn(path, format_args!("left out: {why}"));
                Ok(None)
            }
            Err(error) => Err(error.context(Escaped(path).to_string())),
        })
    }

    /// Adds a node that has no name yet. `path` is for warnings.
    pub(super) fn add(&mut self, mut node: Node, path: &[u8]) -> Result<NodeId> {
        node.fit(&|what| self.warn(path, what))?;
        self.nodes.push(node);
        Ok(self.nodes.len() - 1)
    }

    fn list(&mut self, dir: NodeId) -> Result<()> {
        let (Some(fs), Some(ino), None) =
            (self.base, self.nodes[dir].stored, &self.nodes[dir].listed)
        else {
            return Ok(());
        };
        for entry in fs.list(ino)? {
            let (id, target) = (self.nodes.len(), entry.target);
            let node = Node::implied(target.file_type, 0);
            self.nodes.push(Node { stored: Some(target.ino), parent: dir, ..node });
            self.nodes[dir].children.insert(entry.name, id);
        }
        self.nodes[dir].listed = Some(self.nodes[dir].children.clone().into());
        Ok(())
    }

    fn child(&mut self, dir: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        self.list(dir)?;
        Ok(self.nodes[dir].children.get(name).copied())
    }

    /// The directory that `names` lead to from `dir`. If `make`, those that are missing are made.
    fn descend<'n>(
        &mut self,
        mut dir: NodeId,
        names: impl DoubleEndedIterator<Item = &'n [u8]>,
        make: bool,
    ) -> Result<Option<NodeId>> {
        let (mut names, mut symlinks) = (Vec::from_iter(names.rev().map(Vec::from)), 0);
        while let Some(name) = names.pop() {
            let next =
                if name == b".." { Some(self.nodes[dir].parent) } else { self.child(dir, &name)? };
            let next = match next {
                Some(next) => next,
                None if make => self.imply(dir, &name)?,
                None => return Ok(None),
            };
            if self.nodes[next].is_dir() {
                self.nodes[next].touched |= make;
                dir = next;
                continue;
            } else if !self.nodes[next].is(FileType::Symlink) {
                return skip(format!("\"{}\" is not a directory", Escaped(&name)));
            }
            symlinks += 1;
            if symlinks > MAX_SYMLINKS {
                return skip("too many levels of symbolic links");
            }
            if let (Some(fs), Some(ino)) = (self.base, self.nodes[next].stored) {
                self.nodes[next].content = Content::Bytes(fs.readlink(ino)?);
            }
            let target = self.nodes[next].target();
            dir = if target.starts_with(b"/") { 0 } else { dir };
            names.extend(components(target).rev().map(Vec::from));
        }
        Ok(Some(dir))
    }

    fn imply(&mut self, dir: NodeId, name: &[u8]) -> Result<NodeId> {
        self.implied += 1;
        ensure!(
            2 * self.implied <= MAX_IMPLIED + self.nodes.len(),
            "over {MAX_IMPLIED} directories are only implied"
        );
        let id = self.add(Node::implied(FileType::Directory, 0o755), name)?;
        self.enter(dir, name, id).map(|()| id)
    }

    /// The directory at `path`, which is made if need be.
    pub fn make_directories(&mut self, path: &[u8]) -> Result<NodeId> {
        Ok(self.descend(0, components(path), true)?.unwrap_or(0))
    }

    /// The node at `path` below `top`. A symlink at its end is not followed.
    pub(super) fn find(&mut self, top: NodeId, path: &[u8]) -> Result<Option<NodeId>> {
        let mut names = components(path);
        let Some(last) = names.next_back() else { return Ok(Some(top)) };
        self.descend(top, names, false)?.map_or(Ok(None), |dir| self.child(dir, last))
    }

    /// `put`, for a `path` below `top`.
    pub(super) fn place(&mut self, top: NodeId, path: &[u8], id: NodeId) -> Result<Option<NodeId>> {
        if components(path).any(|name| name == b"..") {
            return skip("its path leaves the archive");
        }
        let mut names = components(path);
        match names.next_back() {
            Some(last) => {
                self.descend(top, names, true)?.map_or(Ok(None), |dir| self.put(dir, last, id))
            }
            None if self.nodes[id].is_dir() => Ok(Some(self.redescribe(top, id))),
            None => skip("only a directory can be the root"),
        }
    }

    /// Gives node `id` a name in `dir`. Returns the node that has that name now, unless it is a whiteout.
    pub(super) fn put(&mut self, dir: NodeId, name: &[u8], id: NodeId) -> Result<Option<NodeId>> {
        if let Some(hidden) = name.strip_prefix(WHITEOUT).filter(|_| self.rules.layer) {
            return self.hide(dir, Some(hidden).filter(|_| name != OPAQUE)).map(|()| None);
        }
        if let Some(old) = self.child(dir, name)?.filter(|&old| self.nodes[old].is_dir()) {
            if self.nodes[id].is_dir() {
                return Ok(Some(self.redescribe(old, id)));
            }
            self.list(old)?;
            if !self.nodes[old].children.is_empty() && !self.rules.layer {
                return skip("it would replace a directory that is not empty");
            }
        }
        self.enter(dir, name, id).map(|()| Some(id))
    }

    fn enter(&mut self, dir: NodeId, name: &[u8], id: NodeId) -> Result<()> {
        if name.len() > MAX_NAME {
            return skip(format!("a name can have at most {MAX_NAME} bytes"));
        }
        (self.nodes[id].parent, self.nodes[id].touched) = (dir, true);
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

    /// Deletes what the image has under `name` in `dir`, or under every name. What the source has
    /// put there stays, whether it came before the whiteout or comes after.
    fn hide(&mut self, dir: NodeId, name: Option<&[u8]>) -> Result<()> {
        let mut pending = vec![(dir, name)];
        while let Some((dir, name)) = pending.pop() {
            self.list(dir)?;
            let listed = self.nodes[dir].listed.iter().flat_map(|listed| match name {
                Some(name) => Vec::from_iter(listed.get_key_value(name)),
                None => Vec::from_iter(listed.iter()),
            });
            for (name, id) in Vec::from_iter(listed.map(|(name, &id)| (name.clone(), id))) {
                if self.nodes[id].is_dir() && self.nodes[id].touched {
                    pending.push((id, None));
                } else if self.nodes[dir].children.get(&name) == Some(&id) {
                    self.nodes[dir].children.remove(&name);
                }
            }
        }
        Ok(())
    }
}
