//! Tests of the whole filesystem, below FUSE. The tests on real mounts are in `tests/`.

mod aged;
mod bad_data;
mod crash;
mod cut_checkpoint;
mod damage;
mod faults;
mod files;
mod full_host;
mod growth;
mod kill;
mod log;
mod lost_copy;
mod model;
mod op;
mod perform;
mod power_cut;
mod readahead;
mod repair;
mod sequence;
mod speed;
mod sums;
mod unverified;

use std::io::{IoSlice, IoSliceMut};
use std::sync::Arc;
use std::time::Duration;

use crate::cache::{BlockNo, Config};
use crate::device::faulty::Faulty;
use crate::device::{BlockDevice, Memory};
use crate::error::{Error, Result};
use crate::fs::{self, Fallocate, Fs, New, Options};
use crate::fsck::{self, Finding, Report};
use crate::layout::{self, BLOCK, BLOCK64, Checksums, FileType, Ino, Superblock, Time};

const MIB: u64 = 1 << 20;

const ALLOCATE: Fallocate = Fallocate { zero: false, allocate: true, extend: true };
const PUNCH: Fallocate = Fallocate { zero: true, allocate: false, extend: false };

/// Options that make a run repeatable: the cache has no I/O threads, and the clocks stand still.
fn options(buffers: usize) -> Options {
    let cache = Config { io_threads: 0, ..fs::cache_of((buffers * BLOCK) as u64) };
    Options {
        cache,
        clock: Some(Time::new(1, 0)),
        latency: Some(Duration::ZERO),
        ..Options::default()
    }
}

/// The smallest cache that a mount allows.
fn tiny() -> Options {
    options(64)
}

/// A cleanly unmounted image, after `fill` has worked on it.
fn image(bytes: u64, fill: impl FnOnce(&Fs)) -> Memory {
    image_with(Checksums::On, bytes, fill)
}

/// Both kinds of image, for the tests whose paths differ between them.
const BOTH: [Checksums; 2] = [Checksums::On, Checksums::Off];

fn image_with(checksums: Checksums, bytes: u64, fill: impl FnOnce(&Fs)) -> Memory {
    let memory = Arc::new(Memory::new(bytes));
    let sb = Superblock::plan(bytes, None, checksums).unwrap();
    let fs = fs::format(memory.clone(), sb, options(1024)).unwrap();
    fill(&fs);
    fs.close().unwrap();
    copy(&memory)
}

fn copy(memory: &Memory) -> Memory {
    memory.fork(memory.size())
}

fn mount(memory: &Memory, options: Options) -> (Fs, Arc<Faulty>) {
    let device = Faulty::new(copy(memory));
    let fs = Fs::open(device.clone(), options).unwrap();
    fs.recover().unwrap();
    (fs, device)
}

/// What a kill leaves after `change` has been synced.
fn killed_after(memory: &Memory, change: impl FnOnce(&Fs)) -> Memory {
    let (fs, device) = mount(memory, tiny());
    change(&fs);
    fs.sync().unwrap();
    copy(&device.memory)
}

fn read_only(memory: &Memory) -> Result<Fs> {
    Fs::open(copy(memory), Options { read_only: true, ..tiny() })
}

/// A reader that is given file data as it is, even if that fails its checksum.
fn unverified(memory: &Memory) -> Fs {
    Fs::open(
        copy(memory),
        Options { read_only: true, verifies_data: false, serves_losses: true, ..tiny() },
    )
    .unwrap()
}

/// What `fsck -n` finds.
fn faults(memory: &Memory) -> Vec<String> {
    match fsck::repair(copy(memory), tiny(), fsck::Damage::Refuse, &|_, _| ()) {
        Ok(report) => report.findings.iter().map(|finding| format!("{finding:?}")).collect(),
        Err(error) => vec![error.to_string()],
    }
}

/// Repairs a copy of the image, and expects a second run to be clean.
fn repair(memory: &Memory) -> (Memory, Report) {
    repair_on(Faulty::new(copy(memory)))
}

fn repair_on(device: Arc<Faulty>) -> (Memory, Report) {
    let report = fsck::repair(device.clone(), tiny(), fsck::Damage::Refuse, &|_, _| ()).unwrap();
    assert_eq!(report.left, 0);
    assert_eq!(faults(&device.memory), [""; 0], "after repairing {:?}", report.findings);
    (copy(&device.memory), report)
}

/// A copy of the image after `fsck -y --accept-damage`.
fn accept(memory: &Memory) -> Memory {
    let device = Arc::new(copy(memory));
    fsck::repair(device.clone(), tiny(), fsck::Damage::Accept, &|_, _| ()).unwrap();
    assert_eq!(faults(&device), [""; 0]);
    assert_eq!(refused_paths(&device), [""; 0]);
    copy(&device)
}

