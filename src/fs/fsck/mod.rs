//! Checking and repairing a filesystem.
//!
//! There is one code path, and it always repairs. Given a [`Draft`], it writes nothing, and its
//! caller can judge the findings before applying them. A sound filesystem is not written to.
//!
//! Repairs go through the journal, and leave the evidence that later ones need. So a run that is cut
//! off can be repeated. The second run does not know what the first had only guessed.

mod bitmaps;
mod blocks;
mod data;
mod inodes;
mod lost;
mod mend;
mod open;
mod strays;
mod sums;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use super::bad_table::Evidence;
use super::writer::Operation;
use super::{Atime, Fs, Inode, Options};
use crate::cache::BlockNo;
use crate::device::{BlockDevice, Draft};
use crate::disk::Flow;
use crate::error::{Error, Result, sift};
use crate::layout::{self, FileType, Group, Ino, Label, Superblock};
pub use data::{Unreadable, find_unreadable};
use open::Opened;

#[derive(Debug, PartialEq)]
pub enum Finding {
    /// A fault, and what is done about it.
    Fault(String, &'static str),
    /// Something that the repairs give up.
    Loss(String),
    /// Something that may be wrong after the repairs, or missing.
    Doubt(String),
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
    shared: Vec<blocks::SecondClaim>,
    /// Blocks whose newest content was lost with the log.
    outdated: BTreeSet<BlockNo>,
    /// Blocks of the i-list in which inodes were beyond repair.
    ruined: BTreeSet<BlockNo>,
    evidence: Evidence,
}

struct Node {
    file_type: FileType,
    /// The links that the inode counts. This and `has_blocks` save passes over the i-list.
    stored_links: u32,
    has_blocks: bool,
    /// The blocks that the inode counted before any repair.
    stored_blocks: u32,
    /// The links that have been found.
    links: u32,
    /// Whether it has been reached, from the root or from lost+found.
    reached: bool,
}

/// Checks the filesystem on `device`, and repairs it.
pub fn repair(
    device: impl BlockDevice,
    options: Options,
    progress: &dyn Fn(u64, u64),
) -> Result<Report> {
    let options = Options { atime: Atime::Never, read_only: false, back_blocks: false, ..options };
    let mut findings = Vec::new();
    let Opened { fs, outdated, mut evidence } = open::open(device, &options, &mut findings)?;
    let recovered = !fs.is_clean();

    let fs = &fs;
    let op = fs.begin_own();
    evidence.restored.extend(op.log().blocks());
    let mut checker = Checker {
        fs,
        op,
        progress,
        findings,
        harmed: BTreeMap::new(),
        groups: Vec::new(),
        nodes: BTreeMap::new(),
        shared: Vec::new(),
        outdated,
        ruined: BTreeSet::new(),
        evidence,
    };
    checker.check_backup()?;
    checker.check_inodes()?;
    checker.check_blocks()?;
    let incomplete_tables = checker.check_tables()?;
    checker.check_bitmaps()?;
    checker.copy_shared()?;
    checker.sum_again(incomplete_tables)?;
    let lost = checker.check_tree()?;
    let Checker { op, mut findings, .. } = checker;
    drop(op);

    // The filesystem is sound again, so the rest can use its ordinary operations.
    fs.recover()?;
    let left = lost::adopt(fs, &lost, &mut findings)?;
    fs.close()?;
    Ok(Report { superblock: fs.superblock(), recovered, findings, left })
}

/// Opens a filesystem for reading. If its superblock or its log is damaged, what it needs of them is
/// rebuilt in memory, and the second result says what was wrong.
pub fn open_to_read(
    device: impl BlockDevice + Clone,
    options: Options,
) -> Result<(Fs, Vec<String>)> {
    let options = Options { read_only: true, ..options };
    if let Ok(fs) = sift(Fs::open(device.clone(), options.clone()))? {
        return Ok((fs, Vec::new()));
    }
    let mut findings = Vec::new();
    let fs = open::open(Draft::over(device), &options, &mut findings)?.fs;
    let mut warnings = Vec::new();
    for finding in findings {
        match finding {
            Finding::Loss(what) => {
                return Err(Error::Unusable(format!("damage has cost {what}; run sixfs fsck")));
            }
            Finding::Fault(what, _) | Finding::Doubt(what) => warnings.push(what),
        }
    }
    Ok((fs, warnings))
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
        self.evidence.restored.insert(block);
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

    /// Whether some of what `ino` says, its addresses among it, may be wrong.
    fn is_unverified(&self, ino: Ino) -> bool {
        self.harmed.get(&ino).is_some_and(|harms| harms.contains(&Harm::Unverified))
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
