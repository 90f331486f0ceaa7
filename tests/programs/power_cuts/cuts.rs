//! The images that a kill or a power cut can leave of a recorded disk.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;

use anyhow::{Context, Result, bail};
use fastrand::Rng;
use zerocopy::FromBytes;

use crate::record::{DISCARD, Entry, FLUSH, GROW, WRITE};

const SECTOR: usize = 512;
/// How many flushes a faulty disk is out by.
const SLIP: usize = 4;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Fault {
    /// A flush returns at once, and takes effect a few flushes later
    LyingFlushes,
    /// A discard takes effect a few flushes before it was asked for
    EarlyDiscards,
    /// A kill loses writes, as a power cut does
    ForgetfulKills,
}

/// A change that had finished at `position`.
#[derive(Clone)]
struct Change {
    position: u64,
    range: Range<usize>,
    kind: Kind,
}

#[derive(Clone, PartialEq)]
enum Kind {
    Write(Vec<u8>),
    Discard,
    /// The disk now ends where the range does.
    Grow,
}

/// From `position` on, the changes up to `covers` are durable.
#[derive(Clone)]
struct Flush {
    position: u64,
    covers: u64,
}

impl Change {
    /// Whether it writes a page of a tail: it has the kind of a log record, and a count of 0.
    fn is_page(&self) -> bool {
        matches!(&self.kind, Kind::Write(bytes) if bytes[4..8] == [3, 0, 0, 0] && bytes[24..28] == [0; 4])
    }

    /// Puts on `image` each sector for which `lands` says so. A new length counts as one sector.
    fn land(&self, image: &mut Vec<u8>, mut lands: impl FnMut() -> bool) {
        if self.kind == Kind::Grow && lands() {
            image.resize(image.len().max(self.range.end), 0);
        }
        // What lies past a length that is lost is lost with it.
        let within = image.get_mut(self.range.clone()).unwrap_or_default();
        for (n, sector) in within.chunks_mut(SECTOR).enumerate() {
            match (lands(), &self.kind) {
                (false, _) => {}
                (true, Kind::Write(bytes)) => {
                    sector.copy_from_slice(&bytes[n * SECTOR..][..SECTOR])
                }
                (true, _) => sector.fill(0),
            }
        }
    }
}

/// Changes that no flush covers all vanish, or all land but one, or all but the tails, or each has a fate of its own.
fn land_some(image: &mut Vec<u8>, changes: &[Change], rng: &mut Rng) {
    let (style, victim) = (rng.u8(..5), rng.usize(..changes.len().max(1)));
    for (n, change) in changes.iter().enumerate() {
        match (style, rng.u8(..4)) {
            (0, _) => {}
            (4, _) => change.land(image, || !change.is_page()),
            (1, _) if n != victim => change.land(image, || true),
            (_, 0) => {}
            (1, _) | (_, 1) => change.land(image, || rng.bool()),
            _ => change.land(image, || true),
        }
    }
}

/// A disk's first content, and all that was done to it.
pub struct Recording {
    base: Vec<u8>,
    changes: Vec<Change>,
    flushes: Vec<Flush>,
    end: u64,
}

impl Recording {
    pub fn parse(base: Vec<u8>, record: &[u8]) -> Result<Self> {
        let (mut changes, mut flushes, mut rest) = (Vec::new(), Vec::new(), record);
        while let Ok((Entry { kind, offset, len }, after)) = Entry::read_from_prefix(rest) {
            let stored = if kind == WRITE { len as usize } else { 0 };
            rest = after.get(stored..).context("the record ends within a write")?;
            let position = (record.len() - rest.len()) as u64;
            let range = offset as usize..(offset + len) as usize;
            match kind {
                FLUSH => flushes.push(Flush { position, covers: offset }),
                WRITE | DISCARD if (offset | len).is_multiple_of(SECTOR as u64) => {
                    let bytes = after[..stored].to_vec();
                    let kind = if kind == WRITE { Kind::Write(bytes) } else { Kind::Discard };
                    changes.push(Change { position, range, kind });
                }
                GROW => changes.push(Change { position, range, kind: Kind::Grow }),
                _ => bail!("the entry before {position} is no flush or change of whole sectors"),
            }
        }
        Ok(Self { base, changes, flushes, end: record.len() as u64 })
    }

