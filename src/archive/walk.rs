//! Reading a filesystem without FUSE: walking it, and copying a file out.

use std::io::Write;
use std::ops::Range;

use anyhow::{Context, Result};

use crate::error::Escaped;
use crate::fs::{Fs, Inode};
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
    let mut pending = vec![(path, Ok(top))];
    while let Some((path, ip)) = pending.pop() {
        let step = || -> Result<()> {
            let ip: Inode = ip?;
            visit(&path, &ip)?;
            if ip.is_dir() {
                let dir = path.strip_suffix(b"/").unwrap_or(&path);
                for entry in fs.list(ip.ino)?.iter().rev() {
                    let child_path = [dir, b"/", &entry.name].concat();
                    pending.push((child_path, fs.follow(ip.ino, entry.target)));
                }
            }
            Ok(())
        };
        step().with_context(|| Escaped(&path).to_string())?;
    }
    Ok(())
}

/// Copies a range of a file to `out`.
pub fn copy_out(fs: &Fs, ino: Ino, bytes: Range<u64>, out: &mut impl Write) -> Result<()> {
    let mut window = vec![0; (bytes.end - bytes.start).min(WINDOW) as usize];
    for offset in bytes.clone().step_by(WINDOW as usize) {
        let part = &mut window[..(bytes.end - offset).min(WINDOW) as usize];
        fs.read(ino, offset, part)?;
        out.write_all(part)?;
    }
    Ok(())
}
