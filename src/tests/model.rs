//! A filesystem as a tree of byte vectors, which shares no code with the real one.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use nix::errno::Errno;

use super::{content, pattern};
use crate::error::Result;
use crate::fs::{ACCESS_ACL, Change, Fallocate, Fs, Inode, New, Rename, SetXattr};
use crate::layout::{BLOCK, FileType, Ino, Kind, MAGIC, Time};

type Path = &'static str;
const XATTR: &[u8] = b"user.x";
const SETGID: u32 = 0o2000;

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Create(Path),
    Mkdir(Path),
    Symlink(Path, usize),
    Append(Path, usize),
    Overwrite(Path, Range<usize>),
    Truncate(Path, usize),
    Punch(Path, Range<usize>),
    /// Preallocates, and keeps the size.
    Allocate(Path, Range<usize>),
    Link(Path, Path),
    Unlink(Path),
    Rmdir(Path),
    Rename(Path, Path),
    Exchange(Path, Path),
    /// Renames, and leaves a whiteout.
    Whiteout(Path, Path),
    /// Makes a temporary file, writes to it, and names it.
    Publish(Path, usize),
    SetXattr(Path, usize),
    /// Sets the permissions, the owner and the group at once.
    Own(Path, u32),
    /// Sets an access ACL that stands for these permissions.
    SetAcl(Path, u32),
    SetTimes(Path),
    /// Keeps the file in use, even after it is unlinked.
    Open(Path),
    Fsync,
}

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

/// An access ACL with one named user, in Linux's form.
fn acl(permissions: u32) -> Vec<u8> {
    const VERSION: u32 = 2;
    const NO_ID: u32 = !0;
    let owner = permissions >> 6 & 7;
    let mask = permissions >> 3 & 7;
    let other = permissions & 7;
    // The tags stand for the owner, a named user, the group, the mask and all others.
    let entries =
        [(1, owner, NO_ID), (2, 6, 77), (4, 4, NO_ID), (16, mask, NO_ID), (32, other, NO_ID)];
    let mut bytes = VERSION.to_le_bytes().to_vec();
    for (tag, rights, id) in entries {
        bytes.extend((tag | rights << 16).to_le_bytes());
        bytes.extend(id.to_le_bytes());
    }
    bytes
}