    /// The image once everything has landed.
    pub fn last_image(&self) -> Vec<u8> {
        let mut image = self.base.clone();
        self.changes.iter().for_each(|change| change.land(&mut image, || true));
        image
    }

    /// `count` images that a kill leaves, each with its position.
    pub fn kills(&self, count: usize, rng: &mut Rng) -> impl Iterator<Item = (u64, Vec<u8>)> {
        let mut chosen = rng.choose_multiple(0..self.changes.len(), count);
        chosen.sort_unstable();
        let (mut image, mut landed) = (self.base.clone(), 0);
        chosen.into_iter().map(move |next| {
            for change in &self.changes[std::mem::replace(&mut landed, next)..next] {
                change.land(&mut image, || true);
            }
            // By the time of the next change, the most has been promised.
            (self.changes[next].position - 1, image.clone())
        })
    }

    /// The recording of a `recovery` from a kill at `position`, with the changes that were not flushed then.
    pub fn with_recovery(&self, position: u64, recovery: &Self) -> Self {
        let returned = self.flushes.iter().filter(|flush| flush.position <= position);
        let covered = self.changes_by(returned.map(|flush| flush.covers).max().unwrap_or(0));
        let mut base = self.base.clone();
        self.changes[..covered].iter().for_each(|change| change.land(&mut base, || true));
        let pending = self.changes[covered..self.changes_by(position)].iter();
        let pending = pending.map(|change| Change { position: 0, ..change.clone() });
        let changes = pending.chain(recovery.changes.iter().cloned()).collect();
        Self { base, changes, flushes: recovery.flushes.clone(), end: recovery.end }
    }

    fn changes_by(&self, position: u64) -> usize {
        self.changes.partition_point(|change| change.position <= position)
    }

    /// Chooses `count` different positions, and the end among them. Most are just before a flush
    /// returns, when the most has been promised and the most is at risk.
    fn positions(&self, count: usize, rng: &mut Rng) -> BTreeSet<u64> {
        let flushes = self.flushes.iter().map(|flush| flush.position - 1);
        let changes = self.changes.iter().map(|change| change.position);
        let mut chosen = rng.choose_multiple(changes, count / 5);
        chosen.extend(rng.choose_multiple(flushes, count - count / 5 - 1));
        // Growths are rare, so the two flushes after each are always among them.
        for growth in self.changes.iter().filter(|change| change.kind == Kind::Grow) {
            let later = self.flushes.iter().filter(|flush| flush.position > growth.position);
            chosen.extend(later.take(2).map(|flush| flush.position - 1));
        }
        chosen.into_iter().chain([self.end]).rev().take(count).collect()
    }

    /// Up to `count` images, each with the position at which the power failed.
    pub fn cuts(
        &self,
        count: usize,
        fault: Option<Fault>,
        rng: &mut Rng,
    ) -> impl Iterator<Item = (u64, Vec<u8>)> {
        let (mut durable, mut settled) = (self.base.clone(), 0);
        let slip = move |kind| if fault == Some(kind) { SLIP } else { 0 };
        self.positions(count, rng).into_iter().map(move |position| {
            let returned = self.flushes.partition_point(|flush| flush.position <= position);
            let honoured = &self.flushes[..returned.saturating_sub(slip(Fault::LyingFlushes))];
            let covered = self.changes_by(honoured.iter().map(|f| f.covers).max().unwrap_or(0));
            for change in &self.changes[std::mem::replace(&mut settled, covered)..covered] {
                change.land(&mut durable, || true);
            }
            let (mut image, issued) = (durable.clone(), self.changes_by(position));
            land_some(&mut image, &self.changes[covered..issued], rng);
            let mut ahead = self.flushes[returned..].iter().take(slip(Fault::EarlyDiscards));
            if let Some(last) = ahead.next_back() {
                let future = &self.changes[issued..self.changes_by(last.position)];
                let discards = future.iter().filter(|change| change.kind == Kind::Discard);
                discards.for_each(|discard| discard.land(&mut image, || true));
            }
            (position, image)
        })
    }
}

impl fmt::Display for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |kind| self.changes.iter().filter(|change| change.kind == kind).count();
        let discards = count(Kind::Discard);
        let growths = count(Kind::Grow);
        let writes = self.changes.len() - discards - growths;
        let flushes = self.flushes.len();
        let mib = self.end >> 20;
        write!(
            f,
            "{mib} MiB in {writes} writes, {discards} discards, {growths} growths, {flushes} flushes"
        )
    }
}
