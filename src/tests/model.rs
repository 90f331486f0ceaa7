//! A filesystem as a tree of byte vectors, which shares no code with the real one.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use super::op::{Op, Path, XATTR, acl, data};
use super::{content, pattern};
use crate::error::Result;
use crate::fs::{ACCESS_ACL, Fs};
use crate::layout::{FileType, Ino};

const SETGID: u32 = 0o2000;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub file_type: FileType,
    /// A file's content, or a symlink's target.
    pub bytes: Rc<Vec<u8>>,
    /// The modification time of a regular file.
    pub mtime: i64,
    pub attributes: Attributes,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attributes {
    permissions: u32,
    uid: u32,
    gid: u32,
    atime: i64,
    xattr: Option<Vec<u8>>,
    acl: Option<Vec<u8>>,
}

/// The time on the tests' clock.
pub const NOW: i64 = 1;

fn is_inside(path: &str, dir: &str) -> bool {
    path.strip_prefix(dir).is_some_and(|rest| rest.starts_with('/'))
}

/// Each path leads to an index into `nodes`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    pub paths: BTreeMap<String, usize>,
    pub nodes: Vec<Node>,
}

impl Model {
    fn is(&self, path: &str, file_type: FileType) -> bool {
        self.paths.get(path).is_some_and(|&id| self.nodes[id].file_type == file_type)
    }

    fn is_dir(&self, path: &str) -> bool {
        self.is(path, FileType::Directory)
    }

    fn has_parent(&self, path: &str) -> bool {
        path.rsplit_once('/').is_none_or(|(parent, _)| self.is_dir(parent))
    }

    /// All paths inside the directory at `path`, at any depth.
    fn below(&self, path: &str) -> Vec<String> {
        self.paths.keys().filter(|other| is_inside(other, path)).cloned().collect()
    }

    /// Gives node `id` a name, unless the name is taken or its directory does not exist.
    fn link(&mut self, path: Path, id: usize) -> Option<()> {
        if !self.has_parent(path) || self.paths.contains_key(path) {
            return None;
        }
        self.paths.insert(path.into(), id);
        Some(())
    }

    fn add(&mut self, path: Path, file_type: FileType, bytes: Vec<u8>) -> Option<()> {
        self.link(path, self.nodes.len())?;
        let mut attributes = Attributes { permissions: 0o755, atime: NOW, ..Attributes::default() };
        if let Some((dir, _)) = path.rsplit_once('/') {
            // A setgid directory passes on its group, and passes the bit on to directories.
            let parent = &self.nodes[self.paths[dir]].attributes;
            if parent.permissions & SETGID != 0 {
                attributes.gid = parent.gid;
                if file_type == FileType::Directory {
                    attributes.permissions |= SETGID;
                }
            }
        }
        self.nodes.push(Node { file_type, bytes: bytes.into(), mtime: NOW, attributes });
        Some(())
    }

    fn node(&mut self, path: Path) -> Option<&mut Node> {
        Some(&mut self.nodes[*self.paths.get(path)?])
    }

    /// The content of a regular file that is being modified.
    fn file(&mut self, path: Path) -> Option<&mut Vec<u8>> {
        let node = self.node(path)?;
        if node.file_type != FileType::File {
            return None;
        }
        node.mtime = NOW;
        Some(Rc::make_mut(&mut node.bytes))
    }

    /// Applies `op`, with `seed` deciding what it writes. Returns `None` if it has to be refused.
    pub fn apply(&mut self, op: &Op, seed: u64) -> Option<()> {
        match *op {
            Op::Create(path) => self.add(path, FileType::File, Vec::new())?,
            Op::Mkdir(path) => self.add(path, FileType::Directory, Vec::new())?,
            Op::Symlink(path, len) => self.add(path, FileType::Symlink, pattern(seed, len))?,
            Op::Publish(path, len) => self.add(path, FileType::File, data(seed, 0..len))?,
            Op::Append(path, len) => {
                let bytes = self.file(path)?;
                bytes.extend(data(seed, bytes.len()..bytes.len() + len));
            }
            Op::Overwrite(path, ref range) => {
                let bytes = self.file(path)?;
                bytes.resize(bytes.len().max(range.end), 0);
                bytes[range.clone()].copy_from_slice(&data(seed, range.clone()));
            }
            Op::Truncate(path, size) => self.file(path)?.resize(size, 0),
            Op::Punch(path, ref range) | Op::Zero(path, ref range) => {
                let bytes = self.file(path)?;
                let end = range.end.min(bytes.len());
                if range.start < end {
                    bytes[range.start..end].fill(0);
                }
            }
            Op::Allocate(path, _) => {
                // Only the modification time changes.
                self.file(path)?;
            }
            Op::Link(from, to) => {
                if self.is_dir(from) {
                    return None;
                }
                let id = *self.paths.get(from)?;
                self.link(to, id)?;
            }
            Op::Unlink(path) => {
                if self.is_dir(path) {
                    return None;
                }
                self.paths.remove(path)?;
            }
            Op::Rmdir(path) => {
                if !self.is_dir(path) || !self.below(path).is_empty() {
                    return None;
                }
                self.paths.remove(path);
            }
            Op::Rename(from, to) => self.rename(from, to)?,
            Op::Whiteout(from, to) => {
                self.rename(from, to)?;
                if self.add(from, FileType::Char, Vec::new()).is_some() {
                    self.node(from)?.attributes.permissions = 0;
                }
            }
            Op::Exchange(one, other) => self.exchange(one, other)?,
            Op::SetXattr(path, len) => self.node(path)?.attributes.xattr = Some(pattern(seed, len)),
            Op::Own(path, permissions) => {
                let attributes = &mut self.node(path)?.attributes;
                attributes.permissions = permissions;
                attributes.uid = seed as u32;
                attributes.gid = permissions;
                if attributes.acl.is_some() {
                    attributes.acl = Some(acl(permissions));
                }
            }
            Op::SetAcl(path, permissions) => {
                let attributes = &mut self.node(path)?.attributes;
                attributes.permissions = attributes.permissions & !0o777 | permissions;
                attributes.acl = Some(acl(permissions));
            }
            Op::SetTimes(path) => {
                let node = self.node(path)?;
                node.attributes.atime = 1 << 40 | seed as i64;
                node.mtime = if node.file_type == FileType::File { seed as i64 } else { NOW };
            }
            Op::Open(path) => {
                self.node(path)?;
            }
            Op::Fsync => {}
        }
        Some(())
    }

