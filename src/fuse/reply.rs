//! From results to fuser's replies.

use std::time::Duration;

use fuser::*;

use crate::error::Error;
use crate::layout::{self, BLOCK, Superblock, dirent};

/// We are the image's only writer, so the kernel may cache everything for as long as it likes.
pub const TTL: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Attributes, and how long they may be cached.
pub struct Attr(pub FileAttr, pub Duration);

/// What the kernel is told of an inode that it has found or made.
pub struct Entry(pub FileAttr, pub Generation);

/// Some bytes, and how many the caller has room for. With no room it only asks for their length.
pub struct Measured(pub Vec<u8>, pub u32);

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

/// Logs an error, unless it is the caller's own, and returns what the caller is told.
pub fn errno(error: &Error) -> Errno {
    // A stopped journal has said why already.
    if !matches!(error, Error::Refused(_) | Error::Stopped(_)) {
        log::error!("{error}");
    }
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
reply!(ReplyAttr, Attr, |reply, attr| reply.attr(&attr.1, &attr.0));
reply!(ReplyEntry, Entry, |reply, entry| reply.entry(&TTL, &entry.0, entry.1));
reply!(ReplyOpen, FopenFlags, |reply, flags| reply.opened(FileHandle(0), flags));
reply!(ReplyDirectory, (), |reply, ()| reply.ok());
reply!(ReplyDirectoryPlus, (), |reply, ()| reply.ok());
reply!(ReplyStatx, Attr, statx);
reply!(ReplyCreate, (Entry, FopenFlags), temporary_file);
reply!(ReplyXattr, Measured, xattr);
reply!(ReplyStatfs, Superblock, statfs);

fn statx(reply: ReplyStatx, Attr(attr, ttl): Attr) {
    reply.statx(&ttl, &StatxAttr { btime: Some(attr.crtime), ..attr.into() });
}

fn temporary_file(reply: ReplyCreate, (Entry(attr, generation), flags): (Entry, FopenFlags)) {
    // The kernel drops one link from what it is told.
    reply.created(&TTL, &FileAttr { nlink: 1, ..attr }, generation, FileHandle(0), flags);
}

fn xattr(reply: ReplyXattr, Measured(bytes, room): Measured) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    }
}

fn statfs(reply: ReplyStatfs, sb: Superblock) {
    let usable = layout::largest_file(sb.free_blocks);
    let counts = [sb.data_blocks(), sb.free_blocks, usable, sb.inodes(), sb.free_inodes];
    let [blocks, free, usable, inodes, free_inodes] = counts.map(u64::from);
    let (size, name) = (BLOCK as u32, dirent::MAX_NAME as u32);
    reply.statfs(blocks, free, usable, inodes, free_inodes, size, name, size);
}
