//! The filesystem in the kernel's terms: attributes, listings, and the rules on syncing and
//! set-id bits that a request brings with it.

use std::ffi::OsStr;
use std::io::IoSlice;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileType, FopenFlags, Generation, INodeNo, Owner, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, Request,
};
use nix::errno::Errno::{EINVAL, EOPNOTSUPP, ESTALE};
use nix::sys::uio::writev;
use parking_lot::Mutex;
use zerocopy::IntoBytes;

use super::MountOptions;
use super::caller::Caller;
use super::relay::{Relay, Turn};
use crate::error::{Error, Result};
use crate::fs::{ACCESS_ACL, Atime, Change, DirEntry, Fallocate, Fs, Inode, New, SetXattr};
use crate::layout::{self, BLOCK, Ino, dirent};

/// We are the image's only writer, so the kernel may cache everything for as long as it likes.
pub const TTL: Duration = Duration::from_secs(365 * 24 * 60 * 60);

pub struct Adapter {
    pub fs: Arc<Fs>,
    pub options: MountOptions,
    /// Set between the mount and the first request.
    pub relay: Arc<OnceLock<Arc<Relay>>>,
    /// While a thread is syncing, the fsyncs that have come since it began.
    pub fsyncs: Mutex<Option<Vec<ReplyEmpty>>>,
}

pub fn errno(error: &Error) -> Errno {
    // A stopped journal has said why already.
    if !matches!(error, Error::Refused(_) | Error::Stopped(_)) {
        log::error!("{error}");
    }
    Errno::from_i32(error.errno() as i32)
}

pub fn ino(number: INodeNo) -> Ino {
    Ino(number.0 as u32)
}

pub fn generation(ip: &Inode) -> Generation {
    Generation(ip.generation.into())
}

pub fn kind(file_type: layout::FileType) -> FileType {
    match file_type {
        layout::FileType::Fifo => FileType::NamedPipe,
        layout::FileType::Char => FileType::CharDevice,
        layout::FileType::Directory => FileType::Directory,
        layout::FileType::Block => FileType::BlockDevice,
        layout::FileType::File => FileType::RegularFile,
        layout::FileType::Symlink => FileType::Symlink,
        layout::FileType::Socket => FileType::Socket,
    }
}

