//! Running a sequence of operations from a known image, and checking every power cut during it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::model::Model;
use super::op::Op;
use super::power_cut::{History, cuts, is_page};
use super::{MIB, image_with, make, make_file, mount, options, pattern, tiny};
use crate::cache::BlockNo;
use crate::device::faulty::Record;
use crate::device::{BlockDevice, Memory};
use crate::fs::{Fallocate, Fs, Options};
use crate::layout::{
    self, BLOCK, BLOCK64, Checksums, FileType, Ino, Kind, MAGIC, SUPERBLOCK, is_lookalike,
};

/// A bug that is put in on purpose, to show that these tests would find it.
#[derive(Clone, Copy, PartialEq)]
pub enum Sabotage {
    None,
    NoFlushBeforeCommit,
    EarlyReuse,
    OverwriteInPlace,
}

/// An image with two files and two directories. Its free blocks hold a deleted file's bytes, so
/// a file that exposes an unwritten block is noticed. If `free` is given, only that many are free.
pub fn start(bytes: u64, free: Option<u32>) -> Memory {
    start_with(Checksums::On, bytes, free)
}

pub fn start_with(checksums: Checksums, bytes: u64, free: Option<u32>) -> Memory {
    image_with(checksums, bytes, |fs| {
        let deleted = make(fs, Ino::ROOT, "deleted", FileType::File);
        fs.write(deleted, 0, &vec![0xee; bytes as usize]).unwrap();
        fs.sync().unwrap();
        fs.unlink(Ino::ROOT, b"deleted").unwrap();
        make_file(fs, Ino::ROOT, "a", &pattern(1, 3 * BLOCK + 2000));
        make_file(fs, Ino::ROOT, "b", &pattern(2, 30 * BLOCK));
        make(fs, Ino::ROOT, "d", FileType::Directory);
        make(fs, Ino::ROOT, "e", FileType::Directory);
        if let Some(free) = free {
            let len = u64::from(fs.superblock().free_blocks - free - 1) * BLOCK64;
            let how = Fallocate { zero: false, allocate: true, extend: false };
            let filler = make(fs, Ino::ROOT, "filler", FileType::File);
            fs.fallocate(filler, 0, len, how).unwrap();
        }
    })
}

/// The same image, set to grow by itself.
pub fn growing(base: &Memory) -> Memory {
    let (fs, device) = mount(base, tiny());
    fs.resize(None, Some(64 * MIB)).unwrap();
    fs.close().unwrap();
    super::copy(&device.memory)
}

/// Runs `ops` and unmounts. Then checks the states that a power cut at any time could have left,
/// and returns how many it checked.
pub fn run(base: &Memory, ops: &[Op], seed: u64, sabotage: Sabotage) -> Result<u64, String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let buffers = [16, 64, 256][rng.usize(..3)];
    // A quarter of the runs are those of a command, which keeps no tail.
    let (fs, device) = mount(base, Options { survives_kill: seed % 8 < 6, ..options(buffers) });
    match sabotage {
        Sabotage::EarlyReuse => fs.sabotage_allocator(),
        Sabotage::OverwriteInPlace => fs.sabotage_overwrites(),
        Sabotage::None | Sabotage::NoFlushBeforeCommit => {}
    }
    let mut history = History::new(Model::of(&fs).unwrap());
    for op in ops {
        if fs.superblock().limit().is_some() {
            // The host gives only a little at a time, so that the image grows often.
            device.set_longest(device.size() + rng.u64(..60) * BLOCK64);
        }
        history.perform(&fs, &device, op.clone()).unwrap();
    }
    assert!(
        history.latest().equals(&Model::of(&fs).unwrap()),
        "seed {seed}: wrong without any crash"
    );
    fs.close().unwrap();
    fs.cache().check().unwrap();
    history.acknowledge(&device, history.len());

    let mut records = device.records();
    assert_no_lookalike_is_logged(&fs, &records);
    if sabotage == Sabotage::NoFlushBeforeCommit {
        remove_flushes_before_commits(&mut records);
    }
    let mut count = 0;
    let mut recovery_rng = rng.fork();
    let effort = if ops.len() > 3 { 4 } else { 2 };
    let check = |state: Memory, at| -> Result<(), String> {
        // For one state in 32, the power is cut again during recovery.
        let again = if recovery_rng.u8(..32) == 0 { Some(&mut recovery_rng) } else { None };
        count +=
            history.verify(&state, at, again).map_err(|fault| format!("seed {seed}: {fault}"))?;
        Ok(())
    };
    cuts(base, &records, &mut rng, effort, check)?;
    Ok(count)
}

/// Replaces each flush before a log record with an empty write, so that no index changes.
fn remove_flushes_before_commits(records: &mut [Record]) {
    for n in 1..records.len() {
        let Some((_, bytes)) = records[n].as_write() else { continue };
        let is_record = Kind::LogRecord.label().is_on(bytes) && !is_page(&records[n]);
        if is_record && matches!(records[n - 1], Record::Flush) {
            records[n - 1] = Record::Write { offset: 0, bytes: Vec::new() };
        }
    }
}

/// Checks that each block written to the log that looks like a record or a superblock really is
/// one. A real record is sealed for its slot, and a real superblock for its home.
fn assert_no_lookalike_is_logged(fs: &Fs, records: &[Record]) {
    let sb = fs.superblock();
    for (offset, bytes) in records.iter().filter_map(Record::as_write) {
        let slots = BlockNo::each((offset / BLOCK64) as u32..sb.log_end);
        for (slot, block) in slots.zip(bytes.chunks(BLOCK)) {
            // A page of a tail has no seal. The operations' lookalikes have the magic number.
            if !is_lookalike(block) || block[24..28] == [0; 4] && block[16..24] != MAGIC {
                continue;
            }
            let places = [slot, SUPERBLOCK, sb.backup()];
            assert!(places.into_iter().any(|at| layout::is_sealed(&sb.uuid, at, block)), "{slot}");
        }
    }
}

pub fn run_random(checksums: Checksums, seed: u64, sabotage: Sabotage) -> Result<u64, String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let bytes = [MIB, MIB, 2 * MIB][rng.usize(..3)];
    let free = if rng.bool() { Some(rng.u32(..40)) } else { None };
    let mut base = start_with(checksums, bytes, free);
    if free.is_some() && rng.bool() {
        base = growing(&base);
    }
    let ops: Vec<Op> = (0..rng.usize(20..150)).map(|_| Op::random(&mut rng)).collect();
    run(&base, &ops, seed, sabotage)
}

/// Runs jobs 0, 1, 2 and so on, on all processors, for as long as `job` returns a count, and
/// returns the sum of the counts. `job` is given its number and the sum so far.
pub fn in_parallel(job: impl Fn(u64, u64) -> Option<u64> + Sync) -> u64 {
    let next = AtomicU64::new(0);
    let total = AtomicU64::new(0);
    let work = || {
        while let Some(count) = job(next.fetch_add(1, Relaxed), total.load(Relaxed)) {
            total.fetch_add(count, Relaxed);
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(work);
        }
    });
    total.into_inner()
}
