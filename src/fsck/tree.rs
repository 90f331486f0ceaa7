//! Checking the directory tree, the link counts and the orphan list.

use std::collections::HashSet;

use super::{Checker, Finding};
use crate::error::{Escaped, Result};
use crate::fs::inode::Inode;
use crate::layout::dirent::{self, Target};
use crate::layout::{self, Bytes, FileType, Ino};

/// Findings show this many bytes of a directory's path at most: as many as a system call takes.
const MAX_SHOWN: usize = 4096;

/// A directory that is being checked.
struct Listing<'a> {
    dir: Inode,
    path: &'a [u8],
    /// The names that have been kept so far.
    names: HashSet<Vec<u8>>,
}

impl Checker<'_> {
    /// Returns the inodes that need a place in lost+found. Their link counts already include it.
    pub(super) fn check_tree(&mut self) -> Result<Vec<Ino>> {
        let report = |fault| self.findings.push(Finding::Fault(fault, "cut"));
        let orphans: HashSet<Ino> = self.op.load_orphans(report)?.into_iter().collect();
        self.walk_from(Ino::ROOT, Vec::new())?;
        self.set_parent(Ino::ROOT, Ino::ROOT)?;

        let unreached = self.nodes.iter().filter(|(_, node)| !node.reached);
        let mut unreached = Vec::from_iter(unreached.map(|(&ino, _)| ino));
        // Directories come first, as they may hold the others.
        unreached.sort_by_key(|ino| self.nodes[ino].file_type != FileType::Directory);
        let mut lost = Vec::new();
        for ino in unreached {
            let deleted = orphans.contains(&ino) && self.fs.peek(ino)?.links == 0;
            while !deleted && !self.nodes[&ino].reached {
                let top = self.highest_unreached_above(ino)?;
                self.report(format_args!("inode {top} is in no directory"), "put in lost+found");
                self.walk_from(top, format!("/lost+found/#{top}").into())?;
                lost.push(top);
            }
        }
        for ino in Vec::from_iter(self.harmed.keys().copied()) {
            self.report_harm(ino, format_args!("inode {ino}"));
        }
        self.check_link_counts()?;
        Ok(lost)
    }

    /// Follows `..` through unreached directories, once around if they form a cycle.
    fn highest_unreached_above(&self, mut ino: Ino) -> Result<Ino> {
        let mut seen = HashSet::from([ino]);
        loop {
            let parent = Ino(self.fs.peek(ino)?.parent);
            let node = self.nodes.get(&parent);
            let unreached = node.is_some_and(|n| n.file_type == FileType::Directory && !n.reached);
            if !unreached || !seen.insert(parent) {
                return Ok(ino);
            }
            ino = parent;
        }
    }

    /// Counts a link to `ino`, and returns whether it is a directory that has yet to be read.
    fn reach(&mut self, ino: Ino) -> bool {
        let Some(node) = self.nodes.get_mut(&ino) else { return false };
        let is_dir = node.file_type == FileType::Directory;
        node.reached = true;
        node.links = node.links.saturating_add(1 + u32::from(is_dir));
        is_dir
    }

    fn walk_from(&mut self, top: Ino, mut path: Vec<u8>) -> Result<()> {
        self.report_harm(top, Escaped(if path.is_empty() { b"/" } else { &path }));
        if !self.reach(top) {
            return Ok(());
        }
        // A path can be as long as the tree is deep, so there is only one. Each pending directory
        // has its name, and the length of its parent's path.
        let mut pending = Vec::new();
        let mut dir = top;
        loop {
            for (child, name) in self.check_directory(dir, &path)? {
                pending.push((child, path.len(), name));
            }
            let Some((child, parent_len, name)) = pending.pop() else { return Ok(()) };
            dir = child;
            path.truncate(parent_len);
            path.push(b'/');
            path.extend(name);
        }
    }

    /// Checks a directory's entries, and returns its subdirectories with their names.
    fn check_directory(&mut self, ino: Ino, path: &[u8]) -> Result<Vec<(Ino, Vec<u8>)>> {
        let mut listing = Listing { dir: self.fs.peek(ino)?, path, names: HashSet::new() };
        let mut subdirectories = Vec::new();
        for lbn in 0..listing.dir.size_in_blocks() {
            for (child, name) in self.check_block(&mut listing, lbn)? {
                self.nodes.entry(ino).and_modify(|node| node.links += 1);
                self.set_parent(child, ino)?;
                subdirectories.push((child, name));
            }
        }
        Ok(subdirectories)
    }

    /// `check_directory` for one block.
    fn check_block(&mut self, listing: &mut Listing<'_>, lbn: u32) -> Result<Vec<(Ino, Vec<u8>)>> {
        let Some(buf) = self.fs.dir_block(&listing.dir, lbn)? else { return Ok(Vec::new()) };
        let body: Bytes = *layout::body(&buf);
        drop(buf);
        let mut kept = Vec::new();
        let mut subdirectories = Vec::new();
        let mut changed = false;
        for (_, name, target) in dirent::entries(&body) {
            let corrected = self.check_entry(listing, name, target);
            changed |= corrected != Some(target);
            if let Some(target) = corrected {
                kept.push((name, target));
                if self.reach(target.ino) {
                    subdirectories.push((target.ino, name.into()));
                }
            }
        }
        if changed {
            self.op.step(|step| {
                let Some(mut buf) = step.fs.dir_block(&listing.dir, lbn)? else { return Ok(()) };
                dirent::clear(layout::body_mut(&mut buf));
                for &(name, target) in &kept {
                    dirent::insert(layout::body_mut(&mut buf), name, target);
                }
                step.write(buf);
                Ok(())
            })?;
        }
        Ok(subdirectories)
    }

    /// Returns what an entry should lead to, unless it must be removed.
    fn check_entry(
        &mut self,
        listing: &mut Listing<'_>,
        name: &[u8],
        target: Target,
    ) -> Option<Target> {
        let cut = listing.path.len().saturating_sub(MAX_SHOWN);
        let dots = if cut > 0 { "..." } else { "" };
        let shown = format_args!("{dots}{}/{}", Escaped(&listing.path[cut..]), Escaped(name));
        let Some(node) = self.nodes.get(&target.ino) else {
            self.report(format_args!("{shown} names a free inode"), "removed");
            self.harmed.remove(&target.ino);
            self.findings.push(Finding::Loss(shown.to_string()));
            return None;
        };
        let file_type = node.file_type;
        let fault = if file_type == FileType::Directory && node.reached {
            Some("is a second link to a directory")
        } else if !listing.names.insert(name.to_vec()) {
            Some("appears twice")
        } else {
            None
        };
        if let Some(fault) = fault {
            self.report(format_args!("{shown} {fault}"), "removed");
            self.findings.push(Finding::Loss(format!("the name {shown}")));
            return None;
        }
        if file_type != target.file_type {
            self.report(format_args!("{shown} has the wrong type"), "corrected");
        }
        self.report_harm(target.ino, shown);
        Some(Target { ino: target.ino, file_type })
    }

    fn set_parent(&mut self, dir: Ino, parent: Ino) -> Result<()> {
        if self.fs.peek(dir)?.parent != parent.0 {
            self.report(format_args!("directory {dir} has the wrong parent"), "corrected");
            self.amend(dir, |ip| ip.parent = parent.0)?;
        }
        Ok(())
    }

    fn check_link_counts(&mut self) -> Result<()> {
        for (ino, node) in std::mem::take(&mut self.nodes) {
            let stored = node.stored_links;
            if stored != node.links {
                let fault = format!("inode {ino} counts {stored} links, but has {}", node.links);
                self.report(fault, "corrected");
                self.amend(ino, |ip| ip.links = node.links)?;
            }
        }
        Ok(())
    }
}
