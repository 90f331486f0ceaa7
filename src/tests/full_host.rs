//! A sparse image on a host that runs out of room.

use std::sync::Arc;

use nix::errno::Errno;

use super::model::Model;
use super::perform::perform;
use super::{
    ALLOCATE, BOTH, MIB, PUNCH, content, copy, error_of, finish, make, make_file, mount, options,
    pattern, read_only, sequence, tiny,
};
use crate::device::faulty::{Faulty, Op};
use crate::device::{BlockDevice, Memory};
use crate::error::{Error, Result};
use crate::fs::{Change, Fs, LastLink, New, Options};
use crate::layout::{BLOCK, BLOCK64, Checksums, FileType, Ino, Superblock};

const ROOT: Ino = Ino::ROOT;

/// Mounts a new 1 GiB image on a host that has room for only `capacity` bytes of it.
fn on_host(capacity: u64, options: Options) -> (Fs, Arc<Faulty>) {
    on_host_with(Checksums::On, capacity, options)
}

fn on_host_with(checksums: Checksums, capacity: u64, options: Options) -> (Fs, Arc<Faulty>) {
    let device = Faulty::new(Memory::new(1024 * MIB));
    device.set_host(capacity);
    let sb = Superblock::plan(1024 * MIB, None, checksums).unwrap();
    crate::fs::format(device.clone(), sb, tiny()).unwrap().close().unwrap();
    (Fs::open(device.clone(), options).unwrap(), device)
}

/// Writes until that is refused, and returns what was accepted.
pub fn fill(fs: &Fs, file: Ino) -> Vec<u8> {
    let mut accepted = Vec::new();
    loop {
        let bytes = pattern(accepted.len() as u64, 100 * BLOCK);
        match fs.write(file, accepted.len() as u64, &bytes) {
            Ok(count) => accepted.extend(&bytes[..count]),
            Err(error) if error.errno() == Errno::ENOSPC => return accepted,
            Err(error) => panic!("{error}"),
        }
    }
}

/// An image that has filled its host with one file, which has then been deleted.
fn emptied_on_full_host() -> (Fs, Arc<Faulty>) {
    let (fs, device) = on_host(8 * MIB, options(1024));
    fill(&fs, make_file(&fs, ROOT, "big", b""));
    fs.unlink(ROOT, b"big").unwrap();
    (fs, device)
}

#[test]
fn a_write_is_refused_at_once_and_deleting_another_file_gives_room_back() {
    for checksums in BOTH {
        let (fs, device) =
            on_host_with(checksums, 8 * MIB, Options { discard: true, ..options(1024) });
        make_file(&fs, ROOT, "old", &pattern(1, 500 * BLOCK));
        let big = make_file(&fs, ROOT, "big", b"");
        let accepted = fill(&fs, big);
        assert!(accepted.len() as u64 > 5 * MIB);
        fs.unlink(ROOT, b"old").unwrap();
        make_file(&fs, ROOT, "new", &pattern(2, 400 * BLOCK));
        finish(fs, &device);
        assert_eq!(content(&read_only(&device.memory).unwrap(), big).unwrap(), accepted);
    }
}

#[test]
fn the_room_of_deleted_files_serves_again_without_discard() {
    for checksums in BOTH {
        let (fs, device) = on_host_with(checksums, 8 * MIB, options(1024));
        for _ in 0..3 {
            assert!(fill(&fs, make_file(&fs, ROOT, "big", b"")).len() as u64 > 6 * MIB);
            // A second refusal finds nothing more to give back, and costs no checkpoint.
            let flushes = device.count(Op::Flush);
            assert!(fill(&fs, make_file(&fs, ROOT, "more", b"")).is_empty());
            assert_eq!(device.count(Op::Flush), flushes);
            fs.unlink(ROOT, b"big").unwrap();
            fs.unlink(ROOT, b"more").unwrap();
        }
        finish(fs, &device);
    }
}

