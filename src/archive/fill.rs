//! Making a filesystem hold a tree.
//!
//! # Invariants
//!
//! They hold between any two steps, and so after a crash.
//!
//! 1. A name leads to its old file or to its new one. A file gets its name only when it is whole, and
//!    replaces the old one in that step.
//! 2. Nothing is more open than it was before or will be after. See `attributes.rs`.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::Tree;
use super::attributes::Attributes;
use super::changes::{Visit, Warning};
use super::host_file::Fate;
use super::node::NodeId;
use crate::fs::{Change, Fs};
use crate::layout::{Ino, Time};

const VANISHED: &str = "left out: it has vanished";

impl Tree<'_> {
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
        match step {
            Visit::Name { dir, name, id, first } => {
                let dir = self.ino(dir)?;
                if self.tree.nodes[id].is_dir() {
                    let made =
                        self.fs.create_over(dir, name, &self.attributes(id).for_new_inode())?;
                    self.inos[id] = Some(made.ino);
                    Ok(None)
                } else if first {
                    self.add_file(dir, name, id)
                } else {
                    self.add_link(dir, name, id)
                }
            }
            Visit::Enter(id) => {
                self.attributes(id).narrow(self.fs)?;
                Ok(None)
            }
            Visit::Done(id) => self.attributes(id).set(self.fs, self.ino(id)?),
        }
    }

    fn ino(&self, id: NodeId) -> Result<Ino> {
        self.inos[id].context("no inode")
    }

    /// Makes a file that is not a directory, with its content and without a name.
    fn make_file(&mut self, dir: Ino, id: NodeId) -> Result<(Ino, Fate)> {
        let node = &self.tree.nodes[id];
        let ino = self.fs.create(dir, None, &self.attributes(id).for_new_inode())?.ino;
        let fate = node.read_data(&mut self.window, |offset, bytes| {
            (self.progress)(bytes.len() as u64);
            Ok(self.fs.write_all(ino, offset, bytes)?)
        })?;
        if node.size > self.fs.stat(ino)?.size {
            // It ends in a hole.
            self.fs.setattr(ino, &Change { size: Some(node.size), ..Change::default() })?;
        }
        self.attributes(id).set(self.fs, ino)?;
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

    fn attributes(&self, id: NodeId) -> Attributes<'_> {
        Attributes::of(&self.tree.nodes[id], self.tree.rules, self.epoch)
    }
}
