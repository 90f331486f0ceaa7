//! Checking and repairing a filesystem.
//!
//! There is one code path, and it always repairs. To only check, give it a device whose writes go
//! to memory. Repairs go through the journal, and a sound filesystem is not written to.

mod blocks;
mod inodes;
mod tree;

use std::collections::BTreeMap;
use std::fmt::Display;

use zerocopy::FromZeros;

use super::txn::Txn;
use super::{Atime, Fs, Options};
use crate::cache::BlockNo;
use crate::device::BlockDevice;
use crate::error::{Error, Result};
use crate::journal::{self, Disk};
use crate::layout::{self, FileType, Group, Ino, Kind, SUPERBLOCK, Superblock};

/// What the checker tells its caller as it goes.
pub trait Reporter {
    /// A fault, and what is done about it.
    fn problem(&mut self, fault: &str, repair: &str);

    /// `done` of `total` units of work are done.
    fn progress(&mut self, _done: u64, _total: u64) {}
}

pub struct Summary {
    pub superblock: Superblock,
    /// Whether a crash had left a log to replay, or deletions to finish.
    pub recovered: bool,
    /// Faults that could not be repaired.
    pub left: usize,
}

struct Checker<'a> {
    fs: &'a Fs,
    tx: Txn<'a>,
    reporter: &'a mut dyn Reporter,
    /// What each ready group's first block should hold.
    groups: Vec<Group>,
    /// The inodes in use.
    nodes: BTreeMap<Ino, Node>,
    /// Blocks that a second file claimed, and where in it a copy belongs.
    shared: Vec<(Ino, u32, BlockNo)>,
    /// Whether any inode was beyond repair.
    lost_inodes: bool,
}

struct Node {
    file_type: FileType,
    /// What the inode says, kept to save passes over the i-list.
    stored_links: u32,
    has_blocks: bool,
    /// The links that have been found.
    links: u32,
    /// Whether it has been reached, from the root or from lost+found.
    reached: bool,
}

/// Checks the filesystem on `device`, and repairs it.
pub fn repair(
    device: impl BlockDevice,
    options: Options,
    reporter: &mut dyn Reporter,
) -> Result<Summary> {
    let options = Options { atime: Atime::Never, read_only: false, ..options };
    let fs = open(Disk::new(device, &options.cache)?, &options, reporter)?;
    let recovered = !fs.is_clean();

    let (groups, nodes, shared) = Default::default();
    let tx = fs.begin();
    let mut checker = Checker { fs: &fs, tx, reporter, groups, nodes, shared, lost_inodes: false };
    checker.check_backup()?;
    checker.check_inodes()?;
    checker.check_blocks()?;
    let lost = checker.check_tree()?;
    checker.check_bitmaps()?;
    let Checker { tx, shared, reporter, .. } = checker;
    drop(tx);

    // The filesystem is sound again, so the rest can use its ordinary operations.
    blocks::copy_shared(&fs, &shared, reporter)?;
    fs.recover()?;
    let left = tree::adopt(&fs, &lost, reporter)?;
    fs.close()?;
    Ok(Summary { superblock: fs.superblock(), recovered, left })
}

/// Repairs the superblock and the log, as far as it takes to open the filesystem.
fn open(mut disk: Disk, options: &Options, reporter: &mut dyn Reporter) -> Result<Fs> {
    let sb = restore_superblock(&mut disk, reporter)?;
    match Fs::on(disk.clone(), options.clone()) {
        Err(Error::Damaged { block, what }) => {
            reporter.problem(&format!("block {block}: {what}"), "log replayed as far as it goes");
            journal::salvage(&disk, sb.backup())?;
            restore_superblock(&mut disk, reporter)?;
            Fs::on(disk, options.clone())
        }
        result => result,
    }
}

fn restore_superblock(disk: &mut Disk, reporter: &mut dyn Reporter) -> Result<Superblock> {
    let (sb, fault) = match disk.superblock() {
        Err(Error::Damaged { what, .. }) => {
            let hopeless = || Error::Unusable(format!("{what}, and there is no backup to use"));
            (disk.find_backup()?.ok_or_else(hopeless)?, Some(what))
        }
        result => (result?, None),
    };
    disk.check_size(&sb)?;
    disk.set_uuid(sb.uuid);
    if let Some(what) = fault {
        reporter.problem(&format!("block {SUPERBLOCK}: {what}"), "restored from the backup");
        disk.put_superblock(SUPERBLOCK, &sb)?;
        disk.cache.barrier(disk.dev)?;
    }
    Ok(sb)
}

/// Separates damage, which can be repaired, from a failure to read, which must not be.
fn sift<T>(result: Result<T>) -> Result<std::result::Result<T, String>> {
    match result {
        Err(Error::Damaged { block, what }) => Ok(Err(format!("block {block}: {what}"))),
        result => result.map(Ok),
    }
}

impl Checker<'_> {
    /// Reports a fault, and starts the step that repairs it.
    fn problem(&mut self, fault: impl Display, repair: &str) -> Result<()> {
        self.reporter.problem(&fault.to_string(), repair);
        self.tx.step()
    }

    fn check_backup(&mut self) -> Result<()> {
        let (disk, sb) = (self.fs.disk(), self.tx.sb);
        let fault = match disk.superblock_at(sb.backup()) {
            Ok(backup) if backup == sb.for_backup() => return Ok(()),
            Err(error @ Error::Io(_)) => return Err(error),
            _ => format!("block {}: the backup superblock is damaged", sb.backup()),
        };
        self.problem(fault, "rewritten")?;
        let mut buf = disk.blank(sb.backup(), Kind::Superblock.label())?;
        *layout::body_mut(&mut buf) = sb.for_backup();
        self.tx.write(buf);
        Ok(())
    }

    /// A group's bitmaps as they are on disk.
    fn stored_group(&self, group: u32) -> Result<std::result::Result<Group, String>> {
        sift(self.fs.read_group(group).map(|buf| layout::body::<Group>(&buf).clone()))
    }

    /// Makes the bitmaps and the free counts agree with what has been found.
    fn check_bitmaps(&mut self) -> Result<()> {
        let sb = self.tx.sb;
        let (mut free_blocks, mut free_inodes) = (sb.data_blocks(), sb.inodes());
        for (group, found) in (0..).zip(std::mem::take(&mut self.groups)) {
            free_blocks -= found.blocks.count();
            free_inodes -= found.inodes.count();
            let block = sb.group(group);
            let fault = match self.stored_group(group)? {
                Ok(stored) if stored == found => continue,
                Ok(_) => format!("block {block}: the bitmaps of group {group} are wrong"),
                Err(fault) => fault,
            };
            self.problem(fault, "rebuilt")?;
            let mut buf = self.fs.disk().blank(block, Kind::Group.of(group, 0))?;
            *layout::body_mut(&mut buf) = found;
            self.tx.write(buf);
        }
        if (sb.free_blocks, sb.free_inodes) != (free_blocks, free_inodes) {
            let fault = format!(
                "{} blocks and {} inodes are counted as free, but {free_blocks} and {free_inodes} are",
                sb.free_blocks, sb.free_inodes
            );
            self.problem(fault, "corrected")?;
            (self.tx.sb.free_blocks, self.tx.sb.free_inodes) = (free_blocks, free_inodes);
        }
        Ok(())
    }

    fn add_group(&mut self, ready_ilist: u32) {
        let mut group = Group::new_zeroed();
        group.ready_ilist = ready_ilist;
        self.groups.push(group);
    }
}
