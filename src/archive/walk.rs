//! Reading a filesystem without FUSE: walking it, and copying a file out.

use std::io::Write;
use std::ops::Range;

use anyhow::{Context, Result};

use crate::error::Escaped;
use crate::fs::{Fs, Inode, Walk};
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

/// Copies a range of a file to `out`.
pub fn copy_out(fs: &Fs, ino: Ino, bytes: Range<u64>, out: &mut impl Write) -> Result<()> {
    let mut window = Vec::new();
    for offset in bytes.clone().step_by(WINDOW as usize) {
        window.resize((bytes.end - offset).min(WINDOW) as usize, 0);
        fs.read(ino, offset, &mut window)?;
        out.write_all(&window)?;
    }
    Ok(())
}
