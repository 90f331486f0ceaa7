//! Directories: finding, listing, adding and removing entries.

use std::sync::Arc;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::index::{self, Index};
use super::txn::Txn;
use super::{Fs, Inode};
use crate::cache::Buf;
use crate::error::{Error, Result, ensure};
use crate::layout::dirent::{self, MAX_NAME, Target};
use crate::layout::{self, BLOCK64, BODY, FileType, Ino, Kind, MAX_DIR_BLOCKS};

/// readdir positions below this one are those of `.` and `..`.
const FIRST_STORED: u64 = 2;

/// How many symlinks one path may lead through, as in Linux.
const MAX_SYMLINKS: u32 = 40;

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
    /// Reads a directory's logical block, unless it is a hole.
    pub(super) fn dir_block(&self, dir: &Inode, lbn: u32) -> Result<Option<Buf<'_>>> {
        let block = self.bmap(dir, lbn, 1)?.start;
        block.map(|block| self.disk().read(block, Kind::Directory.of(dir.ino.0, lbn))).transpose()
    }

    /// `dir_block` for a pass over the whole directory: it reads ahead, and checks every entry.
    fn scan_block(&self, dir: &Inode, lbn: u32) -> Result<Option<Buf<'_>>> {
        let Some(block) = self.bmap(dir, lbn, 1)?.start else { return Ok(None) };
        let ahead = self.ahead_in_directory(dir, lbn, block);
        let buf = self.disk().read_with(block, Kind::Directory.of(dir.ino.0, lbn), &ahead)?;
        if !dirent::is_well_formed(layout::body(&buf)) {
            return Err(Error::damaged(block, "malformed directory entries"));
        }
        Ok(Some(buf))
    }

    /// The index of a locked directory.
    fn index(&self, dir: &Inode) -> Result<index::Shared> {
        ensure(dir.is_dir(), Errno::ENOTDIR)?;
        if let Some(index) = self.indexes.lock().get(dir.ino, dir.size_in_blocks()) {
            return Ok(index);
        }
        let mut index = Index::default();
        for lbn in 0..dir.size_in_blocks() {
            match self.scan_block(dir, lbn) {
                Ok(Some(buf)) => {
                    dirent::entries(layout::body(&buf))
                        .for_each(|(_, name, _)| index.insert(name, lbn));
                    index.set_room(lbn, dirent::room(layout::body(&buf)));
                }
                Ok(None) => {}
                Err(error) if error.damage().is_some() => index.damage = Some(error),
                Err(error) => return Err(error),
            }
        }
        // A read that has failed may work next time.
        let lasting = !matches!(index.damage, Some(Error::Io(_)));
        let index = Arc::new(Mutex::new(index));
        if lasting {
            self.indexes.lock().insert(dir.ino, index.clone(), dir.size_in_blocks());
        }
        Ok(index)
    }

    /// Finds `name` in a locked directory, and says in which logical block.
    fn search(&self, dir: &Inode, name: &[u8]) -> Result<Option<(Target, u32)>> {
        ensure(name.len() <= MAX_NAME, Errno::ENAMETOOLONG)?;
        let index = self.index(dir)?;
        let candidates = index.lock().candidates(name);
        for lbn in candidates {
            let Some(buf) = self.dir_block(dir, lbn)? else { continue };
            if let Some((.., target)) =
                dirent::entries(layout::body(&buf)).find(|entry| entry.1 == name)
            {
                return Ok(Some((target, lbn)));
            }
        }
        index.lock().damage.clone().map_or(Ok(None), Err)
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
        self.follow(dir, target)
            .map(Some)
            .or_else(|error| self.forget(target.ino, 1).and(Err(error)))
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
            let dots =
                [(".", ino), ("..", Ino(dir.parent))].into_iter().zip(1..).skip(from as usize);
            let entry = |((name, ino), next): ((&str, Ino), u64)| DirEntry {
                name: name.into(),
                target: Target { ino, file_type: FileType::Directory },
                next,
            };
            return Ok(dots.map(entry).collect());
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
                self.expect_inodes(&entries);
            }
            if !entries.is_empty() {
                break;
            }
        }
        Ok(entries)
    }

    /// All of a directory's entries but `.` and `..`, sorted by name.
    pub fn list(&self, dir: Ino) -> Result<Vec<DirEntry>> {
        let (mut all, mut from) = (Vec::new(), FIRST_STORED);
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

    /// Resolves a path from the root. A symlink at its end is followed only if `follow`.
    pub fn namei(&self, path: &[u8], follow: bool) -> Result<Inode> {
        let backwards =
            |path: &[u8]| path.rsplit(|&byte| byte == b'/').map(Vec::from).collect::<Vec<_>>();
        let (mut ip, mut names, mut symlinks) = (self.stat(Ino::ROOT)?, backwards(path), 0);
        while let Some(name) = names.pop() {
            ensure(ip.is_dir(), Errno::ENOTDIR)?;
            let next = match &name[..] {
                b"" | b"." => ip,
                b".." => self.stat(Ino(ip.parent))?,
                name => self.find(ip.ino, name)?.ok_or(Errno::ENOENT)?,
            };
            if next.file_type() != FileType::Symlink || names.is_empty() && !follow {
                ip = next;
                continue;
            }
            symlinks += 1;
            ensure(symlinks <= MAX_SYMLINKS, Errno::ELOOP)?;
            let target = self.readlink(next.ino)?;
            if target.starts_with(b"/") {
                ip = self.stat(Ino::ROOT)?;
            }
            names.extend(backwards(&target));
        }
        Ok(ip)
    }

    pub(super) fn ensure_empty(&self, dir: &Inode) -> Result<()> {
        let index = self.index(dir)?;
        let index = index.lock();
        index.damage.clone().map_or(ensure(index.is_empty(), Errno::ENOTEMPTY), Err)
    }
}