    fn rename(&mut self, from: Path, to: Path) -> Option<()> {
        let moved = self.paths.get(from)?;
        if let Some(replaced) = self.paths.get(to) {
            if replaced == moved {
                return Some(());
            }
            if self.is_dir(from) != self.is_dir(to) || !self.below(to).is_empty() {
                return None;
            }
        }
        if !self.has_parent(to) || is_inside(to, from) {
            return None;
        }
        for path in self.below(from).into_iter().chain([from.into()]) {
            let id = self.paths.remove(&path)?;
            self.paths.insert(path.replacen(from, to, 1), id);
        }
        Some(())
    }

    fn exchange(&mut self, one: Path, other: Path) -> Option<()> {
        if is_inside(one, other) || is_inside(other, one) {
            return None;
        }
        if self.paths.get(one)? != self.paths.get(other)? {
            let temporary = "~";
            self.rename(one, temporary)?;
            self.rename(other, one)?;
            self.rename(temporary, other)?;
        }
        Some(())
    }

    /// Reads all of a real filesystem.
    pub fn of(fs: &Fs) -> Result<Self> {
        let mut model = Self::default();
        let mut ids = HashMap::new();
        let mut pending = vec![(String::new(), Ino::ROOT)];
        while let Some((prefix, dir)) = pending.pop() {
            for entry in fs.list(dir)? {
                let ip = fs.follow(dir, entry.target)?;
                let ino = ip.ino;
                let file_type = ip.file_type();
                let path = format!("{prefix}{}", String::from_utf8_lossy(&entry.name));
                let bytes = match file_type {
                    FileType::File => content(fs, ino)?,
                    FileType::Symlink => fs.readlink(ino)?,
                    _ => Vec::new(),
                };
                if file_type == FileType::Directory {
                    pending.push((format!("{path}/"), ino));
                }
                // All hard links to an inode lead to the node that was made for the first.
                let id = *ids.entry(ino).or_insert(model.nodes.len());
                model.paths.insert(path, id);
                let mut xattrs = fs.xattrs(ino)?;
                let attributes = Attributes {
                    permissions: ip.permissions(),
                    uid: ip.uid,
                    gid: ip.gid,
                    atime: ip.atime.seconds,
                    xattr: xattrs.remove(XATTR),
                    acl: xattrs.remove(ACCESS_ACL),
                };
                let mtime = if file_type == FileType::File { ip.mtime.seconds } else { NOW };
                model.nodes.push(Node { file_type, bytes: bytes.into(), mtime, attributes });
            }
        }
        Ok(model)
    }

    /// Whether both have the same paths, types, attributes and hard links, and `same_content` accepts
    /// each node of `other`, given the node's index here.
    pub fn agrees(&self, other: &Self, same_content: impl Fn(usize, &Node) -> bool) -> bool {
        if !self.paths.keys().eq(other.paths.keys()) {
            return false;
        }
        // The hard links are the same if each node here is paired with exactly one node there.
        let mut partner_there = HashMap::new();
        let mut partner_here = HashMap::new();
        for (&here, &there) in self.paths.values().zip(other.paths.values()) {
            if *partner_there.entry(here).or_insert(there) != there
                || *partner_here.entry(there).or_insert(here) != here
            {
                return false;
            }
            let ours = &self.nodes[here];
            let theirs = &other.nodes[there];
            if ours.file_type != theirs.file_type
                || ours.attributes != theirs.attributes
                || !same_content(here, theirs)
            {
                return false;
            }
        }
        true
    }

    pub fn equals(&self, other: &Self) -> bool {
        self.agrees(other, |id, node| *node == self.nodes[id])
    }
}
