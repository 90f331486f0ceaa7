//! The states that a power cut can leave, and which of them keep the promise.

use std::collections::HashSet;
use std::io::IoSlice;
use std::ops::{Range, RangeInclusive};

use nix::errno::Errno;

use super::model::{self, Model, Op};
use super::{copy, faults, mount, read_only, tiny};
use crate::device::faulty::{Faulty, Record};
use crate::device::{BlockDevice, Memory};
use crate::error::{Error, Result};
use crate::fs::Fs;

const SECTOR: usize = 512;

/// What became of each sector of a write.
type Fate = Vec<bool>;

fn land(memory: &Memory, offset: u64, bytes: &[u8], fate: &[bool]) {
    let mut at = 0;
    for run in fate.chunk_by(|a, b| a == b) {
        let part = &bytes[at..at + run.len() * SECTOR];
        if run[0] {
            memory.write_at(offset + at as u64, &[IoSlice::new(part)]).unwrap();
        }
        at += part.len();
    }
}

/// It lands, vanishes, is cut at one sector, or lands in random sectors.
fn random_fate(rng: &mut fastrand::Rng, sectors: usize) -> Fate {
    let (cut, first) = (rng.usize(..=sectors), rng.bool());
    match rng.u8(..8) {
        0..4 => vec![true; sectors],
        4 => vec![false; sectors],
        5 | 6 => (0..sectors).map(|n| (n < cut) == first).collect(),
        _ => (0..sectors).map(|_| rng.bool()).collect(),
    }
}

/// Calls `visit` with different images that a cut could leave, each with the number of records
/// that the device had received. Between each two flushes it tries: all writes landing, each of up
/// to `effort` of them vanishing alone, and `effort` random fates at random moments.
pub fn cuts<E>(
    base: &Memory,
    records: &[Record],
    rng: &mut fastrand::Rng,
    effort: usize,
    mut visit: impl FnMut(Memory, usize) -> std::result::Result<(), E>,
) -> std::result::Result<(), E> {
    let (durable, mut start) = (copy(base), 0);
    for epoch in records.split(|record| matches!(record, Record::Flush)) {
        let writes: Vec<_> = epoch.iter().filter_map(Record::as_write).collect();
        let all: Vec<Fate> =
            writes.iter().map(|(_, bytes)| vec![true; bytes.len() / SECTOR]).collect();
        let mut tries = vec![(all.clone(), writes.len())];
        for lost in rng.choose_multiple(0..writes.len(), effort) {
            let mut fates = all.clone();
            fates[lost].fill(false);
            tries.push((fates, writes.len()));
        }
        for _ in 0..effort {
            let issued = rng.usize(..=writes.len() * 2).min(writes.len());
            let fate = |(n, all): (usize, &Fate)| {
                if n < issued { random_fate(rng, all.len()) } else { vec![false; all.len()] }
            };
            tries.push((all.iter().enumerate().map(fate).collect(), issued));
        }
        let mut seen = HashSet::new();
        for (fates, issued) in tries.into_iter().filter(|(fates, _)| seen.insert(fates.clone())) {
            let state = copy(&durable);
            writes
                .iter()
                .zip(&fates)
                .for_each(|(&(offset, bytes), fate)| land(&state, offset, bytes, fate));
            visit(state, start + issued)?;
        }
        writes
            .iter()
            .zip(&all)
            .for_each(|(&(offset, bytes), fate)| land(&durable, offset, bytes, fate));
        start += epoch.len() + 1;
    }
    Ok(())
}

/// What was done to a filesystem, and how far the device had got at each point.
pub struct History {
    /// The operations that succeeded, or may have.
    ops: Vec<Op>,
    /// The model before the first of them, and after each.
    models: Vec<Model>,
    /// For each, how many records there were when it began.
    began: Vec<usize>,
    /// At this many records, this many operations had been acknowledged as durable.
    acknowledged: Vec<(usize, usize)>,
}

impl History {
    pub fn new(start: Model) -> Self {
        Self { ops: Vec::new(), models: vec![start], began: Vec::new(), acknowledged: Vec::new() }
    }

    pub fn latest(&self) -> &Model {
        &self.models[self.ops.len()]
    }

    /// Performs `op`, and checks that the model expects its success or refusal. If the device
    /// fails, this returns the error, and the operation counts as possibly done.
    pub fn perform(&mut self, fs: &Fs, device: &Faulty, mut op: Op) -> Result<()> {
        let (seed, began) = (1000 + self.ops.len() as u64, device.record_count());
        let (asked, before) = (op.clone(), fs.superblock());
        let (mut result, mut next) = (model::perform(fs, &mut op, seed), self.latest().clone());
        let expected = next.apply(&op, seed).is_some();
        let full = before.free_blocks < asked.blocks() || before.free_inodes == 0;
        assert!(op == asked || full || device.has_failed(), "{asked:?} was cut short");
        if let (Op::Allocate(path, _), Err(Error::Refused(Errno::ENOSPC))) = (&op, &result)
            && full
            && fs.namei(path.as_bytes(), false)?.mtime.seconds == model::NOW
        {
            // It may have been done in part.
            result = Ok(());
        }
        match result {
            Err(Error::Refused(errno)) => {
                let for_its_paths = !expected && op.refusals().contains(&errno);
                let for_space = full && errno == Errno::ENOSPC;
                assert!(for_its_paths || for_space, "{op:?} was refused: {errno}");
                return Ok(());
            }
            Ok(()) => assert!(expected, "{op:?} should have been refused"),
            Err(Error::Io(_) | Error::Stopped(_)) => {}
            Err(error) => panic!("{op:?} failed: {error:?}"),
        }
        if result.is_ok() && op == Op::Fsync {
            self.acknowledge(device, self.ops.len());
        }
        self.ops.push(op);
        self.models.push(next);
        self.began.push(began);
        result
    }

