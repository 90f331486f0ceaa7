//! Requests about a file's content, of which the kernel may hold newer pages than we do.

use std::ops::Range;

use fuser::{OpenFlags, ReplyData, ReplyLseek, Request, WriteFlags};
use nix::errno::Errno;
use zerocopy::{FromBytes, IntoBytes};

use super::adapter::Adapter;
use super::reply::{Reply, errno};
use crate::error::{Error, Result, ensure};
use crate::fs::{Fallocate, Fs};
use crate::layout::Ino;

impl Adapter {
    /// The kernel copies straight from the cache's buffers.
    pub fn read_and_reply(&self, file: Ino, offset: u64, size: usize, reply: ReplyData) {
        let (turn, mut reply) = (self.turn(), Some(reply));
        let result = self.fs.lend(file, offset, size, |bytes| {
            turn.before_reply(size);
            reply.take().into_iter().for_each(|reply| reply.data(bytes));
        });
        if let (Err(error), Some(reply)) = (result, reply) {
            reply.error(errno(&error));
        }
    }

    pub fn store(
        &self,
        request: &Request,
        (file, offset): (Ino, u64),
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
    ) -> Result<usize> {
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            // These are pages of a mapping. The kernel would take a short count for success.
            let lose = |error: &Error| _ = self.connection.wait().lost_pages.set(error.clone());
            let result = self.fs.write_all(file, offset, data).inspect_err(lose);
            return self.settle(self.options.sync, result).map(|()| data.len());
        }
        self.drop_privileges(request, file, || !how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID))?;
        let now = self.options.sync || flags.0 & libc::O_DSYNC != 0;
        self.settle(now, self.fs.write(file, offset, data))
    }

    pub fn allocate(
        &self,
        request: &Request,
        file: Ino,
        bytes: Range<u64>,
        mode: i32,
    ) -> Result<()> {
        let (punch, allocate) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        let how = Fallocate { punch, allocate, extend: mode & libc::FALLOC_FL_KEEP_SIZE == 0 };
        self.drop_privileges(request, file, || self.caller(request).keeps_set_id())?;
        let result =
            self.changed(file, self.fs.fallocate(file, bytes.start, bytes.end - bytes.start, how));
        if punch && result.is_err() {
            self.kernel().aside(move |kernel| kernel.forget_pages(file, &bytes));
        }
        result
    }

    /// The one ioctl is FITRIM. Its argument is a start, a length and the least worth discarding,
    /// and the length comes back as what was discarded.
    pub fn control(&self, request: &Request, command: u32, argument: &[u8]) -> Result<Vec<u8>> {
        const FITRIM: u32 = nix::request_code_readwrite!(b'X', 121, size_of::<[u64; 3]>()) as u32;
        let range = <[u64; 3]>::read_from_bytes(argument).ok().filter(|_| command == FITRIM);
        let [start, len, least] = range.ok_or(Errno::ENOTTY)?;
        let is_owner = request.uid() == Some(nix::unistd::geteuid().as_raw());
        ensure(is_owner || self.caller(request).is_trusted(), Errno::EPERM)?;
        let trimmed = self.fs.trim(start..start.saturating_add(len), least)?;
        Ok([start, trimmed, least].as_bytes().into())
    }

    /// What is a hole to us may be dirty pages of a mapping. So before an answer relies on a hole,
    /// the kernel is made to write what it has there.
    pub fn seek_and_reply(&self, file: Ino, offset: u64, data: bool, reply: ReplyLseek) {
        let (_turn, fs) = (self.turn(), self.fs.clone());
        if first_hole(&fs, file, offset, data).is_none() {
            return reply.send(fs.seek(file, offset, data));
        }
        self.kernel().aside(move |kernel| {
            let mut settled = 0;
            while let Some(hole) = first_hole(&fs, file, offset, data).filter(|h| h.end > settled) {
                kernel.forget_pages(file, &hole);
                settled = hole.end;
            }
            reply.send(fs.seek(file, offset, data));
        });
    }
}

/// The hole that a seek for `data`, or else for a hole, would rely on.
fn first_hole(fs: &Fs, file: Ino, offset: u64, data: bool) -> Option<Range<u64>> {
    let start = if data { offset } else { fs.seek(file, offset, false).ok()? };
    let end = fs.seek(file, start, true).or_else(|_| fs.stat(file).map(|ip| ip.size)).ok()?;
    Some(start..end).filter(|hole| !hole.is_empty())
}
