//! Checking and repairing a filesystem.
//!
//! There is one code path, and it always repairs. Given a [`Draft`], it writes nothing, and its
//! caller can judge the findings before applying them. A sound filesystem is not written to.
//!
//! Nothing is guessed. What a checksum or a label proves is kept. Other content of a file stays where
//! it is, and the image itself records that it cannot be verified.
//!
//! Repairs go through the journal, and leave the evidence that later ones need. So a run that is cut
//! off can be repeated.

mod bitmaps;
mod blocks;
mod data;
mod inodes;
mod log;
mod lost;
mod mend;
mod open;
mod strays;
mod sums;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use crate::cache::BlockNo;
use crate::device::{BlockDevice, Draft};
use crate::disk::Flow;
use crate::error::Result;
use crate::fs::inode::{Atime, Inode};
use crate::fs::txn::Operation;
use crate::fs::{Fs, Options};
use crate::layout::{self, FileType, Group, Ino, LOSSES, Label, Superblock};
pub use data::{Unreadable, find_unreadable};

#[derive(Debug, PartialEq)]
pub enum Finding {
    /// A fault, and what is done about it.
    Fault(String, &'static str),
    /// Something that the repairs give up.
    Loss(String),
    /// Something that may be wrong after the repairs, or missing.
    Doubt(String),
}

impl Finding {
    /// The line for it. `would_be` comes before what is done about it.
    pub fn describe(&self, would_be: &str) -> String {
        match self {
            Self::Fault(fault, repair) => format!("{fault} ({would_be}{repair})"),
            Self::Loss(what) => format!("{would_be}lost: {what}"),
            Self::Doubt(what) => format!("doubtful: {what}"),
        }
    }
}

pub struct Report {
    pub superblock: Superblock,
    /// Whether a crash had left a log to replay, or deletions to finish.
    pub recovered: bool,
    pub findings: Vec<Finding>,
    /// Faults that could not be repaired.
    pub left: usize,
}

impl Report {
    pub fn faults(&self) -> usize {
        self.findings.iter().filter(|finding| matches!(finding, Finding::Fault(..))).count()
    }

    /// Whether the repairs are complete, and lose nothing.
    pub fn is_harmless(&self) -> bool {
        self.left == 0 && self.faults() == self.findings.len()
    }
}

/// What has happened to an inode. It is reported once its path is known.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Harm {
    Unverified,
    LostAttributes,
    LostContent,
    LostInode,
}

struct Checker<'a> {
    fs: &'a Fs,
    op: Operation<'a>,
    /// Hears how many units of work are done, of how many.
    progress: &'a dyn Fn(u64, u64),
    findings: Vec<Finding>,
    harmed: BTreeMap<Ino, BTreeSet<Harm>>,
    /// What each ready group's first block should hold.
    groups: Vec<Group>,
    /// The inodes in use.
    nodes: BTreeMap<Ino, Node>,
    /// The data blocks that earlier walks have found claimed twice, and those that this one has.
    contested: BTreeSet<BlockNo>,
    newly_contested: BTreeSet<BlockNo>,
    /// Blocks whose newest content was lost with the log.
    outdated: BTreeSet<BlockNo>,
}

struct Node {
    file_type: FileType,
    /// The links that the inode counts. This and `has_blocks` save passes over the i-list.
    stored_links: u32,
    has_blocks: bool,
    /// The links that have been found.
    links: u32,
    /// Whether it has been reached, from the root or from lost+found.
    reached: bool,
}

/// What becomes of file content that cannot be verified.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Damage {
    /// Reading it goes on failing.
    Refuse,
    /// It gets new checksums as it is, and its lost blocks become holes.
    Accept,
}