#[test]
fn files_can_be_deleted_under_a_quota_that_is_exceeded_and_that_brings_the_image_under_it() {
    let (fs, device) = on_host(30 * MIB, options(1024));
    make_file(&fs, ROOT, "old", &pattern(1, 20 * MIB as usize));
    fs.close().unwrap();
    device.set_host(10 * MIB);
    let fs = Fs::open(device.clone(), options(1024)).unwrap();
    fs.unlink(ROOT, b"old").unwrap();
    assert!(fill(&fs, make_file(&fs, ROOT, "new", b"")).len() as u64 > 8 * MIB);
    finish(fs, &device);
}

#[test]
fn an_overwrite_under_a_table_that_is_a_hole_is_refused_at_once() {
    let (fs, device) = on_host(8 * MIB, options(1024));
    let file = make_file(&fs, ROOT, "file", &pattern(1, 10 * BLOCK));
    let table = fs.superblock().table(0, 0).get();
    fs.close().unwrap();
    device.discard(u64::from(table) * BLOCK64, BLOCK64).unwrap();
    device.set_host(0);
    let fs = Fs::open(device.clone(), options(1024)).unwrap();
    assert_eq!(error_of(fs.write(file, 0, &[1; BLOCK])).errno(), Errno::ENOSPC);
    fs.unlink(ROOT, b"file").unwrap();
    fs.close().unwrap();
}

#[test]
fn a_full_host_is_rarely_asked_while_that_room_lasts() {
    let (fs, device) = emptied_on_full_host();
    let file = make_file(&fs, ROOT, "new", b"");
    let before = device.refusals();
    for n in 0..1000 {
        fs.write_all(file, n * BLOCK64, &[1; BLOCK]).unwrap();
    }
    // The notes fill the log several times, and it asks again in each transaction.
    assert!(device.refusals() - before < 60, "{}", device.refusals() - before);
    finish(fs, &device);
}

#[test]
fn that_room_serves_for_new_blocks_of_the_i_list() {
    let (fs, device) = emptied_on_full_host();
    for n in 0..20_000 {
        make(&fs, ROOT, &n.to_string(), FileType::File);
    }
    finish(fs, &device);
}

#[test]
fn a_tree_that_fills_the_host_with_metadata_can_be_deleted() {
    let (fs, device) = on_host(4 * MIB, tiny());
    let mut dirs = vec![ROOT];
    let new = New { mode: FileType::Directory.mode(0o755), ..New::default() };
    let refusal = loop {
        match fs.create(dirs[dirs.len() - 1], Some(b"d"), &new) {
            Ok(dir) => {
                fs.forget(dir.ino, 1).unwrap();
                dirs.push(dir.ino);
            }
            Err(error) => break error.errno(),
        }
    };
    assert_eq!(refusal, Errno::ENOSPC);
    assert!(dirs.len() > 400, "{}", dirs.len());
    for &dir in dirs.iter().rev().skip(1) {
        fs.rmdir(dir, b"d").unwrap();
        fs.sync().unwrap();
    }
    finish(fs, &device);
}

#[test]
fn preallocated_blocks_can_be_written_when_the_host_is_full() {
    for checksums in BOTH {
        let (fs, device) = on_host_with(checksums, 8 * MIB, tiny());
        let file = make_file(&fs, ROOT, "db", b"");
        fs.fallocate(file, 0, 1000 * BLOCK64, ALLOCATE).unwrap();
        fill(&fs, make_file(&fs, ROOT, "other", b""));
        fs.write_all(file, 0, &pattern(1, 1000 * BLOCK)).unwrap();
        finish(fs, &device);
    }
}

/// What is done about delayed writes that the host has no room for.
#[derive(Clone, Copy, PartialEq)]
enum Remedy {
    DeleteFile,
    MakeRoom,
}

