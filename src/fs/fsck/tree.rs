//! Checking the directory tree, the link counts and the orphan list.

use std::collections::HashSet;

use super::{Checker, Finding};
use crate::error::{Error, Escaped, Result};
use crate::fs::{Fs, Inode, New};
use crate::layout::dirent::{self, Target};
use crate::layout::{self, FileType, Ino};

impl Checker<'_> {
    /// Returns the inodes that need a place in lost+found. Their link counts already include it.
    pub(super) fn check_tree(&mut self) -> Result<Vec<Ino>> {
        let orphans = self.check_orphan_list()?;
        self.walk_from(Ino::ROOT, Vec::new())?;
        self.set_parent(Ino::ROOT, Ino::ROOT)?;

        // Directories come first, as they may hold the other strays.
        let mut strays: Vec<Ino> =
            self.nodes.iter().filter(|(_, n)| !n.reached).map(|(&i, _)| i).collect();
        strays.sort_by_key(|ino| self.nodes[ino].file_type != FileType::Directory);
        let mut lost = Vec::new();
        for ino in strays {
            let deleted = orphans.contains(&ino) && self.fs.peek(ino)?.links == 0;
            while !deleted && !self.nodes[&ino].reached {
                let top = self.highest_stray_above(ino)?;
                self.problem(format_args!("inode {top} is in no directory"), "put in lost+found")?;
                self.walk_from(top, format!("/lost+found/#{top}").into())?;
                lost.push(top);
            }
        }
        for ino in Vec::from_iter(self.harmed.keys().copied()) {
            self.report_harm(ino, format_args!("inode {ino}"));
        }
        self.check_link_counts().map(|()| lost)
    }

    fn check_orphan_list(&mut self) -> Result<HashSet<Ino>> {
        let (mut orphans, mut before, mut next) = (HashSet::new(), None, self.tx.sb.first_orphan);
        while let Some(ino) = Ino::new(next) {
            if self.nodes.contains_key(&ino) && orphans.insert(ino) {
                (before, next) = (Some(ino), self.fs.peek(ino)?.next_orphan);
                continue;
            }
            self.problem(format_args!("the orphan list goes astray at inode {ino}"), "cut")?;
            self.tx.link_orphan(before, 0)?;
            break;
        }
        Ok(orphans)
    }

    fn amend(&mut self, ino: Ino, change: impl FnOnce(&mut Inode)) -> Result<()> {
        self.tx.update(ino, |_, ip| {
            change(ip);
            Ok(())
        })
    }

    /// Follows `..` through unreached directories, once around if they form a cycle.
    fn highest_stray_above(&self, mut ino: Ino) -> Result<Ino> {
        let mut seen = HashSet::from([ino]);
        loop {
            let parent = Ino(self.fs.peek(ino)?.parent);
            let stray = self
                .nodes
                .get(&parent)
                .is_some_and(|n| n.file_type == FileType::Directory && !n.reached);
            if !stray || !seen.insert(parent) {
                return Ok(ino);
            }
            ino = parent;
        }
    }

    /// Counts a link to `ino`, and returns whether it is a directory that has yet to be read.
    fn reach(&mut self, ino: Ino) -> bool {
        self.nodes.get_mut(&ino).is_some_and(|node| {
            let is_dir = node.file_type == FileType::Directory;
            node.reached = true;
            node.links = node.links.saturating_add(1 + u32::from(is_dir));
            is_dir
        })
    }

    fn walk_from(&mut self, top: Ino, path: Vec<u8>) -> Result<()> {
        self.report_harm(top, Escaped(if path.is_empty() { b"/" } else { &path }));
        let mut pending = Vec::from_iter(self.reach(top).then_some((top, path)));
        while let Some((ino, path)) = pending.pop() {
            let (dir, mut names) = (self.fs.peek(ino)?, HashSet::new());
            for lbn in 0..dir.size_in_blocks() {
                for (child, name) in self.check_entries(&dir, &path, lbn, &mut names)? {
                    self.nodes.entry(ino).and_modify(|node| node.links += 1);
                    self.set_parent(child, ino)?;
                    pending.push((child, [&path[..], b"/", &name].concat()));
                }
            }
        }
        Ok(())
    }

    /// Checks one block of a directory, and returns the subdirectories in it.
    fn check_entries(
        &mut self,
        dir: &Inode,
        path: &[u8],
        lbn: u32,
        names: &mut HashSet<Vec<u8>>,
    ) -> Result<Vec<(Ino, Vec<u8>)>> {
        let fs = self.fs;
        let Some(body) = fs.dir_block(dir, lbn)?.map(|buf| *layout::body(&buf)) else {
            return Ok(Vec::new());
        };
        let (mut kept, mut subdirectories, mut changed) = (Vec::new(), Vec::new(), false);
        for (_, name, Target { ino, file_type }) in dirent::entries(&body) {
            let node = self.nodes.get(&ino).map(|node| (node.file_type, node.reached));
            let (fault, keep_as) = match node {
                None => (Some("names a free inode"), None),
                Some((FileType::Directory, true)) => {
                    (Some("is a second link to a directory"), None)
                }
                Some(_) if !names.insert(name.to_vec()) => (Some("appears twice"), None),
                Some((real, _)) => {
                    ((real != file_type).then_some("has the wrong type"), Some(real))
                }
            };
            let shown = format_args!("{}/{}", Escaped(path), Escaped(name));
            if let Some(fault) = fault {
                self.problem(
                    format_args!("{shown} {fault}"),
                    keep_as.map_or("removed", |_| "corrected"),
                )?;
                changed = true;
            }
            match keep_as {
                Some(file_type) => {
                    self.report_harm(ino, shown);
                    kept.push((name, Target { ino, file_type }));
                    subdirectories.extend(self.reach(ino).then(|| (ino, name.into())));
                }
                None if node.is_some() => {
                    self.findings.push(Finding::Loss(format!("the name {shown}")))
                }
                None => {
                    self.harmed.remove(&ino);
                    self.findings.push(Finding::Loss(shown.to_string()));
                }
            }
        }
        if changed && let Some(mut buf) = fs.dir_block(dir, lbn)? {
            dirent::clear(layout::body_mut(&mut buf));
            for (name, target) in kept {
                dirent::insert(layout::body_mut(&mut buf), name, target);
            }
            self.tx.write(buf);
        }
        Ok(subdirectories)
    }

    fn set_parent(&mut self, dir: Ino, parent: Ino) -> Result<()> {
        if self.fs.peek(dir)?.parent != parent.0 {
            self.problem(format_args!("directory {dir} has the wrong parent"), "corrected")?;
            self.amend(dir, |ip| ip.parent = parent.0)?;
        }
        Ok(())
    }

    fn check_link_counts(&mut self) -> Result<()> {
        for (ino, node) in std::mem::take(&mut self.nodes) {
            let stored = node.stored_links;
            if stored != node.links {
                let fault = format!("inode {ino} counts {stored} links, but has {}", node.links);
                self.problem(fault, "corrected")?;
                self.amend(ino, |ip| ip.links = node.links)?;
            }
        }
        Ok(())
    }
}

