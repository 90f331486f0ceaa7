//! Reading a filesystem without FUSE: walking it, and copying a file out.

use std::io::Write;
use std::ops::Range;

use anyhow::{Context, Result};
use nix::errno::Errno;

use crate::error::{Error, Escaped};
use crate::fs::{Fs, Inode, Seek, Walk};
use crate::layout::Ino;

/// Files are copied in parts of this many bytes.
const WINDOW: u64 = 1 << 20;

/// Visits `top` and all below it, parents first and in the order of their names.
pub fn walk(
    fs: &Fs,
    top: Inode,
    path: Vec<u8>,
    mut visit: impl FnMut(&[u8], &Inode) -> Result<()>,
) -> Result<()> {
    let mut walk = Walk::new(fs, path);
    let mut next = Ok(top);
    loop {
        let step = || -> Result<()> {
            let ip: Inode = next?;
            visit(walk.path(), &ip)?;
            if ip.is_dir() {
                walk.enter(ip.ino)?;
            }
            Ok(())
        };
        step().with_context(|| Escaped(walk.path()).to_string())?;
        let Some(reached) = walk.next() else { return Ok(()) };
        next = reached.inode;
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
