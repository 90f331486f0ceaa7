//! The states that a power cut can leave, and the check that each is one that sixfs allows.

use std::collections::HashSet;
use std::io::IoSlice;
use std::ops::{Range, RangeInclusive};

use nix::errno::Errno;

use super::model::{self, Model, Node};
use super::op::Op;
use super::perform::perform;
use super::{copy, faults, mount, read_only, tiny};
use crate::device::faulty::{Faulty, Record};
use crate::device::{BlockDevice, Memory};
use crate::error::{Error, Result};
use crate::fs::{Fs, LastLink};
use crate::layout::{BLOCK, Kind};

const SECTOR: usize = 512;

/// For each sector of a write, whether it reached the disk. A new length counts as one sector.
type Fate = Vec<bool>;

fn whole_fate(record: &Record) -> Fate {
    vec![true; record.as_write().map_or(1, |(_, bytes)| bytes.len() / SECTOR)]
}

/// Whether `record` writes pages of a tail: they have the label of a log record, and a count of 0.
pub fn is_page(record: &Record) -> bool {
    record.as_write().is_some_and(|(_, bytes)| {
        bytes.len() >= BLOCK && Kind::LogRecord.label().is_on(bytes) && bytes[24..28] == [0; 4]
    })
}

/// Makes as much of a change as has reached the disk.
fn land(memory: &Memory, record: &Record, fate: &[bool]) {
    if let Record::Grow { size } = record
        && fate[0]
    {
        memory.lengthen(*size);
    }
    let Some((offset, bytes)) = record.as_write() else { return };
    let mut at = 0;
    for run in fate.chunk_by(|a, b| a == b) {
        let part = &bytes[at..at + run.len() * SECTOR];
        if run[0] {
            memory.write_at(offset + at as u64, &[IoSlice::new(part)]).unwrap();
        }
        at += part.len();
    }
}

/// A write lands whole, vanishes, lands on one side of a random sector, or lands in random sectors.
fn random_fate(rng: &mut fastrand::Rng, sectors: usize) -> Fate {
    let cut = rng.usize(..=sectors);
    let front_lands = rng.bool();
    match rng.u8(..8) {
        0..4 => vec![true; sectors],
        4 => vec![false; sectors],
        5 | 6 => (0..sectors).map(|n| (n < cut) == front_lands).collect(),
        _ => (0..sectors).map(|_| rng.bool()).collect(),
    }
}

/// One way in which a power cut can end the writes between two flushes.
struct Cut {
    fates: Vec<Fate>,
    /// How many of the writes the device had received.
    issued: usize,
}

/// Calls `visit` with different images that a cut could leave, each with the number of records
/// that the device had received. Between each two flushes it tries: all writes landing, each of up
/// to `effort` of them vanishing alone, only the tails vanishing, only those landing,
/// and `effort` random fates at random moments.
pub fn cuts<E>(
    base: &Memory,
    records: &[Record],
    rng: &mut fastrand::Rng,
    effort: usize,
    mut visit: impl FnMut(Memory, usize) -> std::result::Result<(), E>,
) -> std::result::Result<(), E> {
    let durable = copy(base);
    let mut start = 0;
    for writes in records.split(|record| matches!(record, Record::Flush)) {
        let land_all = |memory: &Memory, fates: &[Fate]| {
            for (record, fate) in writes.iter().zip(fates) {
                land(memory, record, fate);
            }
        };
        let whole: Vec<Fate> = writes.iter().map(whole_fate).collect();
        let mut tries = vec![Cut { fates: whole.clone(), issued: writes.len() }];
        for lost in rng.choose_multiple(0..writes.len(), effort) {
            let mut fates = whole.clone();
            fates[lost].fill(false);
            tries.push(Cut { fates, issued: writes.len() });
        }
        // A page is written many times, so losing one write of it would hardly ever lose a note.
        for pages_land in [false, true] {
            let fate = |write| vec![is_page(write) == pages_land; whole_fate(write).len()];
            tries.push(Cut { fates: writes.iter().map(fate).collect(), issued: writes.len() });
        }
        for _ in 0..effort {
            let issued = rng.usize(..=writes.len() * 2).min(writes.len());
            let mut fates = whole.clone();
            for fate in &mut fates[..issued] {
                *fate = random_fate(rng, fate.len());
            }
            for fate in &mut fates[issued..] {
                fate.fill(false);
            }
            tries.push(Cut { fates, issued });
        }
        let mut seen = HashSet::new();
        for Cut { fates, issued } in tries {
            if !seen.insert(fates.clone()) {
                continue;
            }
            let state = copy(&durable);
            land_all(&state, &fates);
            visit(state, start + issued)?;
        }
        land_all(&durable, &whole);
        start += writes.len() + 1;
    }
    Ok(())
}

