//! One method for each kernel request.
//!
//! We are the image's only writer, so the kernel may cache everything for as long as it likes.
//! Requests that would only cost a round trip are answered with ENOSYS, and never come again:
//! open, opendir, flush, and create, for which the kernel then uses mknod and sends no release.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::*;
use nix::errno::Errno::{EINVAL, EOPNOTSUPP, ERANGE};

use super::MountOptions;
use super::caller::Caller;
use super::relay::{Relay, Turn};
use crate::error::{Error, Result, ensure};
use crate::fs::{ACCESS_ACL, Change, DirEntry, Fallocate, Fs, Inode, New, Rename, SetXattr};
use crate::layout::{self, BLOCK, Ino, dirent};

const TTL: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const MAX_WRITE: u32 = 1 << 20;

pub struct Adapter {
    pub fs: Arc<Fs>,
    pub options: MountOptions,
    /// Set between the mount and the first request.
    pub relay: Arc<OnceLock<Arc<Relay>>>,
}

/// Serves one request: evaluates `$result`, and replies with `$ok` or with the error.
macro_rules! serve {
    ($self:ident, $reply:ident, $result:expr, $value:pat => $ok:expr) => {{
        let _turn = $self.turn();
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(&error)),
        }
    }};
}

fn errno(error: &Error) -> Errno {
    // A stopped journal has said why already.
    if !matches!(error, Error::Refused(_) | Error::Stopped(_)) {
        log::error!("{error}");
    }
    Errno::from_i32(error.errno() as i32)
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0 as u32)
}

fn generation(ip: &Inode) -> Generation {
    Generation(ip.generation.into())
}

