//! Reading all the files of a V6 disk. Any damage refuses the whole disk.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, ensure};

use super::{ALLOCATED, BLOCK, DIRECTORY, Disk, FANOUT, ILIST, Inode, LARGE, TYPE, time};
use crate::error::Escaped;
use crate::layout::{FileType, Time, dirent};

/// A file of any type.
pub struct File {
    pub file_type: FileType,
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    pub atime: Time,
    pub mtime: Time,
    /// A device's major and minor number.
    pub device: [u8; 2],
    pub size: u64,
    /// The offset and the bytes of each block that is no hole.
    pub blocks: Vec<(u64, Vec<u8>)>,
}

pub struct Name {
    /// The directory that it is in and the file that it leads to, as indexes into `Listing::files`.
    pub dir: usize,
    pub file: usize,
    pub name: Vec<u8>,
    /// The whole path, from `.` on.
    pub path: Vec<u8>,
}

pub struct Listing {
    /// The root, and then the others in the order of their first names.
    pub files: Vec<File>,
    /// A directory's name comes before those in it.
    pub names: Vec<Name>,
}

impl Disk {
    /// Reads all that is not at or below a path that `is_excluded`.
    pub fn list(mut self, is_excluded: impl Fn(&[u8]) -> bool) -> Result<Listing> {
        self.walk(is_excluded).context("damaged V6 disk")
    }

    fn walk(&mut self, is_excluded: impl Fn(&[u8]) -> bool) -> Result<Listing> {
        let mut files = vec![self.file(1).context("inode 1")?];
        let mut names = Vec::new();
        let mut seen = HashMap::from([(1, 0)]);
        let mut pending = vec![(0, b".".to_vec())];
        while let Some((dir, dir_path)) = pending.pop() {
            let mut taken = HashSet::new();
            for (number, name) in take_entries(&mut files[dir]) {
                let shown = Escaped(&name);
                let path = [&dir_path[..], b"/", &name].concat();
                ensure!(dirent::is_valid_name(&name), "\"{shown}\" is not a possible name");
                ensure!(taken.insert(name.clone()), "\"{shown}\" appears twice");
                if is_excluded(&path) {
                    continue;
                }
                let file = *seen.entry(number).or_insert(files.len());
                let is_new = file == files.len();
                if is_new {
                    files.push(
                        self.file(number)
                            .with_context(|| format!("\"{shown}\" (inode {number})"))?,
                    );
                }
                if files[file].file_type == FileType::Directory {
                    ensure!(
                        is_new,
                        "directory \"{shown}\" (inode {number}) makes a loop or has two names"
                    );
                    pending.push((file, path.clone()));
                }
                names.push(Name { dir, file, name, path });
            }
        }
        Ok(Listing { files, names })
    }

    fn file(&mut self, number: u16) -> Result<File> {
        let block = ILIST + (number - 1) / 16;
        ensure!(block < self.data.start, "it is outside the i-list");
        let inode = &self.inodes(block)?[usize::from(number - 1) % 16];
        ensure!(inode.mode & ALLOCATED != 0, "it is free, yet named in a directory");
        let file_type = match inode.mode & TYPE {
            0 => FileType::File,
            DIRECTORY => FileType::Directory,
            TYPE => FileType::Block,
            _ => FileType::Char,
        };
        let mut file = File {
            file_type,
            permissions: u32::from(inode.mode) & 0o7777,
            uid: inode.uid.into(),
            gid: inode.gid.into(),
            atime: time(inode.atime),
            mtime: time(inode.mtime),
            device: [0; 2],
            size: 0,
            blocks: Vec::new(),
        };
        match file_type {
            FileType::Block | FileType::Char => file.device = inode.addr[0].to_be_bytes(),
            _ => self.read_content(inode, &mut file)?,
        }
        Ok(file)
    }

    fn read_content(&mut self, inode: &Inode, file: &mut File) -> Result<()> {
        file.size = u64::from(inode.size_high) << 16 | u64::from(inode.size_low);
        let count = (file.size as usize).div_ceil(BLOCK);
        let mut addresses = inode.addr.to_vec();
        if inode.mode & LARGE != 0 {
            // A large file has seven indirect blocks, and then a double indirect one.
            let beyond_seven = count.div_ceil(FANOUT).saturating_sub(7);
            let indirect =
                [&inode.addr[..7], &self.expand(&inode.addr[7..], beyond_seven)?].concat();
            addresses = self.expand(&indirect, count)?;
        }
        for (start, address) in (0..file.size).step_by(BLOCK).zip(addresses) {
            if self.claim(address)? != 0 {
                let len = BLOCK.min((file.size - start) as usize);
                file.blocks.push((start, self.block(address)?[..len].to_vec()));
            }
        }
        ensure!(inode.mode & LARGE != 0 || count <= 8, "it is too long for a small file");
        Ok(())
    }

    /// Replaces each address by the ones in the block that it names, as far as `count` needs.
    fn expand(&mut self, addresses: &[u16], count: usize) -> Result<Vec<u16>> {
        let mut below = Vec::new();
        for &address in addresses.iter().take(count.div_ceil(FANOUT)) {
            let block = self.claim(address)?;
            below.extend(self.words(block)?);
        }
        Ok(below)
    }

    fn claim(&mut self, number: u16) -> Result<u16> {
        if number != 0 {
            ensure!(self.data.contains(&number), "block {number} is outside the data area");
            ensure!(self.claimed.insert(number), "block {number} is claimed twice");
        }
        Ok(number)
    }
}

/// Turns a directory's content into (inode, name) pairs, without free slots, `.` and `..`.
fn take_entries(dir: &mut File) -> Vec<(u16, Vec<u8>)> {
    dir.size = 0;
    let mut entries = Vec::new();
    for (_, block) in std::mem::take(&mut dir.blocks) {
        for entry in block.chunks_exact(16) {
            let number = u16::from_le_bytes([entry[0], entry[1]]);
            let name = entry[2..].split(|&byte| byte == 0).next().unwrap_or_default();
            if number != 0 && !matches!(name, b"." | b"..") {
                entries.push((number, name.to_vec()));
            }
        }
    }
    entries
}
