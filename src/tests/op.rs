//! The operations that tests perform on both the model and the filesystem, and the choice of one.

use std::ops::Range;

use nix::errno::Errno;

use super::pattern;
use crate::layout::{BLOCK, Kind, MAGIC};

pub type Path = &'static str;
pub const XATTR: &[u8] = b"user.x";

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Create(Path),
    Mkdir(Path),
    Symlink(Path, usize),
    Append(Path, usize),
    Overwrite(Path, Range<usize>),
    Truncate(Path, usize),
    Punch(Path, Range<usize>),
    /// Zeroes and preallocates, and keeps the size.
    Zero(Path, Range<usize>),
    /// Preallocates, and keeps the size.
    Allocate(Path, Range<usize>),
    Link(Path, Path),
    Unlink(Path),
    Rmdir(Path),
    Rename(Path, Path),
    Exchange(Path, Path),
    /// Renames, and leaves a whiteout.
    Whiteout(Path, Path),
    /// Makes a temporary file, writes to it, and names it.
    Publish(Path, usize),
    SetXattr(Path, usize),
    /// Sets the permissions, the owner and the group at once.
    Own(Path, u32),
    /// Sets an access ACL that stands for these permissions.
    SetAcl(Path, u32),
    SetTimes(Path),
    /// Keeps the file in use, even after it is unlinked.
    Open(Path),
    Fsync,
}

/// An access ACL with one named user, in Linux's form.
pub fn acl(permissions: u32) -> Vec<u8> {
    const VERSION: u32 = 2;
    const NO_ID: u32 = !0;
    let owner = permissions >> 6 & 7;
    let mask = permissions >> 3 & 7;
    let other = permissions & 7;
    // The tags stand for the owner, a named user, the group, the mask and all others.
    let entries =
        [(1, owner, NO_ID), (2, 6, 77), (4, 4, NO_ID), (16, mask, NO_ID), (32, other, NO_ID)];
    let mut bytes = VERSION.to_le_bytes().to_vec();
    for (tag, rights, id) in entries {
        bytes.extend((tag | rights << 16).to_le_bytes());
        bytes.extend(id.to_le_bytes());
    }
    bytes
}

/// What an operation writes to a range of a file. For one seed in four, each block of the file
/// starts like a log record or a superblock, which recovery must not take it for.
pub fn data(seed: u64, range: Range<usize>) -> Vec<u8> {
    let mut bytes = pattern(seed, range.len());
    let kind = match seed % 8 {
        0 => Kind::LogRecord,
        1 => Kind::Superblock,
        _ => return bytes,
    };
    let mut lookalike = [0; BLOCK];
    kind.label().stamp(&mut lookalike);
    lookalike[16..24].copy_from_slice(&MAGIC);
    for (offset, byte) in range.zip(&mut bytes) {
        let in_block = offset % BLOCK;
        if (4..24).contains(&in_block) {
            *byte = lookalike[in_block];
        }
    }
    bytes
}

impl Op {
    /// An upper bound on the free blocks that the operation needs.
    pub fn blocks(&self) -> u32 {
        let bytes = match self {
            Op::Append(_, len) | Op::Publish(_, len) => *len,
            Op::Overwrite(_, range) | Op::Zero(_, range) | Op::Allocate(_, range) => range.len(),
            _ => 0,
        };
        (bytes / BLOCK) as u32 + 6
    }

    /// The errnos with which it may be refused because of what its paths lead to.
    pub fn refusals(&self) -> Vec<Errno> {
        use Errno::{EEXIST, EINVAL, EISDIR, ENOENT, ENOTDIR, ENOTEMPTY, EPERM};
        let particular: &[Errno] = match self {
            Op::Fsync => return Vec::new(),
            Op::Create(_) | Op::Mkdir(_) | Op::Symlink(..) | Op::Publish(..) => &[EEXIST],
            Op::Append(..)
            | Op::Overwrite(..)
            | Op::Truncate(..)
            | Op::Punch(..)
            | Op::Zero(..)
            | Op::Allocate(..) => &[EISDIR, EINVAL],
            Op::Link(..) => &[EEXIST, EPERM],
            Op::Unlink(_) => &[EISDIR],
            Op::Rmdir(_) => &[ENOTEMPTY],
            Op::Rename(..) | Op::Whiteout(..) => &[EISDIR, ENOTEMPTY, EINVAL],
            Op::Exchange(..) => &[EINVAL],
            Op::SetXattr(..) | Op::Own(..) | Op::SetAcl(..) | Op::SetTimes(_) | Op::Open(_) => &[],
        };
        // Any path may lead to nothing, or through something that is not a directory.
        [&[ENOENT, ENOTDIR], particular].concat()
    }

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        const FILES: [Path; 8] = ["a", "b", "c", "f", "d/a", "d/c", "e/a", "d/e/a"];
        const DIRS: [Path; 4] = ["d", "e", "d/e", "e/d"];
        let file = FILES[rng.usize(..FILES.len())];
        let other = FILES[rng.usize(..FILES.len())];
        let dir = DIRS[rng.usize(..DIRS.len())];
        let other_dir = DIRS[rng.usize(..DIRS.len())];
        let start = random_size(rng);
        let len = random_size(rng);
        match rng.u8(..37) {
            0..4 => Op::Create(file),
            4 => Op::Mkdir(dir),
            5 => Op::Symlink(file, len % 4095 + 1),
            6..10 => Op::Append(file, len),
            10..13 => Op::Overwrite(file, start..start + len),
            13..15 => Op::Truncate(file, start - 1),
            15 => Op::Punch(file, start..start + len),
            16 => Op::Allocate(file, start..start + len),
            17 => Op::Link(file, other),
            18..20 => Op::Unlink(file),
            20 => Op::Rmdir(dir),
            21..23 => Op::Rename(file, other),
            23 => Op::Rename(dir, other_dir),
            24 => Op::SetXattr(file, len % 3000),
            25 => Op::Open(file),
            26 => Op::Exchange([file, dir][len % 2], [other, other_dir][start % 2]),
            27 => Op::Publish(file, len),
            28..30 => Op::Own([file, dir][start % 2], len as u32 & 0o7777),
            30 => Op::SetAcl([file, dir][start % 2], len as u32 & 0o777),
            31 => Op::SetTimes(file),
            32 => Op::Whiteout(file, other),
            33 => Op::Zero(file, start..start + len),
            _ => Op::Fsync,
        }
    }
}

/// A number of bytes that is within a block, spans a few blocks, or may be more than the log takes
/// and the direct addresses reach. One in three is a whole number of blocks.
fn random_size(rng: &mut fastrand::Rng) -> usize {
    let most = [3000, 20_000, 200_000][rng.usize(..3)];
    let size = rng.usize(1..most);
    let unit = [1, 1, BLOCK][rng.usize(..3)];
    size.next_multiple_of(unit)
}
