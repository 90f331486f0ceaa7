//! Requests about a file's content, of which the kernel may hold newer pages than we do.

use std::ops::Range;
use std::sync::Arc;

use fuser::{FopenFlags, OpenFlags, ReplyData, ReplyLseek, Request, WriteFlags};
use nix::errno::Errno;
use zerocopy::{FromBytes, IntoBytes};

use super::adapter::Adapter;
use super::reply::{Reply, errno};
use crate::error::{Result, ensure};
use crate::fs::{Fallocate, Fs, Recipient, Seek};
use crate::layout::Ino;

impl Adapter {
    /// Serves a read. The reply is sent while the cache's buffers are lent to us, so that the
    /// kernel copies straight from them.
    pub fn read_and_reply(
        &self,
        file: Ino,
        offset: u64,
        size: usize,
        flags: OpenFlags,
        reply: ReplyData,
    ) {
        let mut turn = self.begin_turn();
        let is_kept =
            self.open_flags() == FopenFlags::FOPEN_KEEP_CACHE && flags.0 & libc::O_DIRECT == 0;
        let recipient = if is_kept { Recipient::KeepsCopy } else { Recipient::MayAskAgain };
        let mut unsent = Some(reply);
        let result = self.fs.read_with(file, offset, size, recipient, |bytes| {
            turn.before_reply(bytes.len());
            if let Some(reply) = unsent.take() {
                reply.data(bytes);
            }
        });
        if let Err(error) = result
            && let Some(reply) = unsent
        {
            reply.error(errno(&error));
        }
    }

    /// Writes the dirty pages of a mapping. It writes all or fails, because the kernel would take a
    /// short count for success.
    pub fn write_mapped_pages(&self, file: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let result = self.fs.write_all(file, offset, data);
        if let Err(error) = &result {
            // Only the first loss is kept.
            let _ = self.connection.wait().lost_pages.set(error.clone());
        }
        self.commit_if(self.options.sync, result)?;
        Ok(data.len())
    }

    /// Writes what a caller has passed to write(2) or the like.
    pub fn write_for_caller(
        &self,
        request: &Request,
        file: Ino,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
    ) -> Result<usize> {
        let keeps_set_id = || !how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        self.drop_privileges(request, file, keeps_set_id)?;
        let synchronous = self.options.sync || flags.0 & libc::O_DSYNC != 0;
        self.commit_if(synchronous, self.fs.write(file, offset, data))
    }

    pub fn allocate(
        &self,
        request: &Request,
        file: Ino,
        bytes: Range<u64>,
        mode: i32,
    ) -> Result<()> {
        let extend = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Fallocate { zero: false, allocate: true, extend },
            libc::FALLOC_FL_PUNCH_HOLE => Fallocate { zero: true, allocate: false, extend },
            libc::FALLOC_FL_ZERO_RANGE => Fallocate { zero: true, allocate: true, extend },
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        self.drop_privileges(request, file, || self.caller(request).keeps_set_id())?;
        let result = self.fs.fallocate(file, bytes.start, bytes.end - bytes.start, how);
        let result = self.finish_inode_change(file, result);
        if how.zero && result.is_err() {
            self.kernel().in_background(move |kernel| kernel.invalidate_pages(file, &bytes));
        }
        result
    }

    /// Serves FITRIM, and refuses every other ioctl. The argument is a start, a length and the
    /// shortest run worth discarding. In the reply, the length is the number of bytes discarded.
    pub fn trim_ioctl(&self, request: &Request, command: u32, argument: &[u8]) -> Result<Vec<u8>> {
        const FITRIM: u32 = nix::request_code_readwrite!(b'X', 121, size_of::<[u64; 3]>()) as u32;
        ensure(command == FITRIM, Errno::ENOTTY)?;
        let Ok([start, len, shortest]) = <[u64; 3]>::read_from_bytes(argument) else {
            return Err(Errno::ENOTTY.into());
        };
        let is_owner = request.uid() == Some(nix::unistd::geteuid().as_raw());
        ensure(is_owner || self.caller(request).is_trusted(), Errno::EPERM)?;
        let trimmed = self.fs.trim(start..start.saturating_add(len), shortest)?;
        Ok([start, trimmed, shortest].as_bytes().into())
    }

    /// Serves an lseek. Where we see a hole, the kernel may have dirty pages of a mapping. So
    /// before an answer relies on a hole, the kernel is made to write the pages that it has there.
    pub fn seek_and_reply(&self, file: Ino, offset: u64, target: Seek, reply: ReplyLseek) {
        let _turn = self.begin_turn();
        if first_hole(&self.fs, file, offset, target).is_none() {
            return reply.send(self.fs.seek(file, offset, target));
        }
        let fs = self.fs.clone();
        let pending = PendingSeek { fs: fs.clone(), file, offset, target, reply: Some(reply) };
        self.kernel().in_background(move |kernel| {
            let mut written_up_to = 0;
            while let Some(hole) = first_hole(&fs, file, offset, target)
                && hole.end > written_up_to
            {
                kernel.invalidate_pages(file, &hole);
                written_up_to = hole.end;
            }
            pending.answer();
        });
    }
}

/// An lseek that waits for a thread of its own. If none can be started, it is dropped. It is then
/// answered as if the file had no holes, which is always allowed.
struct PendingSeek {
    fs: Arc<Fs>,
    file: Ino,
    offset: u64,
    target: Seek,
    reply: Option<ReplyLseek>,
}

impl PendingSeek {
    fn answer(mut self) {
        if let Some(reply) = self.reply.take() {
            reply.send(self.fs.seek(self.file, self.offset, self.target));
        }
    }
}

impl Drop for PendingSeek {
    fn drop(&mut self) {
        let Some(reply) = self.reply.take() else { return };
        reply.send(match self.target {
            Seek::Data => Ok(self.offset),
            Seek::Hole => self.fs.stat(self.file).map(|ip| ip.size),
        });
    }
}

/// The hole that the answer to a seek would rely on, if there is one.
fn first_hole(fs: &Fs, file: Ino, offset: u64, target: Seek) -> Option<Range<u64>> {
    let start = match target {
        Seek::Data => offset,
        Seek::Hole => fs.seek(file, offset, Seek::Hole).ok()?,
    };
    let end = match fs.seek(file, start, Seek::Data) {
        Ok(data) => data,
        Err(_) => fs.stat(file).ok()?.size,
    };
    if start < end { Some(start..end) } else { None }
}