/// Enters lost inodes in lost+found, as `#number`. Returns how many found no room there.
pub(super) fn adopt(fs: &Fs, lost: &[Ino], findings: &mut Vec<Finding>) -> Result<usize> {
    let mut left = 0;
    for &ino in lost {
        match lost_and_found(fs).and_then(|dir| enter(fs, dir, ino)) {
            Err(error @ Error::Refused(_)) => {
                let advice = "still lost: free some space and check again";
                findings.push(Finding::Fault(format!("inode {ino}: {error}"), advice));
                left += 1;
            }
            result => result?,
        }
    }
    Ok(left)
}

/// Finds or makes lost+found. If the name is taken, or there is no space, the root has to do.
fn lost_and_found(fs: &Fs) -> Result<Ino> {
    const NAME: &[u8] = b"lost+found";
    let root = fs.peek(Ino::ROOT)?;
    let new = New {
        mode: FileType::Directory.mode(0o700),
        uid: root.uid,
        gid: root.gid,
        ..New::default()
    };
    match fs.find(Ino::ROOT, NAME)?.map_or_else(|| fs.create(Ino::ROOT, Some(NAME), &new), Ok) {
        Ok(dir) if dir.is_dir() && (dir.size > 0 || fs.superblock().free_blocks > 0) => Ok(dir.ino),
        Ok(_) | Err(Error::Refused(_)) => Ok(Ino::ROOT),
        Err(error) => Err(error),
    }
}

fn enter(fs: &Fs, dir: Ino, ino: Ino) -> Result<()> {
    let mut name = format!("#{ino}").into_bytes();
    while fs.find(dir, &name)?.is_some() {
        name.push(b'+');
    }
    fs.change(|tx| {
        tx.reserve(tx.plan_entry(&fs.peek(dir)?, &name)?)?;
        tx.add_entry(dir, &name, fs.peek(ino)?.target())?;
        tx.arrive(ino, dir)
    })
}
