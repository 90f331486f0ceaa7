//! Changing directories: adding, redirecting and removing entries.

use nix::errno::Errno;

use crate::error::{Result, ensure};
use crate::fs::inode::Inode;
use crate::fs::txn::{Operation, Step};
use crate::layout::dirent::{self, Target};
use crate::layout::{self, BLOCK64, BODY, FileType, Ino, Kind, MAX_DIR_BLOCKS};

/// How many links an entry gives its directory: a subdirectory's `..` is one.
fn links_from(entry: Option<Target>) -> u32 {
    u32::from(entry.is_some_and(|target| target.file_type == FileType::Directory))
}

impl Step<'_> {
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

    /// `plan_entry` and `need_blocks`, for a step that needs no other blocks.
    pub fn need_entry(&mut self, dir: Ino, name: &[u8]) -> Result<()> {
        let blocks = self.plan_entry(&self.fs.peek(dir)?, name)?;
        self.need_blocks(blocks)
    }

    /// Adds an entry that `plan_entry` has allowed.
    pub fn add_entry(&mut self, dir: Ino, name: &[u8], target: Target) -> Result<()> {
        self.update(dir, |step, dir| {
            let with_room = step.fs.index(dir)?.lock().block_with_room(dirent::space_for(name));
            let lbn = match with_room {
                Some(lbn) => lbn,
                None => step.grow_dir(dir)?,
            };
            step.edit(dir, lbn, name, None, Some(target))
        })
    }

    /// Points an existing entry at something else, or removes it.
    pub fn set_entry(&mut self, dir: Ino, name: &[u8], target: Option<Target>) -> Result<()> {
        self.update(dir, |step, dir| {
            let (old, lbn) = step.fs.search(dir, name)?.ok_or(Errno::ENOENT)?;
            step.edit(dir, lbn, name, Some(old), target)
        })
    }

    /// Changes what `name` leads to, in its block and in the index. It fetches the index itself,
    /// since one that was fetched earlier may have been dropped and built again.
    fn edit(
        &mut self,
        dir: &mut Inode,
        lbn: u32,
        name: &[u8],
        old: Option<Target>,
        new: Option<Target>,
    ) -> Result<()> {
        let fs = self.fs;
        let mismatch = || fs.bad_inode(dir.ino, "has changed behind its index");
        let index = fs.index(dir)?;
        let mut buf = fs.dir_block(dir, lbn)?.ok_or_else(mismatch)?;
        let body = layout::body_mut(&mut buf);
        let mut index = index.lock();
        if old.is_none()
            && let Some(new) = new
        {
            dirent::insert(body, name, new).ok_or_else(mismatch)?;
            index.insert(name, lbn);
        } else {
            dirent::replace(body, name, new).ok_or_else(mismatch)?;
            if new.is_none() {
                index.remove(name, lbn);
            }
        }
        index.set_room(lbn, dirent::room(body));
        drop(index);
        self.write(buf);
        self.touch(dir);
        dir.links = dir.links.saturating_add(links_from(new)).saturating_sub(links_from(old));
        Ok(())
    }

    /// Adds an empty block to a directory, and returns its logical number.
    fn grow_dir(&mut self, dir: &mut Inode) -> Result<u32> {
        let lbn = dir.size_in_blocks();
        let extent = self.fs.bmap(dir, lbn, 1)?;
        let block = match extent.start {
            Some(block) => block,
            None => self.map(dir, extent)?.0,
        };
        let mut buf = self.fs.disk().blank(block, Kind::Directory.of(dir.ino.0, lbn))?;
        dirent::clear(layout::body_mut(&mut buf));
        self.write(buf);
        dir.size += BLOCK64;
        Ok(lbn)
    }
}

impl Operation<'_> {
    /// Gives back the empty blocks at the end of a directory, a step each.
    pub fn shrink_dir(&mut self, ino: Ino) -> Result<()> {
        loop {
            let dir = self.fs.peek(ino)?;
            let Some(last) = dir.size_in_blocks().checked_sub(1) else { return Ok(()) };
            if self.fs.index(&dir)?.lock().room(last) < BODY {
                return Ok(());
            }
            self.step_on(ino, |step, dir| {
                let index = step.fs.index(dir)?;
                step.free_run(dir, last, 1)?;
                index.lock().set_room(last, 0);
                dir.size -= BLOCK64;
                Ok(())
            })?;
            // This frees the indirect blocks that were only there for that block.
            self.unmap(ino, last..last + 1)?;
        }
    }
}
