//! Requests about names: looking them up, listing them and changing them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{INodeNo, Owner, ReplyDirectory, ReplyDirectoryPlus};
use nix::errno::Errno;

use super::adapter::{Adapter, kind};
use super::reply::{Entry, TTL};
use crate::error::{Error, Result, ensure, sift};
use crate::fs::{DirEntry, Fs, Inode, Name, New, Rename};
use crate::layout::{FileType, Ino, dirent};

impl Adapter {
    pub fn look_up(&self, dir: INodeNo, name: &[u8]) -> Result<Entry> {
        if u32::try_from(dir.0).is_err() {
            return Err(Errno::ESTALE.into());
        }
        self.fs.make_room_for_holds()?;
        let dir = self.ino(dir);
        // Inode 0 lets the kernel remember that the name does not exist.
        let absent = dirent::Target { ino: Ino(0), file_type: FileType::File };
        let ip = match name {
            // The kernel asks for these two only to open a file by its handle.
            b"." => self.fs.hold_by_number(dir)?,
            b".." => self.fs.hold_by_number(Ino(self.fs.stat(dir)?.parent))?,
            name => self.fs.lookup(dir, name)?.unwrap_or_else(|| Inode::blank(absent)),
        };
        Ok(self.entry(&ip))
    }

    /// Ends a change that adds, removes or moves `names`. A change that has failed, and was not
    /// simply refused, may be done and only not durable. The kernel must then look them up again.
    pub fn finish_name_change<T>(&self, names: &[Name<'_>], result: Result<T>) -> Result<T> {
        let result = self.commit_if(self.options.sync || self.options.dirsync, result);
        if matches!(result, Err(Error::Refused(_))) {
            return result;
        }
        for &(dir, name) in names {
            self.kernel().invalidate_listing(dir);
            if result.is_err() {
                let name = name.to_vec();
                self.kernel().in_background(move |kernel| kernel.invalidate_name(dir, &name));
            }
        }
        result
    }

    /// The user and group to store for the `owner` that the kernel names.
    fn stored_ids(&self, owner: Owner) -> (u32, u32) {
        (self.view.users.stored(owner.uid), self.view.groups.stored(owner.gid))
    }

    /// Makes a file of any type. Without a `name`, it is a temporary file.
    pub fn make(&self, dir: Ino, name: Option<&[u8]>, owner: Owner, new: New<'_>) -> Result<Entry> {
        let (uid, gid) = self.stored_ids(owner);
        let mode = self.limit_new_mode(dir, new.mode)?;
        self.fs.make_room_for_holds()?;
        let mut result = self.fs.create(dir, name, &New { uid, gid, mode, ..new });
        let name = name.map(|name| (dir, name));
        if let (Some(name), &Ok(ip)) = (name, &result) {
            result = self.begin_as_heir(name, ip);
        }
        self.finish_naming(name.as_slice(), result)
    }

    /// `finish_name_change` for a change that leaves an inode held for the kernel. If the reply is to be
    /// an error, the kernel will never forget that inode, so its hold ends here.
    pub fn finish_naming(&self, names: &[Name<'_>], result: Result<Inode>) -> Result<Entry> {
        let held = result.as_ref().ok().map(|ip| ip.ino);
        let result = self.finish_name_change(names, result);
        if let (Some(ino), Err(_)) = (held, &result) {
            self.fs.forget(ino, 1)?;
        }
        Ok(self.entry(&result?))
    }

    /// Removes a name with `unlink` or `rmdir`.
    pub fn remove_name(
        &self,
        (dir, name): Name<'_>,
        remove: fn(&Fs, Ino, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.ensure_removable((dir, name))?;
        self.finish_name_change(&[(dir, name)], remove(&self.fs, dir, name))
    }

    /// The rule of sticky directories, for the files that the kernel wrongly takes for the user's.
    fn ensure_removable(&self, (dir, name): Name<'_>) -> Result<()> {
        if self.view.is_plain() {
            return Ok(());
        }
        let parent = self.fs.stat(dir)?;
        if parent.mode & libc::S_ISVTX == 0 {
            return Ok(());
        }
        let Some(file) = self.fs.find(dir, name)? else { return Ok(()) };
        // The user must own one of the two. If neither is lent, the kernel has judged that rightly.
        let both = [parent, file].map(|ip| self.view.show(&self.fs, &ip));
        if both.iter().any(|shown| shown.is_lent) {
            let owns_one =
                both.iter().any(|shown| shown.uid == self.view.users.ours && !shown.is_lent);
            ensure(owns_one, Errno::EPERM)?;
        }
        Ok(())
    }

    /// Without the option `overlay`, a copy-up would lose its set-id bits. Before overlayfs takes an upper
    /// layer, it leaves a whiteout there under a name that starts with `#`. Refusing that refuses its mount.
    fn ensure_fit_for_overlay(&self, (_, name): Name<'_>) -> Result<()> {
        let is_fit = self.kernel_clears_set_id() || !name.starts_with(b"#");
        if !is_fit {
            log::error!("to be the upper layer of an overlayfs, mount it with -o overlay");
        }
        ensure(is_fit, Errno::EINVAL)
    }

    pub fn move_name(
        &self,
        from: Name<'_>,
        to: Name<'_>,
        flags: u32,
        owner: Option<Owner>,
    ) -> Result<()> {
        let whiteout = if flags & libc::RENAME_WHITEOUT != 0 {
            self.ensure_fit_for_overlay(from)?;
            Some(self.stored_ids(owner.ok_or(Errno::EINVAL)?))
        } else {
            None
        };
        let how = match flags & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return Err(Errno::EINVAL.into()),
        };
        self.ensure_removable(from)?;
        self.ensure_removable(to)?;
        let rename = || self.fs.rename(from, to, how, whiteout);
        let result =
            if how == Rename::Exchange { rename() } else { self.rename_as_heir(from, to, rename) };
        self.finish_name_change(&[from, to], result)?;
        let (old_dir, _) = from;
        let (new_dir, _) = to;
        if old_dir == new_dir {
            return Ok(());
        }
        // A directory that has moved to another parent has a new `..` in its listing.
        for (dir, name) in [from, to] {
            if let Ok(Some(moved)) = self.fs.find(dir, name)
                && moved.is_dir()
            {
                self.kernel().invalidate_listing(moved.ino);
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
            self.fs.make_room_for_holds()?;
            // The kernel ignores the attributes of `.` and `..`, and does not count them as lookups.
            let counted = dirent::is_valid_name(name);
            let followed = if counted { sift(self.fs.follow(dir, *target))?.ok() } else { None };
            let (ip, ttl) = match followed {
                Some(ip) => (ip, TTL),
                // A damaged inode is listed with attributes that expire at once, so that using it fails.
                None => (Inode::blank(*target), Duration::ZERO),
            };
            self.fs.read_directory_ahead(&ip);
            let Entry { attr, generation } = self.entry(&ip);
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
        match fill() {
            // The entries that have been added must be sent. The next request meets the error
            // again.
            Err(_) if offset != start => Ok(()),
            result => result,
        }
    }
}