/// Fails with the faults that fsck finds in `image`, if there are any.
pub fn check_clean(image: &Memory) -> std::result::Result<(), String> {
    let faults = faults(image);
    if faults.is_empty() { Ok(()) } else { Err(faults.join("; ")) }
}

/// Reads all of `image`, and fails unless fsck finds it clean.
fn read_clean(image: &Memory) -> std::result::Result<Model, String> {
    let found =
        read_only(image).and_then(|fs| Model::of(&fs)).map_err(|error| error.to_string())?;
    check_clean(image)?;
    Ok(found)
}

/// A sync that succeeded. It made the first `ops` operations durable, and returned when the device
/// had received `records` records.
#[derive(Clone)]
struct Acknowledgement {
    records: usize,
    ops: usize,
}

/// A range of a file that an operation changes piece by piece, so a cut may leave it part done.
struct Piecemeal {
    /// The number of the operation, counting from 1.
    op: usize,
    range: Range<usize>,
}

/// What was done to a filesystem, and how far the device had got at each point.
#[derive(Clone)]
pub struct History {
    /// The operations that succeeded, or may have.
    ops: Vec<Op>,
    /// The model before the first of them, and after each.
    models: Vec<Model>,
    /// For each operation, how many records the device had received when it began.
    began: Vec<usize>,
    acknowledged: Vec<Acknowledgement>,
    /// Whether the filesystem has no checksums, so that a cut may tear an overwrite.
    may_tear: bool,
}

impl History {
    pub fn new(start: Model) -> Self {
        Self {
            ops: Vec::new(),
            models: vec![start],
            began: Vec::new(),
            acknowledged: Vec::new(),
            may_tear: false,
        }
    }

    pub fn latest(&self) -> &Model {
        &self.models[self.ops.len()]
    }

    /// Performs `op`, and checks that the model expects its success or refusal. If the device
    /// fails, this returns the error, and the operation counts as possibly done.
    pub fn perform(&mut self, fs: &Fs, device: &Faulty, mut op: Op) -> Result<()> {
        let seed = 1000 + self.ops.len() as u64;
        let began = device.record_count();
        let asked = op.clone();
        let before = fs.superblock();
        self.may_tear = !before.has_checksums();
        let mut result = perform(fs, &mut op, seed);
        if !device.has_failed()
            && result.as_ref().is_err_and(|error| error.errno() == Errno::ENOSPC)
        {
            // A host that will not lengthen the image refuses as a full disk does.
            result = Err(Errno::ENOSPC.into());
        }
        let full = before.free_blocks < asked.blocks() || before.free_inodes == 0;
        assert!(op == asked || full || device.has_failed(), "{asked:?} was cut short");
        if let Op::Allocate(path, range) | Op::Zero(path, range) = &asked
            && matches!(result, Err(Error::Refused(Errno::ENOSPC)))
            && full
            && fs.namei(path.as_bytes(), LastLink::Keep)?.mtime.seconds == model::NOW
        {
            // The file may have got some of its blocks and a new time, but it keeps its bytes.
            (op, result) = (Op::Allocate(path, range.clone()), Ok(()));
        }
        let mut next = self.latest().clone();
        let expected = next.apply(&op, seed).is_some();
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
        self.acknowledged.push(Acknowledgement { records: device.record_count(), ops });
    }

    /// The same history, in which the first `ops` operations are promised from each count of `records` on.
    pub fn with_acknowledgements(&self, promises: &[(usize, usize)]) -> Self {
        let each = promises.iter().map(|&(records, ops)| Acknowledgement { records, ops });
        Self { acknowledged: each.collect(), ..self.clone() }
    }

    /// What operation `n`, counting from 1, changes piece by piece in file `id`, if anything.
    fn piecemeal(&self, n: usize, id: usize) -> Option<Piecemeal> {
        let before = &self.models[n - 1];
        let after = &self.models[n];
        let (path, range) = match &self.ops[n - 1] {
            Op::Overwrite(path, range) | Op::Punch(path, range) | Op::Zero(path, range) => {
                (path, range.clone())
            }
            Op::Append(path, _) => {
                (path, before.nodes.get(id)?.bytes.len()..after.nodes[id].bytes.len())
            }
            _ => return None,
        };
        if before.paths.get(*path) != Some(&id) {
            return None;
        }
        Some(Piecemeal { op: n, range })
    }

