//! Reading a filesystem without FUSE: walking it, and copying a file out.

use std::io::Write;
use std::ops::Range;

use anyhow::{Context, Result};
use nix::errno::Errno;

use crate::error::{Error, Escaped};
use crate::fs::{Fs, Inode, Seek};
use crate::layout::Ino;

/// Files are copied in parts of this many bytes.
const WINDOW: u64 = 1 << 20;

/// Visits `top` and all below it, parents first and in the order of their names.
pub fn walk(
    fs: &Fs,
    top: Inode,
    mut path: Vec<u8>,
    mut visit: impl FnMut(&[u8], &Inode) -> Result<()>,
) -> Result<()> {
    // A path can be as long as the tree is deep, so there is only one. Each pending entry comes with
    // its directory, and the length of that one's path.
    let mut pending = Vec::new();
    let mut next = Ok(top);
    loop {
        let step = || -> Result<()> {
            let ip: Inode = next?;
            visit(&path, &ip)?;
            if ip.is_dir() {
                let dir_len = path.strip_suffix(b"/").unwrap_or(&path).len();
                for entry in fs.list(ip.ino)?.into_iter().rev() {
                    pending.push((ip.ino, dir_len, entry));
                }
            }
            Ok(())
        };
        step().with_context(|| Escaped(&path).to_string())?;
        let Some((dir, dir_len, entry)) = pending.pop() else { return Ok(()) };
        next = fs.follow(dir, entry.target);
        path.truncate(dir_len);
        path.push(b'/');
        path.extend(entry.name);
    }
}

/// The parts of a file that are not holes.
pub fn data_ranges(fs: &Fs, ino: Ino) -> Result<Vec<Range<u64>>> {
    let mut ranges = Vec::new();
    let mut at = 0;
    loop {
        let start = match fs.seek(ino, at, Seek::Data) {
            Err(Error::Refused(Errno::ENXIO)) => return Ok(ranges),
            start => start?,
        };
        at = fs.seek(ino, start, Seek::Hole)?;
        ranges.push(start..at);
    }
}

/// Reads a range of a file through `window`, and calls `each` with the offset and bytes of each part.
pub fn read_in_parts(
    fs: &Fs,
    ino: Ino,
    bytes: Range<u64>,
    window: &mut Vec<u8>,
    mut each: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    for offset in bytes.clone().step_by(WINDOW as usize) {
        window.resize((bytes.end - offset).min(WINDOW) as usize, 0);
        fs.read(ino, offset, window)?;
        each(offset, window)?;
    }
    Ok(())
}

/// Copies a range of a file to `out`.
pub fn copy_out(fs: &Fs, ino: Ino, bytes: Range<u64>, out: &mut impl Write) -> Result<()> {
    read_in_parts(fs, ino, bytes, &mut Vec::new(), |_, part| Ok(out.write_all(part)?))
}