fn kind(file_type: layout::FileType) -> FileType {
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
    fn turn(&self) -> Option<Turn<'_>> {
        self.relay.get().map(Relay::begin)
    }

    fn attr(&self, ip: &Inode) -> FileAttr {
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

    fn entry(&self, reply: ReplyEntry, ip: &Inode) {
        reply.entry(&TTL, &self.attr(ip), generation(ip));
    }

    fn open_flags(&self) -> FopenFlags {
        if self.options.direct_io {
            FopenFlags::FOPEN_DIRECT_IO
        } else {
            FopenFlags::FOPEN_KEEP_CACHE
        }
    }

    fn sync(&self) -> Result<()> {
        self.relay.get().inspect(|relay| relay.hand_over());
        self.fs.sync()
    }

    /// Commits a change at once if `now`.
    fn settle<T>(&self, now: bool, result: Result<T>) -> Result<T> {
        result.and_then(|value| if now { self.sync().map(|()| value) } else { Ok(value) })
    }

    /// `settle` for a change to a directory.
    fn settle_dir<T>(&self, result: Result<T>) -> Result<T> {
        self.settle(self.options.sync || self.options.dirsync, result)
    }

    fn make(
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
    fn doomed_bits(&self, request: &Request, ip: &Inode) -> u32 {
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
    fn drop_set_id(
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
    fn list(
        &self,
        dir: Ino,
        mut offset: u64,
        mut add: impl FnMut(&DirEntry) -> bool,
    ) -> Result<()> {
        let start = offset;
        loop {
            let entries = match self.fs.readdir(dir, offset) {
                Err(_) if offset != start => return Ok(()), // The next request meets it again.
                entries => entries?,
            };
            match entries.last() {
                Some(last) if !entries.iter().any(&mut add) => offset = last.next,
                _ => return Ok(()),
            }
        }
    }

    fn add_plus(&self, dir: Ino, entry: &DirEntry, reply: &mut ReplyDirectoryPlus) -> bool {
        // The kernel ignores the attributes of `.` and `..`, and does not count them as lookups.
        let counted = dirent::is_valid_name(&entry.name);
        let found = counted.then(|| self.fs.follow(dir, entry.target).ok()).flatten();
        // A damaged inode is listed with attributes that expire at once, so that using it fails.
        let (ip, ttl) = found.map_or((Inode::blank(entry.target), Duration::ZERO), |ip| (ip, TTL));
        let (attr, name) = (self.attr(&ip), OsStr::from_bytes(&entry.name));
        let full = reply.add(attr.ino, entry.next, name, &ttl, &attr, generation(&ip));
        if counted && !full {
            self.fs.hold(ip.ino);
        }
        full
    }

    fn set_xattr(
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

    fn allocate(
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

/// Replies with `bytes`, or with their length if the caller gave no room.
fn reply_xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match ensure(bytes.len() <= room as usize, ERANGE) {
        _ if room == 0 => reply.size(bytes.len() as u32),
        Ok(()) => reply.data(bytes),
        Err(error) => reply.error(errno(&error)),
    }
}

fn wants_sync(flags: OpenFlags) -> bool {
    flags.0 & libc::O_DSYNC != 0
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let refused = |what| std::io::Error::other(format!("FUSE refused {what}"));
        config
            .add_capabilities(wanted & config.capabilities())
            .map_err(|f| refused(format!("{f:?}")))?;
        config.set_max_write(MAX_WRITE).map_err(|_| refused("1 MiB writes".into()))?;
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // Inode 0 lets the kernel remember that the name does not exist.
        let absent =
            || Inode::blank(dirent::Target { ino: Ino(0), file_type: layout::FileType::File });
        serve!(self, reply, self.fs.lookup(ino(dir), name.as_bytes()), ip => self.entry(reply, &ip.unwrap_or_else(absent)))
    }

    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        if self.fs.release(ino(file), count) {
            // Forgets come in batches, and the rest of this one must not wait for a resting thread.
            let _turn = self.turn().map(Turn::without_rest);
            if let Err(error) = self.fs.reclaim(ino(file)) {
                errno(&error);
            }
        }
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        serve!(self, reply, self.fs.stat(ino(file)), ip => reply.attr(&TTL, &self.attr(&ip)))
    }

    fn statx(
        &self,
        _: &Request,
        file: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        serve!(self, reply, self.fs.stat(ino(file)), ip => {
            reply.statx(&TTL, &StatxAttr { btime: Some(ip.btime.into()), ..self.attr(&ip).into() })
        })
    }

    fn setattr(
        &self,
        request: &Request,
        file: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_set_id: bool,
        reply: ReplyAttr,
    ) {
        let time = |time| match time {
            TimeOrNow::Now => self.fs.now(),
            TimeOrNow::SpecificTime(time) => time.into(),
        };
        let (atime, mtime) = (atime.map(time), mtime.map(time));
        // An empty request is chown(-1, -1), or the kernel asking us to drop privileges.
        let empty = (permissions, uid, gid, size, atime, mtime) == Default::default();
        let change = || {
            let kill = kill_set_id || empty;
            let clear = if kill { self.doomed_bits(request, &self.fs.stat(ino(file))?) } else { 0 };
            self.fs.setattr(ino(file), &Change { permissions, uid, gid, size, atime, mtime, clear })
        };
        serve!(self, reply, self.settle(self.options.sync, change()), ip => reply.attr(&TTL, &self.attr(&ip)))
    }

    fn readlink(&self, _: &Request, file: INodeNo, reply: ReplyData) {
        serve!(self, reply, self.fs.readlink(ino(file)), target => reply.data(&target))
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New { mode, umask, rdev, ..New::default() };
        serve!(self, reply, self.make(dir, Some(name), owner, new), ip => self.entry(reply, &ip))
    }

    fn mkdir(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.mknod(
            request,
            dir,
            name,
            layout::FileType::Directory.mode(mode),
            umask,
            0,
            owner,
            reply,
        );
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New {
            mode: libc::S_IFLNK | 0o777,
            target: target.as_os_str().as_bytes(),
            ..New::default()
        };
        serve!(self, reply, self.make(dir, Some(name), owner, new), ip => self.entry(reply, &ip))
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        _: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = New { mode: layout::FileType::File.mode(mode), umask, ..New::default() };
        serve!(self, reply, self.make(dir, None, owner, new), ip => {
            // The kernel drops one link from what it is told of a temporary file.
            let attr = FileAttr { nlink: 1, ..self.attr(&ip) };
            reply.created(&TTL, &attr, generation(&ip), FileHandle(0), self.open_flags())
        })
    }

    fn link(&self, _: &Request, file: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        serve!(self, reply, self.settle_dir(self.fs.link(ino(file), ino(dir), name.as_bytes())), ip => self.entry(reply, &ip))
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        serve!(self, reply, self.settle_dir(self.fs.unlink(ino(dir), name.as_bytes())), () => reply.ok())
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        serve!(self, reply, self.settle_dir(self.fs.rmdir(ino(dir), name.as_bytes())), () => reply.ok())
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = ((ino(dir), name.as_bytes()), (ino(new_dir), new_name.as_bytes()));
        serve!(self, reply, self.settle_dir(self.fs.rename(from, to, how)), () => reply.ok())
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.turn();
        if self.options.direct_io {
            reply.opened(FileHandle(0), self.open_flags());
        } else {
            reply.error(Errno::ENOSYS);
        }
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        thread_local!(static BYTES: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        BYTES.with_borrow_mut(|bytes| {
            bytes.resize(bytes.len().max(size as usize), 0);
            let out = &mut bytes[..size as usize];
            serve!(self, reply, self.fs.read(ino(file), offset, out), count => reply.data(&out[..count]))
        });
    }

    fn write(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = || {
            if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                self.drop_set_id(request, ino(file), || false)?;
            }
            self.fs.write(ino(file), offset, data)
        };
        let now = self.options.sync || wants_sync(flags);
        serve!(self, reply, self.settle(now, write()), count => reply.written(count as u32))
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let copy = || {
            self.drop_set_id(request, ino(to), || Caller::of(request).keeps_set_id())?;
            self.fs.copy((ino(from), from_offset), (ino(to), to_offset), len)
        };
        serve!(self, reply, self.settle(self.options.sync, copy()), count => reply.written(count as u32))
    }

    fn fallocate(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        serve!(self, reply, self.allocate(request, ino(file), offset, len, mode), () => reply.ok())
    }

    fn lseek(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let data = whence == libc::SEEK_DATA;
        serve!(self, reply, self.fs.seek(ino(file), offset as u64, data), at => reply.offset(at as i64))
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        serve!(self, reply, self.sync(), () => reply.ok())
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        serve!(self, reply, self.sync(), () => reply.ok())
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let add = |DirEntry { name, target, next }: &DirEntry| {
            reply.add(
                INodeNo(target.ino.0.into()),
                *next,
                kind(target.file_type),
                OsStr::from_bytes(name),
            )
        };
        serve!(self, reply, self.list(ino(dir), offset, add), () => reply.ok())
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let add = |entry: &DirEntry| self.add_plus(ino(dir), entry, &mut reply);
        serve!(self, reply, self.list(ino(dir), offset, add), () => reply.ok())
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.turn();
        let (sb, size) = (self.fs.superblock(), BLOCK as u32);
        let (blocks, free) = (sb.data_blocks().into(), sb.free_blocks.into());
        let (inodes, free_inodes) = (sb.inodes().into(), sb.free_inodes.into());
        reply.statfs(blocks, free, free, inodes, free_inodes, size, dirent::MAX_NAME as u32, size);
    }

    fn getxattr(&self, _: &Request, file: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        serve!(self, reply, self.fs.getxattr(ino(file), name.as_bytes()), value => reply_xattr(reply, room, &value))
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        let visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        serve!(self, reply, self.fs.xattrs(ino(file)), all => {
            let names = all.into_keys().filter(visible).flat_map(|name| name.into_iter().chain([0]));
            reply_xattr(reply, room, &names.collect::<Vec<_>>())
        })
    }

    fn setxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        serve!(self, reply, self.set_xattr(request, ino(file), name.as_bytes(), value, flags), () => reply.ok())
    }

    fn removexattr(&self, _: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        // Removing an ACL that is not there succeeds.
        let is_acl = name.as_bytes().starts_with(b"system.");
        let how = if is_acl { SetXattr::Any } else { SetXattr::Present };
        let remove = || self.fs.setxattr(ino(file), name.as_bytes(), None, how);
        serve!(self, reply, self.settle(self.options.sync, remove()), () => reply.ok())
    }
}
