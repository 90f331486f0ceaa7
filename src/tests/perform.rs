//! Performing an operation on the real filesystem.

use std::ops::Range;

use nix::errno::Errno;

use super::op::{Op, Path, XATTR, acl, data};
use super::pattern;
use crate::error::Result;
use crate::fs::{ACCESS_ACL, Change, Fallocate, Fs, Inode, New, Rename, SetXattr};
use crate::layout::{FileType, Ino, Time};

/// The directory that the last name of `path` is in, and that name. No symlink is followed.
fn parent_of(fs: &Fs, path: Path) -> Result<(Ino, &'static [u8])> {
    let (dirs, name) = path.rsplit_once('/').unwrap_or(("", path));
    let mut dir = Ino::ROOT;
    for step in dirs.split_terminator('/') {
        dir = fs.find(dir, step.as_bytes())?.ok_or(Errno::ENOENT)?.ino;
    }
    Ok((dir, name.as_bytes()))
}

/// Performs `op` on the real filesystem, as `Model::apply` does on the model. After a short
/// write, `op` is shortened to what was written.
pub fn perform(fs: &Fs, op: &mut Op, seed: u64) -> Result<()> {
    let parent = |path| parent_of(fs, path);
    let find = |path| -> Result<Inode> {
        let (dir, name) = parent(path)?;
        Ok(fs.find(dir, name)?.ok_or(Errno::ENOENT)?)
    };
    let create = |path, file_type: FileType, target: &[u8]| {
        let (dir, name) = parent(path)?;
        let new = New { mode: file_type.mode(0o755), target, ..New::default() };
        let ip = fs.create(dir, Some(name), &new)?;
        fs.forget(ip.ino, 1)
    };
    let fallocate = |path, range: &Range<usize>, how: Fallocate| {
        fs.fallocate(find(path)?.ino, range.start as u64, range.len() as u64, how)
    };
    let setattr = |path, change: Change| -> Result<()> {
        fs.setattr(find(path)?.ino, &change)?;
        Ok(())
    };
    match op {
        Op::Create(path) => create(path, FileType::File, b"")?,
        Op::Mkdir(path) => create(path, FileType::Directory, b"")?,
        Op::Symlink(path, len) => create(path, FileType::Symlink, &pattern(seed, *len))?,
        Op::Append(path, len) => {
            let ip = find(path)?;
            let end = ip.size as usize;
            *len = fs.write(ip.ino, ip.size, &data(seed, end..end + *len))?;
        }
        Op::Overwrite(path, range) => {
            let written =
                fs.write(find(path)?.ino, range.start as u64, &data(seed, range.clone()))?;
            range.end = range.start + written;
        }
        Op::Publish(path, len) => {
            let (dir, name) = parent(path)?;
            let new = New { mode: FileType::File.mode(0o755), ..New::default() };
            let ino = fs.create(dir, None, &new)?.ino;
            let named =
                fs.write_all(ino, 0, &data(seed, 0..*len)).and_then(|()| fs.link(ino, dir, name));
            // `create` and `link` each take a hold. The holds end even if the file got no name.
            fs.forget(ino, 2)?;
            named?;
        }
        Op::Truncate(path, size) => {
            setattr(path, Change { size: Some(*size as u64), ..Change::default() })?
        }
        Op::Own(path, mode) => {
            let change = Change {
                permissions: Some(*mode),
                uid: Some(seed as u32),
                gid: Some(*mode),
                ..Change::default()
            };
            setattr(path, change)?;
        }
        Op::SetTimes(path) => {
            let atime = Some(Time::new(1 << 40 | seed as i64, 0));
            let mtime = Some(Time::new(seed as i64, 0));
            setattr(path, Change { atime, mtime, ..Change::default() })?;
        }
        Op::SetAcl(path, permissions) => {
            fs.setxattr(find(path)?.ino, ACCESS_ACL, Some(&acl(*permissions)), SetXattr::Any)?
        }
        Op::Whiteout(from, to) => {
            fs.rename(parent(from)?, parent(to)?, Rename::Replace, Some((0, 0)))?
        }
        Op::Exchange(one, other) => {
            fs.rename(parent(one)?, parent(other)?, Rename::Exchange, None)?
        }
        Op::Punch(path, range) => {
            fallocate(path, range, Fallocate { zero: true, allocate: false, extend: false })?
        }
        Op::Zero(path, range) => {
            fallocate(path, range, Fallocate { zero: true, allocate: true, extend: false })?
        }
        Op::Allocate(path, range) => {
            fallocate(path, range, Fallocate { zero: false, allocate: true, extend: false })?
        }
        Op::Link(from, to) => {
            let ino = find(from)?.ino;
            let (dir, name) = parent(to)?;
            let linked = fs.link(ino, dir, name)?;
            fs.forget(linked.ino, 1)?;
        }
        Op::Unlink(path) => {
            let (dir, name) = parent(path)?;
            fs.unlink(dir, name)?;
        }
        Op::Rmdir(path) => {
            let (dir, name) = parent(path)?;
            fs.rmdir(dir, name)?;
        }
        Op::Rename(from, to) => fs.rename(parent(from)?, parent(to)?, Rename::Replace, None)?,
        Op::SetXattr(path, len) => {
            fs.setxattr(find(path)?.ino, XATTR, Some(&pattern(seed, *len)), SetXattr::Any)?
        }
        Op::Open(path) => fs.hold(find(path)?.ino),
        Op::Fsync => fs.sync()?,
    }
    Ok(())
}