/// What an operation writes to a range of a file. For one seed in four, each block of the file
/// starts like a log record or a superblock, which recovery must not take it for.
fn data(seed: u64, range: Range<usize>) -> Vec<u8> {
    let mut bytes = pattern(seed, range.len());
    let kind = match seed % 8 {
        0 => Kind::LogRecord,
        1 => Kind::Superblock,
        _ => return bytes,
    };
    let mut lookalike = [0; BLOCK];
    kind.label().stamp(&mut lookalike);
    lookalike[16..24].copy_from_slice(&MAGIC);
    for (offset, byte) in range.zip(&mut bytes) {
        let in_block = offset % BLOCK;
        if (4..24).contains(&in_block) {
            *byte = lookalike[in_block];
        }
    }
    bytes
}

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
            Op::Punch(path, ref range) => {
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

/// The directory that the last name of `path` is in, and that name. No symlink is followed.
fn parent_of(fs: &Fs, path: Path) -> Result<(Ino, &'static [u8])> {
    let (dirs, name) = path.rsplit_once('/').unwrap_or(("", path));
    let mut dir = Ino::ROOT;
    for step in dirs.split_terminator('/') {
        dir = fs.find(dir, step.as_bytes())?.ok_or(Errno::ENOENT)?.ino;
    }
    Ok((dir, name.as_bytes()))
}

/// Performs `op` on the real filesystem, as [`Model::apply`] does on the model. After a short
/// write, `op` is shortened to what was written.
pub fn perform(fs: &Fs, op: &mut Op, seed: u64) -> Result<()> {
    let parent = |path| parent_of(fs, path);
    let find = |path| -> Result<Inode> {
        let (dir, name) = parent(path)?;
        Ok(fs.find(dir, name)?.ok_or(Errno::ENOENT)?)
    };
    let create = |path, file_type: FileType, target: &[u8]| {
        let (dir, name) = parent(path)?;
        let new = New { mode: file_type.mode(0o755), target, ..New::default() };
        let ip = fs.create(dir, Some(name), &new)?;
        fs.forget(ip.ino, 1)
    };
    let fallocate = |path, range: &Range<usize>, how: Fallocate| {
        fs.fallocate(find(path)?.ino, range.start as u64, range.len() as u64, how)
    };
    let setattr = |path, change: Change| -> Result<()> {
        fs.setattr(find(path)?.ino, &change)?;
        Ok(())
    };
    match op {
        Op::Create(path) => create(path, FileType::File, b"")?,
        Op::Mkdir(path) => create(path, FileType::Directory, b"")?,
        Op::Symlink(path, len) => create(path, FileType::Symlink, &pattern(seed, *len))?,
        Op::Append(path, len) => {
            let ip = find(path)?;
            let end = ip.size as usize;
            *len = fs.write(ip.ino, ip.size, &data(seed, end..end + *len))?;
        }
        Op::Overwrite(path, range) => {
            let written =
                fs.write(find(path)?.ino, range.start as u64, &data(seed, range.clone()))?;
            range.end = range.start + written;
        }
        Op::Publish(path, len) => {
            let (dir, name) = parent(path)?;
            let new = New { mode: FileType::File.mode(0o755), ..New::default() };
            let ino = fs.create(dir, None, &new)?.ino;
            let named =
                fs.write_all(ino, 0, &data(seed, 0..*len)).and_then(|()| fs.link(ino, dir, name));
            // `create` and `link` each take a hold. The holds end even if the file got no name.
            fs.forget(ino, 2)?;
            named?;
        }
        Op::Truncate(path, size) => {
            setattr(path, Change { size: Some(*size as u64), ..Change::default() })?
        }
        Op::Own(path, mode) => {
            let change = Change {
                permissions: Some(*mode),
                uid: Some(seed as u32),
                gid: Some(*mode),
                ..Change::default()
            };
            setattr(path, change)?;
        }
        Op::SetTimes(path) => {
            let atime = Some(Time::new(1 << 40 | seed as i64, 0));
            let mtime = Some(Time::new(seed as i64, 0));
            setattr(path, Change { atime, mtime, ..Change::default() })?;
        }
        Op::SetAcl(path, permissions) => {
            fs.setxattr(find(path)?.ino, ACCESS_ACL, Some(&acl(*permissions)), SetXattr::Any)?
        }
        Op::Whiteout(from, to) => {
            fs.rename(parent(from)?, parent(to)?, Rename::Replace, Some((0, 0)))?
        }
        Op::Exchange(one, other) => {
            fs.rename(parent(one)?, parent(other)?, Rename::Exchange, None)?
        }
        Op::Punch(path, range) => {
            fallocate(path, range, Fallocate { punch: true, allocate: false, extend: false })?
        }
        Op::Allocate(path, range) => {
            fallocate(path, range, Fallocate { punch: false, allocate: true, extend: false })?
        }
        Op::Link(from, to) => {
            let ino = find(from)?.ino;
            let (dir, name) = parent(to)?;
            let linked = fs.link(ino, dir, name)?;
            fs.forget(linked.ino, 1)?;
        }
        Op::Unlink(path) => {
            let (dir, name) = parent(path)?;
            fs.unlink(dir, name)?;
        }
        Op::Rmdir(path) => {
            let (dir, name) = parent(path)?;
            fs.rmdir(dir, name)?;
        }
        Op::Rename(from, to) => fs.rename(parent(from)?, parent(to)?, Rename::Replace, None)?,
        Op::SetXattr(path, len) => {
            fs.setxattr(find(path)?.ino, XATTR, Some(&pattern(seed, *len)), SetXattr::Any)?
        }
        Op::Open(path) => fs.hold(find(path)?.ino),
        Op::Fsync => fs.sync()?,
    }
    Ok(())
}

impl Op {
    /// An upper bound on the free blocks that the operation needs.
    pub fn blocks(&self) -> u32 {
        let bytes = match self {
            Op::Append(_, len) | Op::Publish(_, len) => *len,
            Op::Overwrite(_, range) | Op::Allocate(_, range) => range.len(),
            _ => 0,
        };
        (bytes / BLOCK) as u32 + 6
    }

    /// The errnos with which it may be refused because of what its paths lead to.
    pub fn refusals(&self) -> Vec<Errno> {
        use Errno::{EEXIST, EINVAL, EISDIR, ENOENT, ENOTDIR, ENOTEMPTY, EPERM};
        let particular: &[Errno] = match self {
            Op::Fsync => return Vec::new(),
            Op::Create(_) | Op::Mkdir(_) | Op::Symlink(..) | Op::Publish(..) => &[EEXIST],
            Op::Append(..)
            | Op::Overwrite(..)
            | Op::Truncate(..)
            | Op::Punch(..)
            | Op::Allocate(..) => &[EISDIR, EINVAL],
            Op::Link(..) => &[EEXIST, EPERM],
            Op::Unlink(_) => &[EISDIR],
            Op::Rmdir(_) => &[ENOTEMPTY],
            Op::Rename(..) | Op::Whiteout(..) => &[EISDIR, ENOTEMPTY, EINVAL],
            Op::Exchange(..) => &[EINVAL],
            Op::SetXattr(..) | Op::Own(..) | Op::SetAcl(..) | Op::SetTimes(_) | Op::Open(_) => &[],
        };
        // Any path may lead to nothing, or through something that is not a directory.
        [&[ENOENT, ENOTDIR], particular].concat()
    }

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        const FILES: [Path; 8] = ["a", "b", "c", "f", "d/a", "d/c", "e/a", "d/e/a"];
        const DIRS: [Path; 4] = ["d", "e", "d/e", "e/d"];
        let file = FILES[rng.usize(..FILES.len())];
        let other = FILES[rng.usize(..FILES.len())];
        let dir = DIRS[rng.usize(..DIRS.len())];
        let other_dir = DIRS[rng.usize(..DIRS.len())];
        let start = random_size(rng);
        let len = random_size(rng);
        match rng.u8(..36) {
            0..4 => Op::Create(file),
            4 => Op::Mkdir(dir),
            5 => Op::Symlink(file, len % 4095 + 1),
            6..10 => Op::Append(file, len),
            10..13 => Op::Overwrite(file, start..start + len),
            13..15 => Op::Truncate(file, start - 1),
            15 => Op::Punch(file, start..start + len),
            16 => Op::Allocate(file, start..start + len),
            17 => Op::Link(file, other),
            18..20 => Op::Unlink(file),
            20 => Op::Rmdir(dir),
            21..23 => Op::Rename(file, other),
            23 => Op::Rename(dir, other_dir),
            24 => Op::SetXattr(file, len % 3000),
            25 => Op::Open(file),
            26 => Op::Exchange([file, dir][len % 2], [other, other_dir][start % 2]),
            27 => Op::Publish(file, len),
            28..30 => Op::Own([file, dir][start % 2], len as u32 & 0o7777),
            30 => Op::SetAcl([file, dir][start % 2], len as u32 & 0o777),
            31 => Op::SetTimes(file),
            32 => Op::Whiteout(file, other),
            _ => Op::Fsync,
        }
    }
}

/// A number of bytes that is within a block, spans a few blocks, or may be more than the log takes
/// and the direct addresses reach. One in three is a whole number of blocks.
fn random_size(rng: &mut fastrand::Rng) -> usize {
    let most = [3000, 20_000, 200_000][rng.usize(..3)];
    let size = rng.usize(1..most);
    let unit = [1, 1, BLOCK][rng.usize(..3)];
    size.next_multiple_of(unit)
}
