//! A filesystem as a tree of byte vectors, which shares no code with the real one.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use nix::errno::Errno;

use super::{content, pattern};
use crate::error::Result;
use crate::fs::{ACCESS_ACL, Change, Fallocate, Fs, New, Rename, SetXattr};
use crate::layout::{BLOCK, FileType, Ino, Kind, MAGIC, Time};

type Path = &'static str;
const XATTR: &[u8] = b"user.x";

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
    owner: (u32, u32),
    atime: i64,
    xattr: Option<Vec<u8>>,
    acl: Option<Vec<u8>>,
}

/// The time on the tests' clock.
pub const NOW: i64 = 1;

/// An access ACL with one named user, in Linux's form.
fn acl(permissions: u32) -> Vec<u8> {
    let [other, mask, owner] = [0, 3, 6].map(|shift| permissions >> shift & 7);
    let entries = [(1, owner, !0), (2, 6, 77), (4, 4, !0), (16, mask, !0), (32, other, !0)];
    let words = entries.into_iter().flat_map(|(tag, rights, id)| [tag | rights << 16, id]);
    [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
}

/// What an operation writes to a range of a file. Some of it starts like a record or a superblock.
fn data(seed: u64, range: Range<usize>) -> Vec<u8> {
    let (mut bytes, mut start) = (pattern(seed, range.len()), [0; BLOCK]);
    let kind = [Kind::LogRecord, Kind::Superblock].get(seed as usize % 8);
    kind.inspect(|kind| kind.label().stamp(&mut start));
    start[16..24].copy_from_slice(&MAGIC);
    let places = range.map(|at| at % BLOCK).zip(&mut bytes);
    places
        .filter(|(at, _)| kind.is_some() && (4..24).contains(at))
        .for_each(|(at, byte)| *byte = start[at]);
    bytes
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

    fn below(&self, path: &str) -> Vec<String> {
        self.paths.keys().filter(|other| other.starts_with(&format!("{path}/"))).cloned().collect()
    }

    fn name(&mut self, path: Path, id: usize) -> Option<()> {
        (self.has_parent(path) && !self.paths.contains_key(path))
            .then(|| _ = self.paths.insert(path.into(), id))
    }

    fn add(&mut self, path: Path, file_type: FileType, bytes: Vec<u8>) -> Option<()> {
        self.name(path, self.nodes.len())?;
        let mut attributes = Attributes { permissions: 0o755, atime: NOW, ..Attributes::default() };
        let parent = path.rsplit_once('/').map(|(dir, _)| &self.nodes[self.paths[dir]].attributes);
        if let Some(parent) = parent.filter(|dir| dir.permissions & 0o2000 != 0) {
            attributes.owner.1 = parent.owner.1;
            attributes.permissions |= if file_type == FileType::Directory { 0o2000 } else { 0 };
        }
        self.nodes.push(Node { file_type, bytes: bytes.into(), mtime: NOW, attributes });
        Some(())
    }

    fn node(&mut self, path: Path) -> Option<&mut Node> {
        Some(&mut self.nodes[*self.paths.get(path)?])
    }

    /// The content of a regular file that is being modified.
    fn file(&mut self, path: Path) -> Option<&mut Vec<u8>> {
        let node = self.node(path).filter(|node| node.file_type == FileType::File)?;
        node.mtime = NOW;
        Some(Rc::make_mut(&mut node.bytes))
    }

    /// Applies the operation that has number `seed`, unless it has to fail.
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
                self.file(path)?.iter_mut().take(range.end).skip(range.start).for_each(|b| *b = 0)
            }
            Op::Allocate(path, _) => _ = self.file(path)?,
            Op::Link(from, to) => {
                self.name(to, *self.paths.get(from).filter(|_| !self.is_dir(from))?)?
            }
            Op::Unlink(path) if !self.is_dir(path) => _ = self.paths.remove(path)?,
            Op::Rmdir(path) if self.is_dir(path) && self.below(path).is_empty() => {
                _ = self.paths.remove(path)
            }
            Op::Unlink(_) | Op::Rmdir(_) => return None,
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
                (attributes.permissions, attributes.owner) =
                    (permissions, (seed as u32, permissions));
                attributes.acl.iter_mut().for_each(|old| *old = acl(permissions));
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
            Op::Open(path) => _ = self.paths.get(path)?,
            Op::Fsync => {}
        }
        Some(())
    }

    fn rename(&mut self, from: Path, to: Path) -> Option<()> {
        if self.paths.get(from)? == self.paths.get(to).unwrap_or(&usize::MAX) {
            return Some(());
        }
        let replaceable = self.is_dir(from) == self.is_dir(to) && self.below(to).is_empty();
        let possible = self.has_parent(to) && !to.starts_with(&format!("{from}/"));
        (possible && (replaceable || !self.paths.contains_key(to))).then_some(())?;
        for path in self.below(from).into_iter().chain([from.into()]) {
            let id = self.paths.remove(&path)?;
            self.paths.insert(path.replacen(from, to, 1), id);
        }
        Some(())
    }

    fn exchange(&mut self, one: Path, other: Path) -> Option<()> {
        let contains = |outer: Path, inner: Path| inner.starts_with(&format!("{outer}/"));
        let exist = self.paths.contains_key(one) && self.paths.contains_key(other);
        (exist && !contains(one, other) && !contains(other, one)).then_some(())?;
        if self.paths[one] != self.paths[other] {
            [(one, "~"), (other, one), ("~", other)]
                .into_iter()
                .try_for_each(|(from, to)| self.rename(from, to))?;
        }
        Some(())
    }

    /// Reads all of a real filesystem.
    pub fn of(fs: &Fs) -> Result<Self> {
        let (mut model, mut ids) = (Self::default(), HashMap::new());
        let mut pending = vec![(String::new(), Ino::ROOT)];
        while let Some((prefix, dir)) = pending.pop() {
            for entry in fs.list(dir)? {
                let ip = fs.follow(dir, entry.target)?;
                let (ino, file_type) = (ip.ino, ip.file_type());
                let path = format!("{prefix}{}", String::from_utf8_lossy(&entry.name));
                let bytes = match file_type {
                    FileType::File => content(fs, ino)?,
                    FileType::Symlink => fs.readlink(ino)?,
                    _ => Vec::new(),
                };
                pending
                    .extend((file_type == FileType::Directory).then(|| (format!("{path}/"), ino)));
                model.paths.insert(path, *ids.entry(ino).or_insert(model.nodes.len()));
                let mut xattrs = fs.xattrs(ino)?;
                let attributes = Attributes {
                    permissions: ip.permissions(),
                    owner: (ip.uid, ip.gid),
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
        let (mut forth, mut back) = (HashMap::new(), HashMap::new());
        self.paths.keys().eq(other.paths.keys())
            && self.paths.values().zip(other.paths.values()).all(|(&here, &there)| {
                let (ours, theirs) = (&self.nodes[here], &other.nodes[there]);
                (*forth.entry(here).or_insert(there), *back.entry(there).or_insert(here))
                    == (there, here)
                    && (ours.file_type, &ours.attributes) == (theirs.file_type, &theirs.attributes)
                    && same_content(here, theirs)
            })
    }

    pub fn equals(&self, other: &Self) -> bool {
        self.agrees(other, |id, node| *node == self.nodes[id])
    }
}

/// Does the same to the real filesystem. A short write shortens `op` to what was done.
pub fn perform(fs: &Fs, op: &mut Op, seed: u64) -> Result<()> {
    let parent = |path: Path| -> Result<(Ino, &[u8])> {
        let (dirs, name) = path.rsplit_once('/').unwrap_or(("", path));
        let step = |dir, name: &str| -> Result<Ino> {
            Ok(fs.find(dir, name.as_bytes())?.ok_or(Errno::ENOENT)?.ino)
        };
        Ok((dirs.split_terminator('/').try_fold(Ino::ROOT, step)?, name.as_bytes()))
    };
    let find =
        |path| parent(path).and_then(|(dir, name)| Ok(fs.find(dir, name)?.ok_or(Errno::ENOENT)?));
    let create = |path, file_type: FileType, target: &[u8]| {
        let ((dir, name), new) =
            (parent(path)?, New { mode: file_type.mode(0o755), target, ..New::default() });
        fs.forget(fs.create(dir, Some(name), &new)?.ino, 1)
    };
    let fallocate = |path, range: &Range<usize>, punch: bool| {
        let how = Fallocate { punch, allocate: !punch, extend: false };
        fs.fallocate(find(path)?.ino, range.start as u64, range.len() as u64, how)
    };
    let (set, none) =
        (|path, change| fs.setattr(find(path)?.ino, &change).map(drop), Change::default());
    match op {
        Op::Create(path) => create(path, FileType::File, b"")?,
        Op::Mkdir(path) => create(path, FileType::Directory, b"")?,
        Op::Symlink(path, len) => create(path, FileType::Symlink, &pattern(seed, *len))?,
        Op::Append(path, len) => {
            let (ino, end) = find(path).map(|ip| (ip.ino, ip.size as usize))?;
            *len = fs.write(ino, end as u64, &data(seed, end..end + *len))?
        }
        Op::Overwrite(path, range) => {
            range.end = range.start
                + fs.write(find(path)?.ino, range.start as u64, &data(seed, range.clone()))?;
        }
        Op::Publish(path, len) => {
            let (dir, name) = parent(path)?;
            let ino = fs
                .create(dir, None, &New { mode: FileType::File.mode(0o755), ..New::default() })?
                .ino;
            let named =
                fs.write_all(ino, 0, &data(seed, 0..*len)).and_then(|()| fs.link(ino, dir, name));
            fs.forget(ino, 2).and(named)?;
        }
        Op::Truncate(path, size) => set(path, Change { size: Some(*size as u64), ..none })?,
        Op::Own(path, mode) => set(
            path,
            Change { permissions: Some(*mode), uid: Some(seed as u32), gid: Some(*mode), ..none },
        )?,
        Op::SetTimes(path) => {
            let [atime, mtime] = [1 << 40 | seed, seed].map(|at| Some(Time::new(at as i64, 0)));
            set(path, Change { atime, mtime, ..none })?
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
        Op::Punch(path, range) => fallocate(path, range, true)?,
        Op::Allocate(path, range) => fallocate(path, range, false)?,
        Op::Link(from, to) => {
            fs.forget(fs.link(find(from)?.ino, parent(to)?.0, parent(to)?.1)?.ino, 1)?
        }
        Op::Unlink(path) => parent(path).and_then(|(dir, name)| fs.unlink(dir, name))?,
        Op::Rmdir(path) => parent(path).and_then(|(dir, name)| fs.rmdir(dir, name))?,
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
    /// More blocks than it can need.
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
        let [file, other] = [(); 2].map(|()| FILES[rng.usize(..FILES.len())]);
        let [dir, other_dir] = [(); 2].map(|()| DIRS[rng.usize(..DIRS.len())]);
        // Within a block, a few blocks, or past what the log takes and the direct addresses reach.
        let [start, len] = [(); 2].map(|()| {
            let most = [3000, 20_000, 200_000][rng.usize(..3)];
            rng.usize(1..most).next_multiple_of([1, 1, 4096][rng.usize(..3)])
        });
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
