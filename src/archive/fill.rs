//! Making a filesystem hold a tree.
//!
//! # Invariants
//!
//! They hold between any two steps, and so after a crash.
//!
//! 1. A name leads to its old file or to its new one. A file gets its name only when it is whole, and
//!    replaces the old one in that step.
//! 2. Nothing is more open than it was before or will be after. See `attributes.rs`.
//! 3. A file of the image that is to get a new name always has a name.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result};

use super::Tree;
use super::attributes::Attributes;
use super::changes::{Visit, Warning};
use super::host_file::Fate;
use super::node::NodeId;
use super::report::Concern;
use crate::fs::{Change, Fs, New};
use crate::layout::{FileType, Ino, Time};

/// Some bytes of a file. They start at a block's start, and end at a block's end or at the file's.
#[derive(Clone, Copy)]
pub(super) struct Part<'a> {
    pub ino: Ino,
    /// The size that the file is to have.
    pub size: u64,
    pub offset: u64,
    pub bytes: &'a [u8],
}

/// Puts a part into its file.
type Store<'a> = &'a mut dyn FnMut(Part<'_>) -> Result<()>;

fn vanished() -> Warning {
    Some((Concern::LostFile, "left out: it has vanished".into()))
}

impl Tree<'_> {
    /// Makes `fs` hold the tree, telling `progress` of the bytes written. With an `epoch`, no time is
    /// later than that, and access times, which reading a source changes, equal modification times.
    pub fn fill(&self, fs: &Fs, epoch: Option<Time>, progress: &dyn Fn(u64)) -> Result<()> {
        self.fill_with(fs, epoch, &mut |Part { ino, offset, bytes, .. }| {
            progress(bytes.len() as u64);
            Ok(fs.write_all(ino, offset, bytes)?)
        })
    }

    /// Like `fill`, but the file data goes to `store`.
    pub(super) fn fill_with(&self, fs: &Fs, epoch: Option<Time>, store: Store<'_>) -> Result<()> {
        if let Some(epoch) = epoch {
            self.warn_of_stale_bytecode(epoch);
        }
        let mut inos = Vec::from_iter(self.nodes.iter().map(|node| node.stored));
        inos[0] = Some(Ino::ROOT);
        let mut filler = Filler {
            tree: self,
            fs,
            epoch,
            store,
            inos,
            nameless: HashMap::new(),
            early: HashSet::new(),
            window: Vec::new(),
        };
        let waiting = filler.relink_early()?;
        let shelter = filler.shelter(&waiting)?;
        self.each_removal(|dir, name, _| Ok(fs.remove_tree(dir, name)?))?;
        self.walk_changes(|step| filler.apply(step))?;
        if let Some(name) = shelter {
            fs.remove_tree(Ino::ROOT, name.as_bytes())?;
            filler.attributes(0).set(fs, Ino::ROOT)?;
        }
        Ok(())
    }
}

struct Filler<'a, 's> {
    tree: &'a Tree<'a>,
    fs: &'a Fs,
    epoch: Option<Time>,
    store: Store<'s>,
    /// The inode of each node. `None` until it is made, and for a file that has vanished.
    inos: Vec<Option<Ino>>,
    /// The twins that have been made, and whose names the walk has yet to reach.
    nameless: HashMap<NodeId, (Ino, Fate)>,
    /// The names that `relink_early` has made.
    early: HashSet<(NodeId, &'a [u8])>,
    window: Vec<u8>,
}

impl<'a> Filler<'a, '_> {
    /// Gives files of the image their new names before any old name goes, and makes the directories on the
    /// way. Returns the files that must wait, because a directory or another such file is in the way.
    fn relink_early(&mut self) -> Result<BTreeSet<Ino>> {
        let tree = self.tree;
        let is_relinked = |id: NodeId| tree.nodes[id].stored.is_some() && !tree.nodes[id].is_dir();
        let mut on_the_way = HashSet::new();
        tree.walk_changes(|step| {
            if let Visit::Name { mut dir, id, .. } = step
                && is_relinked(id)
            {
                while on_the_way.insert(dir) {
                    dir = tree.nodes[dir].parent;
                }
            }
            Ok(None)
        })?;

        let mut waiting = BTreeSet::new();
        tree.walk_changes(|step| match step {
            Visit::Enter(dir) if on_the_way.contains(&dir) => self.apply(step),
            Visit::Name { dir, name, id, .. } if is_relinked(id) || on_the_way.contains(&id) => {
                let old = tree.replaced(dir, name).map(|old| &tree.nodes[old]);
                if self.inos[dir].is_none() || old.is_some_and(|old| old.is_dir() || old.touched) {
                    waiting.extend(tree.nodes[id].stored);
                    return Ok(None);
                }
                let warning = self.apply(step)?;
                self.early.insert((dir, name));
                Ok(warning)
            }
            _ => Ok(None),
        })?;
        Ok(waiting)
    }

    /// Gives each of `files` a name in a new directory of the root, and returns that directory's name.
    fn shelter(&self, files: &BTreeSet<Ino>) -> Result<Option<String>> {
        if files.is_empty() {
            return Ok(None);
        }
        let mut name = String::from(".sixfs-import");
        while self.fs.find(Ino::ROOT, name.as_bytes())?.is_some()
            || self.tree.nodes[0].children.contains_key(name.as_bytes())
        {
            name.push('_');
        }
        let uid = self.fs.stat(Ino::ROOT)?.uid;
        let new = New { mode: FileType::Directory.mode(0o700), uid, bare: true, ..New::default() };
        let dir = self.fs.create_over(Ino::ROOT, name.as_bytes(), &new)?.ino;
        for &ino in files {
            self.fs.link(ino, dir, ino.to_string().as_bytes())?;
            self.fs.forget(ino, 1)?;
        }
        self.fs.forget(dir, 1)?;
        Ok(Some(name))
    }

    fn apply(&mut self, step: Visit<'a>) -> Result<Warning> {
        match step {
            Visit::Name { dir, name, .. } if self.early.contains(&(dir, name)) => Ok(None),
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
            (self.store)(Part { ino, size: node.size, offset, bytes })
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
            return Ok(vanished());
        }
        self.inos[id] = Some(ino);
        self.fs.link_over(ino, dir, name)?;
        // `create` and `link_over` have each taken a hold. From now on its name keeps the file.
        self.fs.forget(ino, 2)?;
        if fate == Fate::Changed {
            return Ok(Some((Concern::ChangedFile, "it changed while it was being read".into())));
        }
        Ok(None)
    }

    /// Gives one more name to a file that is in the image.
    fn add_link(&self, dir: Ino, name: &[u8], id: NodeId) -> Result<Warning> {
        let Some(ino) = self.inos[id] else { return Ok(vanished()) };
        self.fs.link_over(ino, dir, name)?;
        // End the hold that `link_over` has taken.
        self.fs.forget(ino, 1)?;
        Ok(None)
    }

    fn attributes(&self, id: NodeId) -> Attributes<'_> {
        Attributes::of(&self.tree.nodes[id], self.tree.rules, self.epoch)
    }
}