impl Adapter {
    pub fn turn(&self) -> Turn<'_> {
        self.relay.wait().begin()
    }

    pub fn attr(&self, ip: &Inode) -> FileAttr {
        FileAttr {
            ino: INodeNo(ip.ino.0.into()),
            size: ip.size,
            blocks: u64::from(ip.blocks) * (BLOCK as u64 / 512),
            atime: ip.atime.into(),
            mtime: ip.mtime.into(),
            ctime: ip.ctime.into(),
            crtime: ip.btime.into(),
            kind: kind(ip.file_type()),
            perm: ip.permissions() as u16,
            nlink: ip.links,
            uid: self.options.uid.unwrap_or(ip.uid),
            gid: self.options.gid.unwrap_or(ip.gid),
            rdev: ip.rdev,
            blksize: BLOCK as u32,
            flags: 0,
        }
    }

    pub fn entry(&self, reply: ReplyEntry, ip: &Inode) {
        reply.entry(&TTL, &self.attr(ip), generation(ip));
    }

    /// Answers `request` with the bytes of `parts`. fuser's own replies need them in one piece.
    pub fn reply_parts(&self, request: &Request, parts: &[IoSlice<'_>]) -> Result<()> {
        // The kernel's `fuse_out_header`: the whole length, no error, and the request's number.
        let len = parts.iter().fold(16, |len, part| len + part.len() as u32);
        let (start, unique) = ([len, 0], request.unique().0);
        let header = [start.as_bytes(), unique.as_bytes()].map(IoSlice::new);
        writev(&**self.relay.wait(), &[&header, parts].concat())?;
        Ok(())
    }

    pub fn open_flags(&self) -> FopenFlags {
        if self.options.direct_io {
            FopenFlags::FOPEN_DIRECT_IO
        } else if self.fs.atime() == Atime::Always {
            // Only a read that reaches us can update the access time.
            FopenFlags::empty()
        } else {
            FopenFlags::FOPEN_KEEP_CACHE
        }
    }

    /// One thread answers all fsyncs, so that any number of them leaves the other threads free.
    pub fn sync_and_reply(&self, reply: ReplyEmpty) {
        let turn = self.turn();
        let mut batch = match &mut *self.fsyncs.lock() {
            Some(waiting) => return waiting.push(reply),
            idle => {
                *idle = Some(Vec::new());
                vec![reply]
            }
        };
        while !batch.is_empty() {
            let failure = self.fs.sync().err().as_ref().map(errno);
            turn.before_reply(0);
            for reply in batch {
                match failure {
                    Some(errno) => reply.error(errno),
                    None => reply.ok(),
                }
            }
            let mut waiting = self.fsyncs.lock();
            batch = waiting.take().unwrap_or_default();
            *waiting = (!batch.is_empty()).then(Vec::new);
        }
    }

    /// Commits a change at once if `now`.
    pub fn settle<T>(&self, now: bool, result: Result<T>) -> Result<T> {
        result.and_then(|value| if now { self.fs.sync().map(|()| value) } else { Ok(value) })
    }

    /// `settle` for a change to a directory.
    pub fn settle_dir<T>(&self, result: Result<T>) -> Result<T> {
        self.settle(self.options.sync || self.options.dirsync, result)
    }

    pub fn look_up(&self, dir: INodeNo, name: &OsStr) -> Result<Inode> {
        // Inode 0 lets the kernel remember that the name does not exist.
        let absent = dirent::Target { ino: Ino(0), file_type: layout::FileType::File };
        let dir = Ino(dir.0.try_into().map_err(|_| ESTALE)?);
        match name.as_bytes() {
            // The kernel asks for these two only to open a file by its handle.
            b"." => self.fs.hold_by_number(dir),
            b".." => self.fs.hold_by_number(Ino(self.fs.stat(dir)?.parent)),
            name => Ok(self.fs.lookup(dir, name)?.unwrap_or_else(|| Inode::blank(absent))),
        }
    }

    pub fn make(
        &self,
        dir: INodeNo,
        name: Option<&OsStr>,
        owner: Owner,
        new: New<'_>,
    ) -> Result<Inode> {
        let new = New { uid: owner.uid, gid: owner.gid, ..new };
        self.settle_dir(self.fs.create(ino(dir), name.map(OsStr::as_bytes), &new))
    }

    /// The set-id bits that a change by an unprivileged caller takes from a file.
    pub fn doomed_bits(&self, request: &Request, ip: &Inode) -> u32 {
        let set_gid = ip.mode & libc::S_ISGID != 0
            && (ip.mode & libc::S_IXGRP != 0
                || !Caller::of(request).may_set_gid(self.attr(ip).gid));
        if ip.is_dir() {
            0
        } else {
            ip.mode & libc::S_ISUID | if set_gid { libc::S_ISGID } else { 0 }
        }
    }

    /// Clears set-id bits before a change to a file's content.
    pub fn drop_set_id(
        &self,
        request: &Request,
        file: Ino,
        privileged: impl Fn() -> bool,
    ) -> Result<()> {
        let clear = self.doomed_bits(request, &self.fs.stat(file)?);
        if clear != 0 && !privileged() {
            self.fs.setattr(file, &Change { clear, ..Change::default() })?;
        }
        Ok(())
    }

    /// Gives `add` the entries from `offset` on, until it says that the reply is full.
    pub fn list(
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

    pub fn add_plus(
        &self,
        dir: Ino,
        entry: &DirEntry,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<bool> {
        // The kernel ignores the attributes of `.` and `..`, and does not count them as lookups.
        let counted = dirent::is_valid_name(&entry.name);
        let (ip, ttl) = match counted.then(|| self.fs.follow(dir, entry.target)) {
            // A damaged inode is listed with attributes that expire at once, so that using it fails.
            None | Some(Err(Error::Damaged { .. })) => (Inode::blank(entry.target), Duration::ZERO),
            Some(found) => (found?, TTL),
        };
        let (attr, name) = (self.attr(&ip), OsStr::from_bytes(&entry.name));
        let full = reply.add(attr.ino, entry.next, name, &ttl, &attr, generation(&ip));
        if counted && !full {
            self.fs.hold(ip.ino);
        }
        Ok(full)
    }

    pub fn set_xattr(
        &self,
        request: &Request,
        file: Ino,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> Result<()> {
        let how = match flags {
            0 => SetXattr::Any,
            libc::XATTR_CREATE => SetXattr::Absent,
            libc::XATTR_REPLACE => SetXattr::Present,
            _ => return Err(EINVAL.into()),
        };
        let ip = self.fs.stat(file)?;
        // An ACL sets the mode, so chmod's rule on the set-group-id bit applies.
        if name == ACCESS_ACL
            && ip.mode & libc::S_ISGID != 0
            && !Caller::of(request).may_set_gid(self.attr(&ip).gid)
        {
            self.fs.setattr(file, &Change { clear: libc::S_ISGID, ..Change::default() })?;
        }
        self.settle(self.options.sync, self.fs.setxattr(file, name, Some(value), how))
    }

    pub fn allocate(
        &self,
        request: &Request,
        file: Ino,
        offset: u64,
        len: u64,
        mode: i32,
    ) -> Result<()> {
        let (punch, allocate) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return Err(EOPNOTSUPP.into()),
        };
        let how = Fallocate { punch, allocate, extend: mode & libc::FALLOC_FL_KEEP_SIZE == 0 };
        self.drop_set_id(request, file, || Caller::of(request).keeps_set_id())?;
        self.settle(self.options.sync, self.fs.fallocate(file, offset, len, how))
    }
}
