//! Reading directories: finding and listing entries.

use std::sync::Arc;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::index::{self, Index};
use crate::cache::Buf;
use crate::error::{Error, Result, ensure};
use crate::fs::Fs;
use crate::fs::inode::Inode;
use crate::layout::dirent::{self, MAX_NAME, Target};
use crate::layout::{self, BLOCK64, FileType, Ino, Kind};

/// readdir positions below this one are those of `.` and `..`.
pub const FIRST_STORED: u64 = 2;

pub struct DirEntry {
    pub name: Vec<u8>,
    pub target: Target,
    /// The position at which to go on after this entry.
    pub next: u64,
}

impl Inode {
    pub fn target(&self) -> Target {
        Target { ino: self.ino, file_type: self.file_type() }
    }
}

impl Fs {
    /// `dir_block` for a pass over the whole directory: it reads ahead, and checks every entry.
    pub fn scan_block(&self, dir: &Inode, lbn: u32) -> Result<Option<Buf<'_>>> {
        let Some(block) = self.bmap(dir, lbn, 1)?.start else { return Ok(None) };
        let ahead = self.ahead_in_directory(dir, lbn, block);
        let buf = self.disk().read_with(block, Kind::Directory.of(dir.ino.0, lbn), &ahead)?;
        if !dirent::is_well_formed(layout::body(&buf)) {
            return Err(Error::damaged(block, "malformed directory entries"));
        }
        Ok(Some(buf))
    }

    /// The index of a locked directory.
    pub fn index(&self, dir: &Inode) -> Result<index::Shared> {
        ensure(dir.is_dir(), Errno::ENOTDIR)?;
        if let Some(index) = self.indexes.lock().get(dir.ino, dir.size_in_blocks()) {
            return Ok(index);
        }
        let mut index = Index::default();
        for lbn in 0..dir.size_in_blocks() {
            match self.scan_block(dir, lbn) {
                Ok(Some(buf)) => {
                    for (_, name, _) in dirent::entries(layout::body(&buf)) {
                        index.insert(name, lbn);
                    }
                    index.set_room(lbn, dirent::room(layout::body(&buf)));
                }
                Ok(None) => {}
                Err(error) if error.damage().is_some() => index.damage = Some(error),
                Err(error) => return Err(error),
            }
        }
        // A read that has failed may work next time, so an index that lacks its block is not kept.
        let lasting = !matches!(index.damage, Some(Error::Io(_)));
        let index = Arc::new(Mutex::new(index));
        if lasting {
            self.indexes.lock().insert(dir.ino, index.clone(), dir.size_in_blocks());
        }
        Ok(index)
    }

    /// Finds `name` in a locked directory, and says in which logical block.
    pub fn search(&self, dir: &Inode, name: &[u8]) -> Result<Option<(Target, u32)>> {
        ensure(name.len() <= MAX_NAME, Errno::ENAMETOOLONG)?;
        let index = self.index(dir)?;
        let candidates = index.lock().candidates(name);
        for lbn in candidates {
            let Some(buf) = self.dir_block(dir, lbn)? else { continue };
            for (_, stored_name, target) in dirent::entries(layout::body(&buf)) {
                if stored_name == name {
                    return Ok(Some((target, lbn)));
                }
            }
        }
        index.lock().ensure_whole()?;
        Ok(None)
    }

    /// The inode that `name` in `dir` leads to, if there is such a name.
    pub fn find(&self, dir: Ino, name: &[u8]) -> Result<Option<Inode>> {
        let found = self.search(&self.iget(dir)?.inode.read(), name)?;
        found.map(|(target, _)| self.follow(dir, target)).transpose()
    }

    /// Like `find`, and holds the inode until `forget`.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Inode>> {
        let core = self.iget(dir)?;
        let locked = core.inode.read();
        let Some((target, _)) = self.search(&locked, name)? else { return Ok(None) };
        // Under the directory's lock, so that an unlink sees the hold.
        self.hold(target.ino);
        drop(locked);
        let found = self.follow(dir, target);
        if found.is_err() {
            self.forget(target.ino, 1)?;
        }
        found.map(Some)
    }

    /// The inode behind an entry of `dir`. One that contradicts the entry is damage, and a
    /// directory must name `dir` as its parent, so that no walk of the tree can loop.
    pub fn follow(&self, dir: Ino, target: Target) -> Result<Inode> {
        let ip = self.stat(target.ino)?;
        let misplaced = ip.ino == Ino::ROOT || ip.is_dir() && ip.parent != dir.0;
        if ip.target() != target || misplaced {
            return Err(
                self.bad_inode(ip.ino, &format!("contradicts its entry in directory {dir}"))
            );
        }
        Ok(ip)
    }

    /// Returns some of the entries from position `from` on; none at the end. The first position
    /// is 0. An entry that exists throughout a listing is returned exactly once.
    pub fn readdir(&self, ino: Ino, from: u64) -> Result<Vec<DirEntry>> {
        let core = self.iget(ino)?;
        let dir = core.inode.read();
        ensure(dir.is_dir(), Errno::ENOTDIR)?;
        self.note_access(&dir);
        let Some(from) = from.checked_sub(FIRST_STORED) else {
            let dot = |name: &str, ino, next| DirEntry {
                name: name.into(),
                target: Target { ino, file_type: FileType::Directory },
                next,
            };
            let dots = [dot(".", ino, 1), dot("..", Ino(dir.parent), FIRST_STORED)];
            return Ok(dots.into_iter().skip(from as usize).collect());
        };
        let mut entries = Vec::new();
        for lbn in from / BLOCK64..dir.size / BLOCK64 {
            let Some(buf) = self.scan_block(&dir, lbn as u32)? else { continue };
            for (offset, name, target) in dirent::entries(layout::body(&buf)) {
                let at = lbn * BLOCK64 + offset as u64;
                if at >= from {
                    entries.push(DirEntry {
                        name: name.into(),
                        target,
                        next: FIRST_STORED + at + 1,
                    });
                }
            }
            drop(buf);
            if from <= lbn * BLOCK64 {
                self.read_inodes_ahead(entries.iter().map(|entry| entry.target.ino));
            }
            if !entries.is_empty() {
                break;
            }
        }
        Ok(entries)
    }

    /// All of a directory's entries but `.` and `..`, sorted by name.
    pub fn list(&self, dir: Ino) -> Result<Vec<DirEntry>> {
        let mut all = Vec::new();
        let mut from = FIRST_STORED;
        loop {
            all.extend(self.readdir(dir, from)?);
            match all.last() {
                Some(last) if last.next > from => from = last.next,
                _ => break,
            }
        }
        all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        if all.windows(2).any(|pair| pair[0].name == pair[1].name) {
            return Err(self.bad_inode(dir, "lists a name twice"));
        }
        Ok(all)
    }

    pub fn ensure_empty(&self, dir: &Inode) -> Result<()> {
        let index = self.index(dir)?;
        let index = index.lock();
        index.ensure_whole()?;
        ensure(index.is_empty(), Errno::ENOTEMPTY)
    }
}