/// Checks the filesystem on `device`, and repairs it.
pub fn repair(
    device: impl BlockDevice,
    options: Options,
    damage: Damage,
    progress: &dyn Fn(u64, u64),
) -> Result<Report> {
    let options = Options {
        atime: Atime::Never,
        read_only: false,
        back_blocks: false,
        survives_kill: false,
        serves_losses: true,
        ..options
    };
    let mut findings = Vec::new();
    let (fs, outdated) = open::open(device, &options, &mut findings)?;
    let recovered = !fs.is_clean();

    let fs = &fs;
    let op = fs.begin_own();
    let mut checker = Checker {
        fs,
        op,
        progress,
        findings,
        harmed: BTreeMap::new(),
        groups: Vec::new(),
        nodes: BTreeMap::new(),
        contested: BTreeSet::new(),
        newly_contested: BTreeSet::new(),
        outdated,
    };
    checker.check_backup()?;
    checker.check_inodes()?;
    checker.check_blocks()?;
    let damaged_tables = checker.check_tables()?;
    checker.check_bitmaps()?;
    checker.check_content(&damaged_tables, damage)?;
    let lost = checker.check_tree()?;
    let Checker { op, mut findings, .. } = checker;
    drop(op);

    // The filesystem is sound again, so the rest can use its ordinary operations.
    fs.recover()?;
    let left = lost::adopt(fs, &lost, &mut findings)?;
    fs.close()?;
    Ok(Report { superblock: fs.superblock(), recovered, findings, left })
}

/// Opens a filesystem for reading, even if its superblock or its log is damaged. Those are then repaired
/// in memory, and the findings say at what cost.
pub fn open_anyway(device: impl BlockDevice, options: &Options) -> Result<(Fs, Vec<Finding>)> {
    let mut findings = Vec::new();
    let (fs, _) = open::open(Draft::over(device), options, &mut findings)?;
    Ok((fs, findings))
}

impl Checker<'_> {
    /// Reports a fault, and how it is about to be repaired.
    fn report(&mut self, fault: impl Display, repair: &'static str) {
        self.findings.push(Finding::Fault(fault.to_string(), repair));
    }

    /// Replaces a metadata block, in a step of its own.
    fn rewrite<T>(&mut self, block: BlockNo, label: Label, body: &T) -> Result<()>
    where
        T: Clone + FromBytes + IntoBytes + KnownLayout,
    {
        self.op.step(|step| {
            let mut buf = step.fs.disk().blank(block, label)?;
            *layout::body_mut(&mut buf) = body.clone();
            step.write(buf);
            Ok(())
        })
    }

    /// Changes an inode, in a step of its own.
    fn amend(&mut self, ino: Ino, change: impl Fn(&mut Inode)) -> Result<()> {
        self.op.step_on(ino, |_, ip| {
            change(ip);
            Ok(())
        })
    }

    /// Reads ahead of a pass over `count` blocks, which has reached `block`, number `index` of them.
    fn read_ahead(&self, block: BlockNo, index: u32, count: u32) {
        let disk = self.fs.disk();
        if index.is_multiple_of(disk.window / 4 + 1) {
            let ahead = (disk.window / 2).min(count - index);
            disk.read_ahead(&[disk.span(block, ahead, None, Flow::Cached)]);
        }
    }

    fn harm(&mut self, ino: Ino, harm: Harm) {
        self.harmed.entry(ino).or_default().insert(harm);
    }

    /// Comes before an inode is marked as lost or unverified, so that no reader overlooks the mark.
    fn allow_losses(&mut self) -> Result<()> {
        self.op.set_features(self.op.sb().read_features | LOSSES)
    }

    /// Says what has happened to `ino`, if anything has, and calls it `name`.
    fn report_harm(&mut self, ino: Ino, name: impl Display) {
        for harm in self.harmed.remove(&ino).unwrap_or_default() {
            self.findings.push(match harm {
                Harm::Unverified => Finding::Doubt(format!("{name} is kept, but may be wrong")),
                Harm::LostAttributes => Finding::Loss(format!("extended attributes of {name}")),
                Harm::LostContent => Finding::Loss(format!("part of the content of {name}")),
                Harm::LostInode => Finding::Loss(format!("the owner, mode and times of {name}")),
            });
        }
    }
}