/// Only the writer changes directories, so it reads them without their locks.
impl Txn<'_> {
    /// Checks that `name` can be added to `dir`, and returns how many blocks that will take.
    pub fn plan_entry(&self, dir: &Inode, name: &[u8]) -> Result<u32> {
        ensure(self.fs.search(dir, name)?.is_none(), Errno::EEXIST)?;
        ensure(dirent::is_valid_name(name), Errno::EINVAL)?;
        ensure(dir.links > 0, Errno::ENOENT)?;
        if self.fs.index(dir)?.lock().block_with_room(dirent::space_for(name)).is_some() {
            return Ok(0);
        }
        ensure(dir.size_in_blocks() < MAX_DIR_BLOCKS, Errno::ENOSPC)?;
        Ok(self.fs.bmap(dir, dir.size_in_blocks(), 1)?.cost())
    }

    /// Adds an entry that `plan_entry` has allowed.
    pub fn add_entry(&mut self, dir: Ino, name: &[u8], target: Target) -> Result<()> {
        self.update(dir, |tx, dir| {
            let roomy = tx.fs.index(dir)?.lock().block_with_room(dirent::space_for(name));
            let lbn = roomy.map_or_else(|| tx.grow_dir(dir), Ok)?;
            tx.edit(dir, lbn, name, None, Some(target))
        })
    }

    /// Points an existing entry at something else, or removes it.
    pub fn set_entry(&mut self, dir: Ino, name: &[u8], target: Option<Target>) -> Result<()> {
        self.update(dir, |tx, dir| {
            let (old, lbn) = tx.fs.search(dir, name)?.ok_or(Errno::ENOENT)?;
            tx.edit(dir, lbn, name, Some(old), target)
        })
    }

    /// Changes what `name` leads to, in its block and in the index. Only here are both changed, as
    /// an index that was fetched any earlier may have been dropped and built again.
    fn edit(
        &mut self,
        dir: &mut Inode,
        lbn: u32,
        name: &[u8],
        old: Option<Target>,
        new: Option<Target>,
    ) -> Result<()> {
        let (fs, ino) = (self.fs, dir.ino);
        let (index, changed) =
            (fs.index(dir)?, || fs.bad_inode(ino, "has changed behind its index"));
        let mut buf = fs.dir_block(dir, lbn)?.ok_or_else(changed)?;
        let (body, mut index) = (layout::body_mut(&mut buf), index.lock());
        match (old, new) {
            (None, Some(new)) => dirent::insert(body, name, new).map(|()| index.insert(name, lbn)),
            (_, None) => dirent::replace(body, name, None).map(|()| index.remove(name, lbn)),
            _ => dirent::replace(body, name, new),
        }
        .ok_or_else(changed)?;
        index.set_room(lbn, dirent::room(body));
        drop(index);
        self.write(buf);
        self.touch(dir);
        // Each subdirectory's `..` is a link to its parent.
        let [gone, come] =
            [old, new].map(|t| t.is_some_and(|t| t.file_type == FileType::Directory));
        dir.links = dir.links.saturating_add(come.into()).saturating_sub(gone.into());
        Ok(())
    }

    fn grow_dir(&mut self, dir: &mut Inode) -> Result<u32> {
        let lbn = dir.size_in_blocks();
        let hole = self.fs.bmap(dir, lbn, 1)?;
        let block =
            hole.start.map_or_else(|| self.map(dir, lbn, hole).map(|(block, _)| block), Ok)?;
        let mut buf = self.fs.disk().blank(block, Kind::Directory.of(dir.ino.0, lbn))?;
        dirent::clear(layout::body_mut(&mut buf));
        self.write(buf);
        dir.size += BLOCK64;
        Ok(lbn)
    }

    /// Gives back the empty blocks at the end of a directory, a step each.
    pub fn shrink_dir(&mut self, dir: Ino) -> Result<()> {
        self.update(dir, |tx, dir| {
            let index = tx.fs.index(dir)?;
            while let Some(last) = dir.size_in_blocks().checked_sub(1)
                && index.lock().room(last) == BODY
            {
                // A crash between these steps leaves a hole, which reads as no entries.
                index.lock().set_room(last, 0);
                tx.unmap(dir, last, last + 1)?;
                dir.size -= BLOCK64;
            }
            Ok(())
        })
    }
}
