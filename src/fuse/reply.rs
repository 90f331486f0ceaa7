//! From results to fuser's replies.

use std::time::Duration;

use fuser::*;

use crate::error::Error;
use crate::fs::Usage;
use crate::layout::{self, BLOCK, dirent};

/// We are the image's only writer, so the kernel may cache everything for as long as it likes.
pub const TTL: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Attributes, and how long they may be cached.
#[derive(Clone, Copy)]
pub struct Attr {
    pub attr: FileAttr,
    pub ttl: Duration,
}

/// What the kernel is told of an inode that it has found or made.
pub struct Entry {
    pub attr: FileAttr,
    pub generation: Generation,
}

/// The value of an extended attribute, or a list of their names.
pub struct XattrBytes {
    pub bytes: Vec<u8>,
    /// How many bytes the caller has room for. With 0, the caller asks only for the length.
    pub room: u32,
}

pub trait Reply: Sized {
    type Value;

    fn succeed(self, value: Self::Value);

    fn fail(self, errno: Errno);

    fn send(self, result: crate::error::Result<Self::Value>) {
        match result {
            Ok(value) => self.succeed(value),
            Err(error) => self.fail(errno(&error)),
        }
    }
}

/// Logs an error, unless it is only the refusal of a caller's request.
pub fn log_error(error: &Error) {
    // A stopped journal has logged its reason already.
    if !matches!(error, Error::Refused(_) | Error::Stopped(_)) {
        log::error!("{error}");
    }
}

/// Logs an error as `log_error` does, and returns what the caller is told.
pub fn errno(error: &Error) -> Errno {
    log_error(error);
    Errno::from_i32(error.errno() as i32)
}

/// fuser's replies all have a method `error`, but no trait for it.
macro_rules! reply {
    ($reply:ty, $value:ty, $succeed:expr) => {
        impl Reply for $reply {
            type Value = $value;

            fn succeed(self, value: $value) {
                let succeed: fn(Self, $value) = $succeed;
                succeed(self, value);
            }

            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    };
}

reply!(ReplyEmpty, (), |reply, ()| reply.ok());
reply!(ReplyData, Vec<u8>, |reply, bytes| reply.data(&bytes));
reply!(ReplyWrite, usize, |reply, count| reply.written(count as u32));
reply!(ReplyLseek, u64, |reply, offset| reply.offset(offset as i64));
reply!(ReplyIoctl, Vec<u8>, |reply, bytes| reply.ioctl(0, &bytes));
reply!(ReplyAttr, Attr, |reply, Attr { attr, ttl }| reply.attr(&ttl, &attr));
reply!(ReplyEntry, Entry, |reply, entry| reply.entry(&TTL, &entry.attr, entry.generation));
reply!(ReplyOpen, FopenFlags, |reply, flags| reply.opened(FileHandle(0), flags));
reply!(ReplyDirectory, (), |reply, ()| reply.ok());
reply!(ReplyDirectoryPlus, (), |reply, ()| reply.ok());
reply!(ReplyStatx, Attr, statx);
reply!(ReplyCreate, (Entry, FopenFlags), temporary_file);
reply!(ReplyXattr, XattrBytes, xattr);
reply!(ReplyStatfs, Usage, statfs);

fn statx(reply: ReplyStatx, Attr { attr, ttl }: Attr) {
    reply.statx(&ttl, &StatxAttr { btime: Some(attr.crtime), ..attr.into() });
}

fn temporary_file(reply: ReplyCreate, (entry, flags): (Entry, FopenFlags)) {
    let Entry { attr, generation } = entry;
    // The kernel drops one link from what it is told.
    reply.created(&TTL, &FileAttr { nlink: 1, ..attr }, generation, FileHandle(0), flags);
}

fn xattr(reply: ReplyXattr, XattrBytes { bytes, room }: XattrBytes) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    }
}

fn statfs(reply: ReplyStatfs, usage: Usage) {
    let free_blocks = u64::from(usage.free_blocks);
    let blocks = u64::from(usage.used_blocks) + free_blocks;
    let usable = u64::from(layout::largest_file(usage.free_blocks));
    let free_inodes = u64::from(usage.free_inodes);
    let inodes = u64::from(usage.used_inodes) + free_inodes;
    let block_size = BLOCK as u32;
    let max_name = dirent::MAX_NAME as u32;
    reply.statfs(
        blocks,
        free_blocks,
        usable,
        inodes,
        free_inodes,
        block_size,
        max_name,
        block_size,
    );
}