/// The files that `fsck --data` names.
fn refused_paths(memory: &Memory) -> Vec<String> {
    let found = fsck::find_unreadable(&read_only(memory).unwrap(), &|_| ()).unwrap();
    found.into_iter().map(|(path, _)| String::from_utf8(path).unwrap()).collect()
}

fn mentions(report: &Report, text: &str) -> bool {
    report
        .findings
        .iter()
        .any(|finding| matches!(finding, Finding::Fault(fault, _) if fault.contains(text)))
}

/// The error of a call that has to fail. Unlike `unwrap_err`, it needs no `T: Debug`.
#[track_caller]
fn error_of<T>(result: Result<T>) -> Error {
    match result {
        Ok(_) => panic!("the call succeeded, but should have failed"),
        Err(error) => error,
    }
}

/// Whether `error` refuses the whole image, with a message that contains `text`.
fn is_unusable(error: &Error, text: &str) -> bool {
    matches!(error, Error::Unusable(message) if message.contains(text))
}

/// Whether `error` says that block `number` is damaged.
fn is_damaged(error: &Error, number: u32) -> bool {
    matches!(error, Error::Damaged { block, .. } if block.get() == number)
}

/// Whether `error` says that the device could not read block `number`.
fn is_unreadable(error: &Error, number: u32) -> bool {
    matches!(error, Error::Io(cause) if cause.unreadable_block() == BlockNo::new(number))
}

/// Unmounts, and expects a clean fsck.
fn finish(fs: Fs, device: &Faulty) {
    fs.close().unwrap();
    fs.cache().check().unwrap();
    assert_eq!(faults(&device.memory), [""; 0]);
}

/// Creates an empty file or directory, and ends the hold that `create` takes on its inode.
fn make(fs: &Fs, dir: Ino, name: &str, file_type: FileType) -> Ino {
    let new = New { mode: file_type.mode(0o644), ..New::default() };
    let ino = fs.create(dir, Some(name.as_bytes()), &new).unwrap().ino;
    fs.forget(ino, 1).unwrap();
    ino
}

fn make_file(fs: &Fs, dir: Ino, name: &str, content: &[u8]) -> Ino {
    let ino = make(fs, dir, name, FileType::File);
    assert_eq!(fs.write(ino, 0, content).unwrap(), content.len());
    ino
}

/// Bytes that are never zero, and differ from sector to sector and from seed to seed.
fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut bytes = vec![0; len];
    for sector in bytes.chunks_mut(512) {
        sector.fill(rng.u8(1..));
    }
    bytes
}

fn content(fs: &Fs, ino: Ino) -> Result<Vec<u8>> {
    let mut bytes = vec![0; fs.stat(ino)?.size as usize];
    fs.read(ino, 0, &mut bytes)?;
    Ok(bytes)
}

/// The bytes of a block, aligned like a buffer so that `layout::body` can read them.
#[repr(align(8))]
struct Block([u8; BLOCK]);

fn get_block(memory: &Memory, number: u32) -> Block {
    let mut block = Block([0; BLOCK]);
    memory.read_at(u64::from(number) * BLOCK64, &mut [IoSliceMut::new(&mut block.0)]).unwrap();
    block
}

fn put_block(memory: &Memory, number: u32, bytes: &[u8]) {
    memory.write_at(u64::from(number) * BLOCK64, &[IoSlice::new(bytes)]).unwrap();
}

/// A copy of `image` with `blocks` filled with zeros.
fn wipe(image: &Memory, blocks: impl IntoIterator<Item = u32>) -> Memory {
    let damaged = copy(image);
    for block in blocks {
        put_block(&damaged, block, &[0; BLOCK]);
    }
    damaged
}

/// Changes a block, and leaves its checksum as it is.
fn spoil(memory: &Memory, number: u32, change: impl FnOnce(&mut [u8])) {
    let mut block = get_block(memory, number);
    change(&mut block.0);
    put_block(memory, number, &block.0);
}

/// Changes a block, and gives it a valid checksum again.
fn forge(memory: &Memory, number: u32, change: impl FnOnce(&mut [u8])) {
    let sb: Superblock = *layout::body(&get_block(memory, 1).0);
    spoil(memory, number, |block| {
        change(block);
        layout::seal(&sb.uuid, BlockNo::new(number).unwrap(), block);
    });
}

/// A small filesystem with every kind of file.
pub fn zoo() -> Fs {
    use op::Op::*;
    let ops = [
        Mkdir("d"),
        Publish("a", 600),
        SetXattr("a", 30),
        SetAcl("a", 0o640),
        Link("a", "d/a"),
        Create("sparse"),
        Overwrite("sparse", 90_000..90_010),
        Symlink("s", 200),
        Whiteout("a", "b"),
    ];
    let filled = image(MIB, |fs| {
        for (seed, mut op) in (2..).zip(ops) {
            perform::perform(fs, &mut op, seed).unwrap();
        }
    });
    read_only(&filled).unwrap()
}