/// Some hosts cannot reserve room in advance. There a write without a tail is accepted, and fails only
/// when the cache writes it out.
#[test]
fn writes_that_are_stuck_go_with_their_file_or_when_there_is_room() {
    for checksums in BOTH {
        let cases = [(Remedy::DeleteFile, 1024), (Remedy::MakeRoom, 1024), (Remedy::MakeRoom, 64)];
        for (remedy, buffers) in cases {
            let options = Options { survives_kill: false, ..options(buffers) };
            let (fs, device) = mount(&sequence::start_with(checksums, 16 * MIB, None), options);
            let file = make_file(&fs, ROOT, "new", b"");
            let first_group = u64::from(fs.superblock().group(0).get());
            fs.sync().unwrap();
            device.fail(libc::ENOSPC, move |op, at| op == Op::Write && at / BLOCK64 > first_group);
            let accepted = fill(&fs, file);
            assert_eq!(fs.sync().unwrap_err().errno(), Errno::ENOSPC);
            assert_eq!(
                content(&fs, fs.namei(b"b", LastLink::Keep).unwrap().ino).unwrap(),
                pattern(2, 30 * BLOCK)
            );
            if remedy == Remedy::DeleteFile {
                fs.unlink(ROOT, b"new").unwrap();
                fs.sync().unwrap();
            }
            device.mend();
            make(&fs, ROOT, "later", FileType::File);
            finish(fs, &device);
            if remedy == Remedy::MakeRoom {
                assert!(content(&read_only(&device.memory).unwrap(), file).unwrap() == accepted);
            }
        }
    }
}

#[test]
fn on_a_full_host_that_cannot_reserve_room_the_log_still_takes_a_deletion() {
    for checksums in BOTH {
        let (fs, device) =
            on_host_with(checksums, 8 * MIB, Options { discard: true, ..options(1024) });
        device.disable_reserving();
        let kept = make_file(&fs, ROOT, "kept", b"kept");
        for _ in 0..30 {
            fs.write_all(kept, 0, b"kept").unwrap();
            make(&fs, ROOT, &fs.commits().to_string(), FileType::File);
            fs.sync().unwrap();
        }
        fill(&fs, make_file(&fs, ROOT, "big", b""));
        fs.unlink(ROOT, b"big").unwrap();
        fs.sync().unwrap();
        make_file(&fs, ROOT, "new", &pattern(2, 400 * BLOCK));
        finish(fs, &device);
    }
}

#[test]
fn the_smallest_log_is_backed_too_on_a_host_that_cannot_reserve_room() {
    let (fs, device) = mount(&super::image(8 * MIB, |_| ()), options(1024));
    device.set_host(MIB);
    device.disable_reserving();
    fill(&fs, make_file(&fs, ROOT, "big", b""));
    assert!(device.refusals() > 0);
    fs.unlink(ROOT, b"big").unwrap();
    fs.sync().unwrap();
}

#[test]
fn the_mount_goes_on_whichever_write_had_failed() {
    for checksums in BOTH {
        let base = sequence::start_with(checksums, 2 * MIB, None);
        for n in 0.. {
            let (fs, device) = mount(&base, tiny());
            let mut seen = 0;
            device.fail(libc::ENOSPC, move |op, _| {
                if op != Op::Write {
                    return false;
                }
                seen += 1;
                seen > n
            });
            for (seed, mut op) in (0..).zip(super::faults::workload()) {
                if device.has_failed() {
                    break;
                }
                match perform(&fs, &mut op, seed) {
                    Ok(()) => {}
                    Err(Error::Refused(errno)) if op.refusals().contains(&errno) => {}
                    Err(error) => {
                        assert_eq!(error.errno(), Errno::ENOSPC, "write {n}, {op:?}: {error}")
                    }
                }
            }
            if !device.has_failed() {
                // The workload makes only `n` writes, and each of them has had its turn to fail.
                assert!(n > 25, "{n}");
                break;
            }
            if let Err(error) = fs.sync() {
                assert_eq!(error.errno(), Errno::ENOSPC, "write {n}: {error}");
            }
            device.mend();
            make_file(&fs, ROOT, "later", b"x");
            fs.sync().unwrap_or_else(|error| panic!("write {n}: {error}"));
            let live = Model::of(&fs).unwrap();
            let crashed = copy(&device.memory);
            assert!(live.equals(&Model::of(&read_only(&crashed).unwrap()).unwrap()), "write {n}");
            finish(fs, &device);
        }
    }
}