    /// Whether file `id` may hold `bytes` when `done` operations are committed. The next one may be
    /// part done. Without checksums, overwrites among `unsynced` may have reached the disk in any of their
    /// sectors.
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
        let mut uncertain = Vec::new();
        for n in unsynced.clone() {
            if self.may_tear
                && matches!(self.ops[n - 1], Op::Overwrite(..) | Op::Zero(..))
                && let Some(mut overwrite) = self.piecemeal(n, id)
            {
                // Only the part that lies within the file's old size is written in place.
                overwrite.range.end = overwrite.range.end.min(version(n - 1).len());
                uncertain.push(overwrite);
            }
        }
        let mut longest = version(done);
        if done < *unsynced.end()
            && let Some(next) = self.piecemeal(done + 1, id)
        {
            longest = version(next.op);
            uncertain.push(next);
        }
        if bytes.len() < version(done).len() || bytes.len() > longest.len() {
            return false;
        }
        for (at, byte) in bytes.iter().enumerate() {
            let committed = version(done).get(at).unwrap_or(&longest[at]);
            // An uncertain change leaves each of its bytes as it was either before or after.
            let explains = |change: &Piecemeal| {
                change.range.contains(&at)
                    && (version(change.op - 1).get(at) == Some(byte)
                        || version(change.op).get(at) == Some(byte))
            };
            if byte != committed && !uncertain.iter().any(explains) {
                return false;
            }
        }
        true
    }

    /// Whether a cut after `records` records may leave `found`. It must be the state after some
    /// operation that had begun, and no earlier than the last sync that was acknowledged.
    fn allows(&self, found: &Model, records: usize) -> bool {
        let mut synced = 0;
        for acknowledgement in &self.acknowledged {
            if acknowledgement.records <= records {
                synced = synced.max(acknowledgement.ops);
            }
        }
        let started = self.began.partition_point(|&at| at <= records);
        let is_rename = |&n: &usize| {
            matches!(self.ops[n - 1], Op::Rename(..)) && self.models[n] != self.models[n - 1]
        };
        for done in (synced..=started).rev() {
            // Once a rename is committed, all writes before it are on the disk, as after a sync.
            let durable = (synced + 1..=done).rfind(is_rename).unwrap_or(synced);
            // The next operation may already have set the modification time of its file.
            let this_and_next = &self.models[done..=started.min(done + 1)];
            let same_content = |id: usize, node: &Node| {
                this_and_next.iter().any(|model| model.nodes[id].mtime == node.mtime)
                    && self.may_hold(id, &node.bytes, done, durable + 1..=started)
            };
            if self.models[done].agrees(found, same_content) {
                return true;
            }
        }
        false
    }

    /// Recovers `state`, which was cut after `records`, and checks all that is promised of it.
    /// With `again`, the power is also cut during recovery, and during more work after recovery.
    /// Returns how many states were checked.
    pub fn verify(
        &self,
        state: &Memory,
        records: usize,
        again: Option<&mut fastrand::Rng>,
    ) -> std::result::Result<u64, String> {
        let found = read_clean(state)?;
        if !self.allows(&found, records) {
            let sizes: Vec<_> =
                found.paths.iter().map(|(path, &id)| (path, found.nodes[id].bytes.len())).collect();
            let ops = &self.ops[..self.began.partition_point(|&at| at <= records)];
            return Err(format!("the content is none that is allowed: {sizes:?} after {ops:?}"));
        }
        let (fs, device) = mount(state, tiny());
        fs.close().map_err(|error| error.to_string())?;
        let mut count = 0;
        let mut check_unchanged = |image: &Memory| {
            count += 1;
            if !read_clean(image)?.equals(&found) {
                return Err("recovery changed the content".to_string());
            }
            Ok(())
        };
        check_unchanged(&device.memory)?;
        if let Some(rng) = again {
            cuts(state, &device.records(), rng, 1, |image, _| check_unchanged(&image))?;
            let (fs, device) = mount(state, tiny());
            let mut later = History::new(found.clone());
            for op in [Op::random(rng), Op::random(rng), Op::Append("b", 5000), Op::Fsync] {
                later.perform(&fs, &device, op).map_err(|error| error.to_string())?;
            }
            let check = |image: Memory, at| -> std::result::Result<(), String> {
                count += later.verify(&image, at, None)?;
                Ok(())
            };
            cuts(state, &device.records(), rng, 1, check)?;
        }
        let recovered = read_only(&device.memory).map_err(|error| error.to_string())?;
        if !recovered.is_clean() {
            return Err("recovery left a log or an orphan".into());
        }
        Ok(count)
    }
}
