//! Requests about names: looking them up, listing them and changing them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{INodeNo, Owner, ReplyDirectory, ReplyDirectoryPlus};
use nix::errno::Errno;

use super::adapter::{Adapter, kind};
use super::reply::{Entry, TTL};
use crate::error::{Error, Result, sift};
use crate::fs::{DirEntry, Inode, Name, New, Rename};
use crate::layout::{FileType, Ino, dirent};

impl Adapter {
    pub fn look_up(&self, dir: INodeNo, name: &[u8]) -> Result<Entry> {
        // Inode 0 lets the kernel remember that the name does not exist.
        let absent = dirent::Target { ino: Ino(0), file_type: FileType::File };
        let dir = u32::try_from(dir.0).map(|_| self.ino(dir)).map_err(|_| Errno::ESTALE)?;
        Ok(self.entry(&match name {
            // The kernel asks for these two only to open a file by its handle.
            b"." => self.fs.hold_by_number(dir)?,
            b".." => self.fs.hold_by_number(Ino(self.fs.stat(dir)?.parent))?,
            name => self.fs.lookup(dir, name)?.unwrap_or_else(|| Inode::blank(absent)),
        }))
    }

    /// Ends a change to `names`. One that has failed may be done, and only not durable.
    pub fn renamed<T>(&self, names: &[Name<'_>], result: Result<T>) -> Result<T> {
        let result = self.settle(self.options.sync || self.options.dirsync, result);
        for &(dir, name) in names.iter().filter(|_| !matches!(result, Err(Error::Refused(_)))) {
            self.kernel().forget_listing(dir);
            if result.is_err() {
                let name = name.to_vec();
                self.kernel().aside(move |kernel| kernel.forget_name(dir, &name));
            }
        }
        result
    }

    fn stored(&self, owner: Owner) -> (u32, u32) {
        (self.users.stored(owner.uid), self.groups.stored(owner.gid))
    }

    pub fn make(&self, dir: Ino, name: Option<&[u8]>, owner: Owner, new: New<'_>) -> Result<Entry> {
        let (uid, gid) = self.stored(owner);
        let made = self.fs.create(dir, name, &New { uid, gid, ..new });
        Ok(self.entry(&self.renamed(name.map(|name| (dir, name)).as_slice(), made)?))
    }

    pub fn move_name(
        &self,
        from: Name<'_>,
        to: Name<'_>,
        flags: u32,
        owner: Option<Owner>,
    ) -> Result<()> {
        let whiteout = (flags & libc::RENAME_WHITEOUT != 0).then(|| owner.ok_or(Errno::EINVAL));
        let whiteout = whiteout.transpose()?.map(|owner| self.stored(owner));
        let how = match flags & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return Err(Errno::EINVAL.into()),
        };
        self.renamed(&[from, to], self.fs.rename(from, to, how, whiteout))?;
        // A directory that has moved lists another `..`.
        for (dir, name) in [from, to].into_iter().filter(|_| from.0 != to.0) {
            if let Ok(Some(moved)) = self.fs.find(dir, name)
                && moved.is_dir()
            {
                self.kernel().forget_listing(moved.ino);
            }
        }
        Ok(())
    }

    pub fn list(&self, dir: Ino, offset: u64, reply: &mut ReplyDirectory) -> Result<()> {
        self.each_entry(dir, offset, |DirEntry { name, target, next }| {
            let number = self.numbers.node(target.ino);
            Ok(reply.add(number, *next, kind(target.file_type), OsStr::from_bytes(name)))
        })
    }

    pub fn list_plus(&self, dir: Ino, offset: u64, reply: &mut ReplyDirectoryPlus) -> Result<()> {
        self.each_entry(dir, offset, |DirEntry { name, target, next }| {
            // The kernel ignores the attributes of `.` and `..`, and does not count them as lookups.
            let counted = dirent::is_valid_name(name);
            let (ip, ttl) = match counted.then(|| sift(self.fs.follow(dir, *target))).transpose()? {
                Some(Ok(ip)) => (ip, TTL),
                // A damaged inode is listed with attributes that expire at once, so that using it fails.
                _ => (Inode::blank(*target), Duration::ZERO),
            };
            self.fs.expect(&ip);
            let Entry(attr, generation) = self.entry(&ip);
            let full = reply.add(attr.ino, *next, OsStr::from_bytes(name), &ttl, &attr, generation);
            if counted && !full {
                self.fs.hold(ip.ino);
            }
            Ok(full)
        })
    }

    /// Gives `add` the entries from `start` on, until it says that the reply is full.
    fn each_entry(
        &self,
        dir: Ino,
        start: u64,
        mut add: impl FnMut(&DirEntry) -> Result<bool>,
    ) -> Result<()> {
        let mut offset = start;
        let mut fill = || loop {
            let entries = self.fs.readdir(dir, offset)?;
            for entry in &entries {
                if add(entry)? {
                    return Ok(());
                }
                offset = entry.next;
            }
            if entries.is_empty() {
                return Ok(());
            }
        };
        // What has been added must be sent. The next request meets the error again.
        fill().or_else(|error| if offset == start { Err(error) } else { Ok(()) })
    }
}