#[test]
fn a_crashed_image_whose_files_were_discarded_recovers_on_a_full_host() {
    for checksums in BOTH {
        let discarding = Options { discard: true, ..tiny() };
        let (fs, device) = on_host_with(checksums, 8 * MIB, discarding.clone());
        make_file(&fs, ROOT, "f", &pattern(1, 10 * BLOCK));
        fs.sync().unwrap();
        fs.unlink(ROOT, b"f").unwrap();
        fs.sync().unwrap();
        device.set_host(0);
        drop(fs);
        let fs = Fs::open(device.clone(), discarding).unwrap();
        fs.recover().unwrap();
        finish(fs, &device);
    }
}

#[test]
fn trim_refuses_the_ranges_that_ext4_refuses_and_keeps_to_the_others() {
    let (fs, _) = on_host(8 * MIB, tiny());
    let size = 1024 * MIB;
    for (bytes, least) in [(size..u64::MAX, 0), (0..BLOCK64 - 1, 0), (0..size, 129 * MIB)] {
        assert_eq!(fs.trim(bytes, least).unwrap_err().errno(), Errno::EINVAL);
    }
    assert_eq!(fs.trim(size - 1..u64::MAX, 0).unwrap(), BLOCK64);
    assert_eq!(fs.trim(size - MIB..size - MIB + 2 * BLOCK64 + 1, 0).unwrap(), 2 * BLOCK64);
    assert_eq!(fs.trim(size - MIB..size, 128 * MIB).unwrap(), 0);
}

#[test]
fn blocks_that_are_holes_on_a_full_host_never_keep_files_from_being_deleted() {
    for checksums in BOTH {
        let resize = |size| Change { size: Some(size), ..Change::default() };
        type Attempt<'a> = &'a dyn Fn(&Fs, Ino) -> Result<()>;
        let attempts: [(Attempt<'_>, Option<Errno>); 4] = [
            (&|fs, db| fs.setattr(db, &resize(5000)).map(drop), None),
            (&|fs, db| fs.setattr(db, &resize(MIB)).map(drop), Some(Errno::ENOSPC)),
            (&|fs, db| fs.fallocate(db, 10, 10, PUNCH), Some(Errno::ENOSPC)),
            (&|fs, db| fs.write_all(db, 900_000, b"x"), Some(Errno::ENOSPC)),
        ];
        for (attempt, refusal) in attempts {
            let (fs, device) = on_host_with(checksums, 8 * MIB, tiny());
            make_file(&fs, ROOT, "junk", &pattern(1, 100 * BLOCK));
            let db = make_file(&fs, ROOT, "db", &[0; 100_000]);
            let first = fs.stat(db).unwrap().addr[0];
            fs.close().unwrap();
            // A sparse copy has holes where the image has zeros.
            device.discard(u64::from(first) * BLOCK64, 25 * BLOCK64).unwrap();
            device.set_host(0);

            let fs = Fs::open(device.clone(), tiny()).unwrap();
            assert_eq!(attempt(&fs, db).err().map(|error| error.errno()), refusal);
            fs.close().unwrap();
            let fs = Fs::open(device.clone(), tiny()).unwrap();
            fs.unlink(ROOT, b"junk").unwrap();
            finish(fs, &device);
        }
    }
}

#[test]
fn files_written_side_by_side_take_at_most_8_mib_more_than_they_hold() {
    let (fs, device) = on_host(1024 * MIB, options(1024));
    let empty = fs.superblock();
    let files = Vec::from_iter((0..50).map(|n| make_file(&fs, ROOT, &n.to_string(), b"")));
    // The log, the bitmaps and the i-list take the rest.
    let surplus = || {
        let held = u64::from(empty.free_blocks - fs.superblock().free_blocks) * BLOCK64;
        let log = u64::from(fs.begin_own().log().limit) * BLOCK64;
        (device.taken() - held - log).saturating_sub(MIB)
    };
    for round in 0..17 {
        for &file in &files {
            fs.write_all(file, round * 16 * BLOCK64, &[1; 16 * BLOCK]).unwrap();
        }
        assert!(surplus() <= 8 * MIB, "{}", surplus());
    }
    fs.close().unwrap();
    assert_eq!(surplus(), 0);
    finish(fs, &device);
}
