//! What can be seen of a file, as text that is the same on both sides.

use std::ffi::{CString, OsString};
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use crate::intended;

/// The only symlinks to follow are those that stand for open files.
fn is_descriptor(path: &str) -> bool {
    path.starts_with("/proc/")
}

pub fn metadata(path: &str) -> io::Result<Metadata> {
    if is_descriptor(path) { fs::metadata(path) } else { fs::symlink_metadata(path) }
}

/// Asks for the mode alone, which the kernel answers from its cache even when the times are stale.
#[allow(unsafe_code)]
fn cached_mode(path: &str) -> io::Result<u16> {
    let flags = if is_descriptor(path) { 0 } else { libc::AT_SYMLINK_NOFOLLOW };
    let path = CString::new(path)?;
    // SAFETY: zeroes are a valid `statx`, and both pointers outlive the call.
    unsafe {
        let mut status = std::mem::zeroed();
        Errno::result(libc::statx(
            libc::AT_FDCWD,
            path.as_ptr(),
            flags,
            libc::STATX_MODE,
            &mut status,
        ))?;
        Ok(status.stx_mode)
    }
}

pub fn status(path: &str) -> io::Result<String> {
    let (cached, file) = (cached_mode(path)?, metadata(path)?);
    let (mode, uid, gid, links) = (file.mode(), file.uid(), file.gid(), file.nlink());
    let (size, rdev, names) = (intended::size(&file), file.rdev(), xattr_names(path)?);
    Ok(format!(
        "mode {mode:o} (cached {cached:o}), owner {uid}:{gid}, links {links}, size {size}, \
         device {rdev:x}, {names:?}"
    ))
}

pub fn changes(then: &Metadata, now: &Metadata) -> String {
    let mtime = (then.mtime(), then.mtime_nsec()) != (now.mtime(), now.mtime_nsec());
    let ctime = (then.ctime(), then.ctime_nsec()) != (now.ctime(), now.ctime_nsec());
    format!("mtime changed {mtime}, ctime changed {ctime}")
}

fn xattr_names(path: &str) -> io::Result<Vec<OsString>> {
    let names = if is_descriptor(path) { xattr::list_deref(path) } else { xattr::list(path) };
    let mut names: Vec<_> = names?.filter(|name| intended::shows_name(name)).collect();
    names.sort();
    Ok(names)
}

pub fn xattrs(path: &str) -> io::Result<String> {
    let names = xattr_names(path)?;
    let show = |name| format!("{name:?}={:x?} ", xattr::get(path, name).map_err(|e| e.kind()));
    Ok(names.iter().map(show).collect())
}

pub fn describe(path: &str) -> io::Result<String> {
    let (status, kind) = (status(path)?, metadata(path)?.file_type());
    let content = match kind {
        _ if kind.is_file() => digest(&fs::read(path)?),
        _ if kind.is_symlink() => fs::read_link(path)?.display().to_string(),
        _ => String::new(),
    };
    Ok(format!("{path}: {status}, {}, {content}", xattrs(path)?))
}

/// `dir` and all the paths under it, in order.
pub fn walk(dir: &str) -> io::Result<Vec<String>> {
    let mut paths = vec![dir.to_owned()];
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let path = entry.path().display().to_string();
        paths.extend(if entry.file_type()?.is_dir() { walk(&path)? } else { vec![path] });
    }
    paths.sort();
    Ok(paths)
}

pub fn digest(bytes: &[u8]) -> String {
    format!("{} bytes, crc {:08x}", bytes.len(), crc_fast::crc32_iscsi(bytes))
}

pub fn read(file: &File, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    let count = file.read_at(&mut bytes, range.start)?;
    bytes.truncate(count);
    Ok(bytes)
}

/// Where holes lie is up to the filesystem, but they must hold nothing.
pub fn data_in_holes(file: &File) -> io::Result<String> {
    let (size, position) = (file.metadata()?.len(), lseek(file, 0, Whence::SeekCur)?);
    let seek = |from: u64, whence| match lseek(file, from as i64, whence) {
        Err(Errno::ENXIO) => Ok(size),
        found => found.map(|at| at as u64),
    };
    // All the seeking comes first, because a read may write dirty pages back.
    let (mut holes, mut at) = (Vec::new(), 0);
    while at < size {
        let start = seek(at, Whence::SeekHole)?;
        at = seek(start, Whence::SeekData)?.max(start + 1);
        holes.push(start as usize..at.min(size) as usize);
    }
    lseek(file, position, Whence::SeekSet)?;
    let bytes = read(file, &(0..size))?;
    holes.retain(|hole| bytes[hole.clone()].iter().any(|&byte| byte != 0));
    Ok(format!("{}, holes with data {holes:?}", digest(&bytes)))
}
