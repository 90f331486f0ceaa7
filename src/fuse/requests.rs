//! One method for each kernel request.
//!
//! Requests that would only cost a round trip are answered with ENOSYS, and never come again:
//! open, opendir, flush, and create, for which the kernel then uses mknod and sends no release.

use std::ffi::OsStr;
use std::io::IoSlice;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::*;

use super::adapter::{Adapter, TTL, errno, generation, ino, kind};
use super::caller::Caller;
use crate::fs::{Change, DirEntry, New, Rename, SetXattr};
use crate::layout::{self, BLOCK, dirent};

const MAX_WRITE: u32 = 1 << 20;
/// Fewer than our threads, so that the kernel's read-ahead and write-back cannot occupy them all.
const MAX_BACKGROUND: u16 = 8;

/// Serves one request: evaluates `$result`, and replies with `$ok` or with the error.
macro_rules! serve {
    ($self:ident, $reply:ident, $result:expr, $value:pat => $ok:expr) => {{
        let (turn, result) = ($self.turn(), $result);
        turn.before_reply(0);
        match result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(&error)),
        }
    }};
}

/// Replies with `bytes`, or with their length if the caller gave no room.
fn reply_xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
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
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let refused = |what| std::io::Error::other(format!("FUSE refused {what}"));
        config
            .add_capabilities(wanted & config.capabilities())
            .map_err(|f| refused(format!("{f:?}")))?;
        config.set_max_write(MAX_WRITE).map_err(|_| refused("1 MiB writes".into()))?;
        config.set_max_background(MAX_BACKGROUND).map_err(|_| refused("a queue limit".into()))?;
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        serve!(self, reply, self.look_up(dir, name), ip => self.entry(reply, &ip))
    }

    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        if self.fs.release(ino(file), count) {
            // Forgets come in batches, and the rest of this one must not wait for a resting thread.
            let _turn = self.turn().without_rest();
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
            let kill = kill_set_id || empty && !Caller::of(request).keeps_set_id();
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
        if self.open_flags() != FopenFlags::FOPEN_KEEP_CACHE {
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
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let turn = self.turn();
        let send = |parts: &[IoSlice<'_>]| {
            turn.before_reply(size as usize);
            self.reply_parts(request, parts)
        };
        match self.fs.lend(ino(file), offset, size as usize, send).flatten() {
            // Dropping it would answer a second time. It owns only a count on the open device.
            Ok(()) => std::mem::forget(reply),
            Err(error) => reply.error(errno(&error)),
        }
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
        self.sync_and_reply(reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync_and_reply(reply);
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
            let (number, name) = (INodeNo(target.ino.0.into()), OsStr::from_bytes(name));
            Ok(reply.add(number, *next, kind(target.file_type), name))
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
        let usable = layout::largest_file(sb.free_blocks).into();
        let (inodes, free_inodes) = (sb.inodes().into(), sb.free_inodes.into());
        reply.statfs(
            blocks,
            free,
            usable,
            inodes,
            free_inodes,
            size,
            dirent::MAX_NAME as u32,
            size,
        );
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
