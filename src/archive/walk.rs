//! Reading a filesystem without FUSE: walking it, and copying a file out.

use std::io::Write;
use std::ops::Range;

use anyhow::{Context, Result};

use crate::error::Escaped;
use crate::fs::{Fs, Inode};
use crate::layout::Ino;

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
            let entries = if ip.is_dir() { fs.list(ip.ino)? } else { Vec::new() };
            let dir = path.strip_suffix(b"/").unwrap_or(&path);
            let children = entries
                .iter()
                .rev()
                .map(|e| ([dir, b"/", &e.name].concat(), fs.follow(ip.ino, e.target)));
            pending.extend(children);
            Ok(())
        };
        step().with_context(|| Escaped(&path).to_string())?;
    }
    Ok(())
}

/// Copies a range of a file to `out`.
pub fn copy_out(fs: &Fs, ino: Ino, bytes: Range<u64>, out: &mut impl Write) -> Result<()> {
    let mut window = vec![0; (bytes.end - bytes.start).min(1 << 20) as usize];
    for offset in bytes.clone().step_by(1 << 20) {
        let part = &mut window[..(bytes.end - offset).min(1 << 20) as usize];
        fs.read(ino, offset, part)?;
        out.write_all(part)?;
    }
    Ok(())
}
