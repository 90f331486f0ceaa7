//! What a tree changes in the image, depth first and in the order of its names.

use std::collections::btree_map;

use anyhow::{Context, Result};

use super::Tree;
use super::node::{Node, NodeId};
use super::report::Concern;
use crate::error::Escaped;
use crate::layout::Ino;

/// One step of a walk over what a tree changes.
#[derive(Clone, Copy)]
pub(super) enum Visit<'a> {
    /// A name that is new, or leads to another node. `first` is false for further links to a node.
    Name { dir: NodeId, name: &'a [u8], id: NodeId, first: bool },
    /// A directory, before all that is in it.
    Enter(NodeId),
    /// A directory, after all that is in it.
    Done(NodeId),
}

/// What to tell the user about a file, if anything.
pub(super) type Warning = Option<(Concern, String)>;

/// A directory that a walk is inside of.
struct Level<'a> {
    dir: NodeId,
    name: &'a [u8],
    unvisited: btree_map::Iter<'a, Vec<u8>, NodeId>,
}

impl Tree<'_> {
    /// The node that `name` in `dir` leads to in the image, if another has that name now.
    pub(super) fn replaced(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        let old = self.old_child(dir, name)?;
        let new = *self.nodes[dir].children.get(name)?;
        if new == old { None } else { Some(old) }
    }

    /// Visits each name that must be removed from the image, with its directory and its node. A name
    /// that is replaced stays until then, but a directory must be empty by that time.
    pub(super) fn each_removal(
        &self,
        mut visit: impl FnMut(Ino, &[u8], &Node) -> Result<()>,
    ) -> Result<()> {
        self.walk_changes(|step| {
            let dir = match step {
                Visit::Enter(dir) => Some(dir),
                Visit::Name { dir, name, .. } => self.replaced(dir, name),
                Visit::Done(_) => None,
            };
            if let Some(dir) = dir
                && let Node { stored: Some(ino), listed: Some(listed), children, .. } =
                    &self.nodes[dir]
            {
                for (name, old) in listed.iter() {
                    if !children.contains_key(name) {
                        visit(*ino, name, &self.nodes[*old])?;
                    }
                }
            }
            Ok(None)
        })
    }

    /// The files of the image that gain a name.
    pub(super) fn relinked(&self) -> impl Iterator<Item = Ino> {
        self.nodes
            .iter()
            .filter(|node| node.touched && !node.is_dir())
            .filter_map(|node| node.stored)
    }

    /// Gives each directory that the source only implies the owner that all its entries have, or else root.
    /// So the image does not depend on who makes it, and nobody gets a hold on another's files.
    pub(super) fn settle_implied_owners(&mut self) -> Result<()> {
        let mut implied = Vec::new();
        self.walk_changes(|step| {
            if let Visit::Done(dir) = step
                && self.nodes[dir].mtime.is_none()
            {
                implied.push(dir);
            }
            Ok(None)
        })?;
        for dir in implied {
            let entries = self.nodes[dir].children.values().map(|&id| &self.nodes[id]);
            let mut owners = entries.map(|node| (node.uid, node.gid));
            let shared = owners.next().filter(|&first| owners.all(|owner| owner == first));
            (self.nodes[dir].uid, self.nodes[dir].gid) = shared.unwrap_or((0, 0));
        }
        Ok(())
    }

    /// Walks what the tree changes. The path is put in front of an error or a warning from `visit`.
    pub(super) fn walk_changes<'a>(
        &'a self,
        mut visit: impl FnMut(Visit<'a>) -> Result<Warning>,
    ) -> Result<()> {
        let mut visit_at = |step, stack: &[Level<'a>], last: Option<&'a [u8]>| -> Result<()> {
            let path =
                || Vec::from_iter(stack.iter().map(|level| level.name).chain(last)).join(&b'/');
            if let Some((concern, warning)) =
                visit(step).with_context(|| Escaped(&path()).to_string())?
            {
                self.warn(concern, &path(), warning);
            }
            Ok(())
        };
        let mut seen = Vec::from_iter(self.nodes.iter().map(|node| node.stored.is_some()));
        let mut stack =
            vec![Level { dir: 0, name: b".", unvisited: self.nodes[0].children.iter() }];
        visit_at(Visit::Enter(0), &stack, None)?;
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
                visit_at(Visit::Enter(id), &stack, None)?;
            }
        }
        Ok(())
    }
}
