//! One method for each kernel request.
//!
//! fuser answers ENOSYS to a request that has no method here, and the kernel then never sends that
//! request again. Some requests get this answer on purpose:
//!
//! - open, opendir and flush would only cost a round trip.
//! - Without create, the kernel uses mknod, and sends no release.
//! - Without copy_file_range, the kernel reads and writes. That honours O_SYNC, which the
//!   copy_file_range request does not carry.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::*;

use super::adapter::Adapter;
use super::kernel;
use super::privilege::SetId;
use super::reply::{XattrBytes, log_error};
use crate::fs::{Change, Fs, New, Seek};
use crate::layout::FileType::{Directory, File, Symlink};

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.features = kernel::negotiate(config, &self.options)?;
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.serve(reply, || self.look_up(dir, name.as_bytes()));
    }

    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        if self.fs.end_holds(self.ino(file), count) {
            // Forgets come in batches. If this thread rested now, the rest of its batch would wait.
            let _turn = self.begin_turn().without_rest();
            if let Err(error) = self.fs.reclaim(self.ino(file)) {
                // FORGET has no reply, so the error can only be logged.
                log_error(&error);
            }
        }
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.serve(reply, || Ok(self.with_ttl(self.stat(self.ino(file))?)));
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
        self.serve(reply, || Ok(self.with_ttl(self.stat(self.ino(file))?)));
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
        let [names_atime, names_mtime] =
            [atime, mtime].map(|time| matches!(time, Some(TimeOrNow::SpecificTime(_))));
        let needs_owner = names_atime || names_mtime || permissions.or(uid).or(gid).is_some();
        let now = self.fs.now();
        let time = |time| match time {
            TimeOrNow::Now => now,
            TimeOrNow::SpecificTime(time) => time.into(),
        };
        let atime = atime.map(time);
        let mtime = mtime.map(time);
        let change = Change { permissions, uid, gid, size, atime, mtime, clear: 0 };
        let set_id = if kill_set_id { SetId::Kill } else { SetId::Unspecified };
        let work = || {
            if needs_owner {
                self.refuse_if_lent(self.ino(file))?;
            }
            let attr = self.set_attributes(request, self.ino(file), change, set_id)?;
            Ok(self.with_ttl(attr))
        };
        // During a truncation the kernel sends no pages.
        if names_mtime && size.is_none() {
            self.set_time_and_reply(self.ino(file), reply, work);
        } else {
            self.serve(reply, work);
        }
    }

    fn readlink(&self, _: &Request, file: INodeNo, reply: ReplyData) {
        self.serve(reply, || self.fs.readlink(self.ino(file)));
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
        self.serve(reply, || self.make(self.ino(dir), Some(name.as_bytes()), owner, new));
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New { mode: Directory.mode(mode), umask, ..New::default() };
        self.serve(reply, || self.make(self.ino(dir), Some(name.as_bytes()), owner, new));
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
        let target = target.as_os_str().as_bytes();
        let new = New { mode: Symlink.mode(0o777), target, ..New::default() };
        self.serve(reply, || self.make(self.ino(dir), Some(name.as_bytes()), owner, new));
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
        let new = New { mode: File.mode(mode), umask, ..New::default() };
        self.serve(reply, || {
            let entry = self.make(self.ino(dir), None, owner, new)?;
            Ok((entry, self.open_flags()))
        });
    }

    fn link(&self, _: &Request, file: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let dir = self.ino(dir);
        let name = name.as_bytes();
        self.serve(reply, || {
            self.finish_naming(&[(dir, name)], self.fs.link(self.ino(file), dir, name))
        });
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(reply, || self.remove_name((self.ino(dir), name.as_bytes()), Fs::unlink));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(reply, || self.remove_name((self.ino(dir), name.as_bytes()), Fs::rmdir));
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let from = (self.ino(dir), name.as_bytes());
        let to = (self.ino(new_dir), new_name.as_bytes());
        self.serve(reply, || self.move_name(from, to, flags.bits(), owner));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.skips_open() {
            // The kernel takes this for success, and sends no more such requests.
            return reply.error(Errno::ENOSYS);
        }
        self.serve(reply, || Ok(self.open_flags()));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.skips_opendir() {
            // As in `open`, this means success.
            return reply.error(Errno::ENOSYS);
        }
        self.serve(reply, || Ok(FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE));
    }

    /// There is nothing to release. But serving it makes this thread poll for the next request.
    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(reply, || Ok(()));
    }

    fn releasedir(&self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.serve(reply, || Ok(()));
    }

    fn read(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.read_and_reply(self.ino(file), offset, size as usize, flags, reply);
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
        let file = self.ino(file);
        self.serve(reply, || {
            if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
                self.write_mapped_pages(file, offset, data)
            } else {
                self.write_for_caller(request, file, offset, data, how, flags)
            }
        });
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
        self.serve(reply, || self.allocate(request, self.ino(file), offset..offset + len, mode));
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
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.seek_and_reply(self.ino(file), offset as u64, target, reply);
    }

    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        argument: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        self.serve(reply, || self.trim_ioctl(request, command, argument));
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
        reply: ReplyDirectory,
    ) {
        self.serve_into(reply, |reply| self.list(self.ino(dir), offset, reply));
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.serve_into(reply, |reply| self.list_plus(self.ino(dir), offset, reply));
    }

    /// The kernel sends this only with `fakeroot`. Otherwise it checks permissions itself.
    fn access(&self, _: &Request, file: INodeNo, wanted: AccessFlags, reply: ReplyEmpty) {
        self.serve(reply, || self.check_access_as_root(self.ino(file), wanted));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(reply, || Ok(self.fs.usage()));
    }

    fn getxattr(&self, _: &Request, file: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.serve(reply, || {
            let bytes = self.get_xattr(self.ino(file), name.as_bytes())?;
            Ok(XattrBytes { bytes, room })
        });
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(reply, || {
            let bytes = self.list_xattrs(request, self.ino(file))?;
            Ok(XattrBytes { bytes, room })
        });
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
        self.serve(reply, || {
            self.set_xattr(request, self.ino(file), name.as_bytes(), value, flags)
        });
    }

    fn removexattr(&self, request: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.serve(reply, || self.remove_xattr(request, self.ino(file), name.as_bytes()));
    }
}
