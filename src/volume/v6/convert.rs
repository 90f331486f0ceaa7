//! Copying a V6 disk into a filesystem in memory, which is shown in its place.

use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::{Disk, File, Listing};
use crate::device::Memory;
use crate::fs::{self, Change, Fs, New, Options};
use crate::layout::{BLOCK64, Checksums, FileType, Ino, MIN_BLOCKS, Superblock};

impl Disk {
    pub fn convert(self, options: Options) -> Result<Arc<Memory>> {
        let listing = self.list(|_| false)?;
        // A block of the disk may take one of ours, and a file at most six indirect ones. Twice that has
        // room for the log and the i-lists. Memory is taken only for what is written.
        let blocks: usize = listing.files.iter().map(|file| file.blocks.len() + 7).sum();
        let blocks = 2 * (blocks + listing.names.len() / 64) as u64 + u64::from(MIN_BLOCKS);
        let plan =
            Superblock::plan(blocks * BLOCK64, Some(listing.files.len() as u64), Checksums::Off);
        let sb = plan.map_err(|fault| anyhow!(fault))?;
        let memory = Arc::new(Memory::new(sb.bytes()));
        let fs = fs::format(
            memory.clone(),
            sb,
            Options { read_only: false, survives_kill: false, ..options },
        )?;
        copy(&listing, &fs)?;
        fs.close()?;
        Ok(memory)
    }
}

fn copy(Listing { files, names }: &Listing, fs: &Fs) -> Result<()> {
    let mut inos = vec![Ino::ROOT];
    for name in names {
        let dir = inos[name.dir];
        if let Some(&ino) = inos.get(name.file) {
            fs.link(ino, dir, &name.name)?;
        } else {
            let File { file_type, device, .. } = files[name.file];
            let rdev = u16::from_be_bytes(device).into();
            let new = New { mode: file_type.mode(0), rdev, ..New::default() };
            inos.push(fs.create(dir, Some(&name.name), &new)?.ino);
        }
    }
    for (file, ino) in files.iter().zip(inos) {
        for (offset, bytes) in &file.blocks {
            fs.write_all(ino, *offset, bytes)?;
        }
        let change = Change {
            permissions: Some(file.permissions),
            uid: Some(file.uid),
            gid: Some(file.gid),
            size: (file.file_type == FileType::File).then_some(file.size),
            atime: Some(file.atime),
            mtime: Some(file.mtime),
            clear: 0,
        };
        fs.setattr(ino, &change)?;
    }
    Ok(())
}
