//! Reading all that is in a filesystem, to find what its users cannot read. This repairs nothing.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use rangemap::RangeSet;

use crate::error::{Result, sift};
use crate::fs::Fs;
use crate::fs::file::Recipient;
use crate::fs::inode::Inode;
use crate::fs::names::{DirEntry, FIRST_STORED, Walk};
use crate::layout::{BLOCK, BLOCK64, DIRECT, FANOUT, FileType, Ino};

/// A file is read this many blocks at a time, as long as that works.
const WINDOW: u32 = 256;

/// A part of a file that damage makes unreadable.
pub enum Unreadable {
    Inode,
    Attributes,
    /// Some of a directory's entries. The files that those name cannot be checked.
    Entries,
    Target,
    Bytes(RangeSet<u64>),
}

struct Reader<'a> {
    fs: &'a Fs,
    /// Hears of the bytes of file data that have been read.
    progress: &'a dyn Fn(u64),
    /// The unreadable bytes of each file that has several names, so that it is read only once.
    linked: HashMap<Ino, RangeSet<u64>>,
    walk: Walk<'a>,
    found: Vec<(Vec<u8>, Unreadable)>,
}

/// Reads everything in `fs`, and returns what cannot be read, by path.
pub fn find_unreadable(fs: &Fs, progress: &dyn Fn(u64)) -> Result<Vec<(Vec<u8>, Unreadable)>> {
    let walk = Walk::new(fs, b"/".to_vec());
    let mut reader = Reader { fs, progress, linked: HashMap::new(), walk, found: Vec::new() };
    reader.visit(fs.stat(Ino::ROOT))?;
    while let Some(reached) = reader.walk.next() {
        reader.visit(reached.inode)?;
    }
    Ok(reader.found)
}

impl Reader<'_> {
    fn report(&mut self, what: Unreadable) {
        self.found.push((self.walk.path().to_vec(), what));
    }

    /// The value of `result`. If damage has kept it from being had, this reports `what` instead.
    fn or_report<T>(&mut self, result: Result<T>, what: Unreadable) -> Result<Option<T>> {
        let value = sift(result)?.ok();
        if value.is_none() {
            self.report(what);
        }
        Ok(value)
    }

    fn visit(&mut self, ip: Result<Inode>) -> Result<()> {
        let Some(ip) = self.or_report(ip, Unreadable::Inode)? else { return Ok(()) };
        if self.or_report(self.fs.ensure_verified(&ip), Unreadable::Inode)?.is_none() {
            return Ok(());
        }
        self.or_report(self.fs.xattrs(ip.ino), Unreadable::Attributes)?;
        match ip.file_type() {
            FileType::Directory => self.visit_directory(&ip)?,
            FileType::File => self.visit_file(&ip)?,
            FileType::Symlink => {
                self.or_report(self.fs.readlink(ip.ino), Unreadable::Target)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn visit_directory(&mut self, dir: &Inode) -> Result<()> {
        let mut entries = self.readable_entries(dir)?;
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        // A directory that is listed twice is visited once.
        let mut directories = HashSet::new();
        entries.retain(|entry| {
            entry.target.file_type != FileType::Directory || directories.insert(entry.target.ino)
        });
        self.walk.enter_only(dir.ino, entries);
        Ok(())
    }

    /// Lists a directory. Like a lookup, it goes on past a block that is damaged.
    fn readable_entries(&mut self, dir: &Inode) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        let mut is_whole = true;
        let mut offset = 0;
        while offset < dir.size {
            let Ok(some) = sift(self.fs.readdir(dir.ino, FIRST_STORED + offset))? else {
                is_whole = false;
                offset = (offset + 1).next_multiple_of(BLOCK64);
                continue;
            };
            let Some(last) = some.last() else { break };
            offset = last.next - FIRST_STORED;
            entries.extend(some);
        }
        if !is_whole {
            self.report(Unreadable::Entries);
        }
        Ok(entries)
    }

    fn visit_file(&mut self, ip: &Inode) -> Result<()> {
        let bytes = match self.linked.get(&ip.ino) {
            Some(bytes) => bytes.clone(),
            None => self.unreadable_bytes(ip)?,
        };
        if ip.links > 1 {
            self.linked.insert(ip.ino, bytes.clone());
        }
        if !bytes.is_empty() {
            self.report(Unreadable::Bytes(bytes));
        }
        Ok(())
    }

    fn unreadable_bytes(&self, ip: &Inode) -> Result<RangeSet<u64>> {
        let bytes_of = |blocks: Range<u32>| {
            u64::from(blocks.start) * BLOCK64..ip.size.min(u64::from(blocks.end) * BLOCK64)
        };
        let mut unreadable = RangeSet::new();
        let mut lbn = 0;
        while lbn < ip.size_in_blocks() {
            let start = lbn;
            match sift(self.fs.bmap(ip, lbn, ip.size_in_blocks() - lbn))? {
                Ok(extent) if extent.start.is_none() => {
                    lbn += extent.len;
                    if start < ip.lost_below {
                        unreadable.insert(bytes_of(start..lbn.min(ip.lost_below)));
                    }
                }
                Ok(extent) => {
                    lbn += extent.len.min(WINDOW);
                    for block in self.unreadable_blocks(ip.ino, start..lbn)? {
                        unreadable.insert(bytes_of(block..block + 1));
                    }
                }
                Err(_) => {
                    // All that an indirect block leads to is lost with it.
                    lbn += if lbn < DIRECT { 1 } else { FANOUT - (lbn - DIRECT) % FANOUT };
                    unreadable.insert(bytes_of(start..lbn));
                }
            }
        }
        Ok(unreadable)
    }

    /// Reads some logical blocks at once. If that fails, it tries each alone.
    fn unreadable_blocks(&self, ino: Ino, blocks: Range<u32>) -> Result<Vec<u32>> {
        let can_read = |first: u32, count: usize| -> Result<bool> {
            let read = self.fs.lock_and_read(
                ino,
                u64::from(first) * BLOCK64,
                count * BLOCK,
                Recipient::MayAskAgain,
                |_| (),
            );
            Ok(sift(read)?.is_ok())
        };
        (self.progress)(blocks.len() as u64 * BLOCK64);
        let mut unreadable = Vec::new();
        if !can_read(blocks.start, blocks.len())? {
            for block in blocks {
                if !can_read(block, 1)? {
                    unreadable.push(block);
                }
            }
        }
        Ok(unreadable)
    }
}
