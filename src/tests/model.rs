//! A filesystem as a tree of byte vectors, which shares no code with the real one.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use nix::errno::Errno;

use super::{content, pattern};
use crate::error::Result;
use crate::fs::{Change, Fallocate, Fs, New, Rename, SetXattr};
use crate::layout::{FileType, Ino};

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
    SetXattr(Path, usize),
    /// Keeps the file in use, even after it is unlinked.
    Open(Path),
    Fsync,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub file_type: FileType,
    /// A file's content, or a symlink's target.
    pub bytes: Rc<Vec<u8>>,
    pub xattr: Option<Vec<u8>>,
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
        self.nodes.push(Node { file_type, bytes: bytes.into(), xattr: None });
        Some(())
    }

    fn file(&mut self, path: Path) -> Option<&mut Vec<u8>> {
        self.is(path, FileType::File).then(|| Rc::make_mut(&mut self.nodes[self.paths[path]].bytes))
    }

    /// Applies the operation that has number `seed`, unless it has to fail.
    pub fn apply(&mut self, op: &Op, seed: u64) -> Option<()> {
        match *op {
            Op::Create(path) => self.add(path, FileType::File, Vec::new())?,
            Op::Mkdir(path) => self.add(path, FileType::Directory, Vec::new())?,
            Op::Symlink(path, len) => self.add(path, FileType::Symlink, pattern(seed, len))?,
            Op::Append(path, len) => self.file(path)?.extend(pattern(seed, len)),
            Op::Overwrite(path, ref range) => {
                let bytes = self.file(path)?;
                bytes.resize(bytes.len().max(range.end), 0);
                bytes[range.clone()].copy_from_slice(&pattern(seed, range.len()));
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
            Op::SetXattr(path, len) => {
                self.nodes[*self.paths.get(path)?].xattr = Some(pattern(seed, len))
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

    /// Reads all of a real filesystem.
    pub fn of(fs: &Fs) -> Result<Self> {
        let (mut model, mut ids) = (Self::default(), HashMap::new());
        let mut pending = vec![(String::new(), Ino::ROOT)];
        while let Some((prefix, dir)) = pending.pop() {
            for entry in fs.list(dir)? {
                let (ino, file_type) =
                    (entry.target.ino, fs.follow(dir, entry.target)?.file_type());
                let path = format!("{prefix}{}", String::from_utf8_lossy(&entry.name));
                let bytes = match file_type {
                    FileType::File => content(fs, ino)?,
                    FileType::Symlink => fs.readlink(ino)?,
                    _ => Vec::new(),
                };
                pending
                    .extend((file_type == FileType::Directory).then(|| (format!("{path}/"), ino)));
                model.paths.insert(path, *ids.entry(ino).or_insert(model.nodes.len()));
                model.nodes.push(Node {
                    file_type,
                    bytes: bytes.into(),
                    xattr: fs.xattrs(ino)?.remove(XATTR),
                });
            }
        }
        Ok(model)
    }

    /// Whether both have the same paths, types, attributes and hard links, and `same_bytes` accepts
    /// each content of `other`, given the node's index here.
    pub fn agrees(&self, other: &Self, same_bytes: impl Fn(usize, &[u8]) -> bool) -> bool {
        let (mut forth, mut back) = (HashMap::new(), HashMap::new());
        self.paths.keys().eq(other.paths.keys())
            && self.paths.values().zip(other.paths.values()).all(|(&here, &there)| {
                let (ours, theirs) = (&self.nodes[here], &other.nodes[there]);
                (*forth.entry(here).or_insert(there), *back.entry(there).or_insert(here))
                    == (there, here)
                    && (ours.file_type, &ours.xattr) == (theirs.file_type, &theirs.xattr)
                    && same_bytes(here, &theirs.bytes)
            })
    }

    pub fn equals(&self, other: &Self) -> bool {
        self.agrees(other, |id, bytes| bytes == *self.nodes[id].bytes)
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
    match op {
        Op::Create(path) => create(path, FileType::File, b"")?,
        Op::Mkdir(path) => create(path, FileType::Directory, b"")?,
        Op::Symlink(path, len) => create(path, FileType::Symlink, &pattern(seed, *len))?,
        Op::Append(path, len) => {
            *len = fs.write(find(path)?.ino, find(path)?.size, &pattern(seed, *len))?
        }
        Op::Overwrite(path, range) => {
            range.end = range.start
                + fs.write(find(path)?.ino, range.start as u64, &pattern(seed, range.len()))?;
        }
        Op::Truncate(path, size) => {
            _ = fs.setattr(
                find(path)?.ino,
                &Change { size: Some(*size as u64), ..Change::default() },
            )?
        }
        Op::Punch(path, range) => fallocate(path, range, true)?,
        Op::Allocate(path, range) => fallocate(path, range, false)?,
        Op::Link(from, to) => {
            fs.forget(fs.link(find(from)?.ino, parent(to)?.0, parent(to)?.1)?.ino, 1)?
        }
        Op::Unlink(path) => parent(path).and_then(|(dir, name)| fs.unlink(dir, name))?,
        Op::Rmdir(path) => parent(path).and_then(|(dir, name)| fs.rmdir(dir, name))?,
        Op::Rename(from, to) => fs.rename(parent(from)?, parent(to)?, Rename::Replace)?,
        Op::SetXattr(path, len) => {
            fs.setxattr(find(path)?.ino, XATTR, Some(&pattern(seed, *len)), SetXattr::Any)?
        }
        Op::Open(path) => fs.hold(find(path)?.ino),
        Op::Fsync => fs.sync()?,
    }
    Ok(())
}

impl Op {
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
        match rng.u8(..28) {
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
            _ => Op::Fsync,
        }
    }
}