    pub fn len(&self) -> usize {
        self.ops.len()
    }

    pub fn acknowledge(&mut self, device: &Faulty, ops: usize) {
        self.acknowledged.push((device.record_count(), ops));
    }

    /// The file and the bytes that operation `n`, counting from 1, changes piece by piece.
    fn piecemeal(&self, n: usize) -> Option<(usize, Range<usize>)> {
        let (before, after) = (&self.models[n - 1], &self.models[n]);
        let (Op::Append(path, _) | Op::Overwrite(path, _) | Op::Punch(path, _)) = self.ops[n - 1]
        else {
            return None;
        };
        let id = *before.paths.get(path)?;
        match &self.ops[n - 1] {
            Op::Overwrite(_, range) | Op::Punch(_, range) => Some((id, range.clone())),
            _ => Some((id, before.nodes[id].bytes.len()..after.nodes[id].bytes.len())),
        }
    }

    /// Whether file `id` may hold `bytes` when `done` operations are committed. The next one may be
    /// part done, and overwrites among `unsynced` may have reached the disk in any of their sectors.
    fn may_hold(
        &self,
        id: usize,
        bytes: &[u8],
        done: usize,
        unsynced: RangeInclusive<usize>,
    ) -> bool {
        let version = |n: usize| &self.models[n].nodes[id].bytes[..];
        if bytes == version(done) {
            return true;
        }
        let touches =
            |n| self.piecemeal(n).filter(|(file, _)| *file == id).map(|(_, range)| (n, range));
        let next = Some(done + 1).filter(|n| n <= unsynced.end()).and_then(touches);
        let overwrites =
            unsynced.filter(|&n| matches!(self.ops[n - 1], Op::Overwrite(..))).filter_map(touches);
        let in_place =
            overwrites.map(|(n, range)| (n, range.start..range.end.min(version(n - 1).len())));
        let loose: Vec<_> = in_place.chain(next.clone()).collect();
        let longest = next.map_or(done, |(n, _)| n);
        (version(done).len()..=version(longest).len()).contains(&bytes.len())
            && bytes.iter().enumerate().all(|(at, byte)| {
                let written = |(n, range): &(usize, Range<usize>)| {
                    range.contains(&at)
                        && [version(n - 1).get(at), version(*n).get(at)].contains(&Some(byte))
                };
                *byte == *version(done).get(at).unwrap_or(&version(longest)[at])
                    || loose.iter().any(written)
            })
    }

    /// The promise: what is found is the state after some operation no earlier than the last sync.
    fn allows(&self, found: &Model, records: usize) -> bool {
        let synced = self
            .acknowledged
            .iter()
            .filter(|&&(at, _)| at <= records)
            .map(|&(_, ops)| ops)
            .max()
            .unwrap_or(0);
        let started = self.began.partition_point(|&at| at <= records);
        (synced..=started).rev().any(|done| {
            // A rename carries all earlier writes with it.
            let renames = |&n: &usize| {
                matches!(self.ops[n - 1], Op::Rename(..)) && self.models[n] != self.models[n - 1]
            };
            let settled = (synced + 1..=done).rfind(renames).unwrap_or(synced);
            self.models[done].agrees(found, |id, node| {
                // The next operation may have got as far as that.
                let mut times = self.models[done..=started.min(done + 1)].iter();
                times.any(|model| model.nodes[id].mtime == node.mtime)
                    && self.may_hold(id, &node.bytes, done, settled + 1..=started)
            })
        })
    }

    /// Recovers `state`, which was cut after `records`, and checks all that is promised of it.
    /// With `again`, recovery is cut too, and so is more work after it. Returns how many states that made.
    pub fn verify(
        &self,
        state: &Memory,
        records: usize,
        again: Option<&mut fastrand::Rng>,
    ) -> std::result::Result<u64, String> {
        let look = |image: &Memory| {
            let found = read_only(image)
                .and_then(|fs| Model::of(&fs))
                .map_err(|error| error.to_string())?;
            faults(image).into_iter().reduce(|all, next| all + "; " + &next).map_or(Ok(found), Err)
        };
        let found = look(state)?;
        if !self.allows(&found, records) {
            let sizes: Vec<_> =
                found.paths.iter().map(|(path, &id)| (path, found.nodes[id].bytes.len())).collect();
            let ops = &self.ops[..self.began.partition_point(|&at| at <= records)];
            return Err(format!("the content is none that is allowed: {sizes:?} after {ops:?}"));
        }
        let (fs, device) = mount(state, tiny());
        fs.close().map_err(|error| error.to_string())?;
        let mut count = 0;
        let mut same = |image: &Memory| {
            count += 1;
            look(image)?
                .equals(&found)
                .then_some(())
                .ok_or("recovery changed the content".to_string())
        };
        same(&device.memory)?;
        if let Some(rng) = again {
            cuts(state, &device.records(), rng, 1, |image, _| same(&image))?;
            let ((fs, device), mut later) = (mount(state, tiny()), History::new(found.clone()));
            for op in [Op::random(rng), Op::random(rng), Op::Append("b", 5000), Op::Fsync] {
                later.perform(&fs, &device, op).map_err(|error| error.to_string())?;
            }
            cuts(state, &device.records(), rng, 1, |image, at| {
                later.verify(&image, at, None).map(|more| count += more)
            })?;
        }
        let recovered = read_only(&device.memory).map_err(|error| error.to_string())?.is_clean();
        recovered.then_some(count).ok_or("recovery left a log or an orphan".into())
    }
}
