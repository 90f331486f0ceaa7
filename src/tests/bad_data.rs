//! A block of file data that cannot be written stays dirty, and nothing commits without it.

use std::ops::Range;

use nix::errno::Errno;

use super::power_cut::{check_clean, cuts};
use super::{
    ALLOCATE, BOTH, MIB, content, copy, error_of, faults, finish, get_block, image_with,
    is_unreadable, make, make_file, mount, options, pattern, read_only, sequence, tiny,
};
use crate::device::Memory;
use crate::device::faulty::{Faulty, Op};
use crate::error::Result;
use crate::fs::{Change, Fallocate, Fs, Options, Rename};
use crate::layout::{BLOCK, BLOCK64, Checksums, FileType, Ino};

const ROOT: Ino = Ino::ROOT;
const VICTIM: Ino = Ino(2);
const NEIGHBOUR: Ino = Ino(3);
const SIZE: usize = 30 * BLOCK;

/// Two files that are side by side on the disk, and the first block of the first one.
fn two_files(checksums: Checksums) -> (Memory, u32) {
    let base = image_with(checksums, 8 * MIB, |fs| {
        make_file(fs, ROOT, "victim", &pattern(1, SIZE));
        make_file(fs, ROOT, "neighbour", &pattern(2, SIZE));
    });
    let first = read_only(&base).unwrap().stat(VICTIM).unwrap().addr[0];
    (base, first)
}

/// Like `two_files`, for each kind of image in which a write to the victim goes straight home. With
/// checksums, that takes a victim that has never been written.
fn written_in_place() -> [(Memory, u32); 2] {
    let preallocated = image_with(Checksums::On, 8 * MIB, |fs| {
        let victim = make_file(fs, ROOT, "victim", b"");
        fs.fallocate(victim, 0, SIZE as u64, ALLOCATE).unwrap();
        make_file(fs, ROOT, "neighbour", &pattern(2, SIZE));
    });
    let first = read_only(&preallocated).unwrap().stat(VICTIM).unwrap().addr[0];
    [(preallocated, first), two_files(Checksums::Off)]
}

fn refuse(device: &Faulty, blocks: Range<u32>) {
    device.refuse_writes(u64::from(blocks.start) * BLOCK64..u64::from(blocks.end) * BLOCK64);
}

fn truncate(fs: &Fs, ino: Ino, size: usize) -> Result<()> {
    fs.setattr(ino, &Change { size: Some(size as u64), ..Change::default() })?;
    Ok(())
}

fn assert_eio<T>(result: Result<T>) {
    assert_eq!(error_of(result).errno(), Errno::EIO);
}

/// Makes and syncs other files, until the log has been used up several times.
fn work_elsewhere(fs: &Fs) {
    for n in 0..40 {
        let dir = make(fs, ROOT, &format!("d{n}"), FileType::Directory);
        make_file(fs, dir, "f", &pattern(n, 5000));
        fs.sync().unwrap();
    }
}

fn fill_disk(fs: &Fs) {
    let filler = make(fs, ROOT, "filler", FileType::File);
    let error = error_of(fs.write_all(filler, 0, &vec![1; 8 * MIB as usize]));
    assert_eq!(error.errno(), Errno::ENOSPC);
}

fn content_after_crash(device: &Faulty, ino: Ino) -> Vec<u8> {
    content(&read_only(&device.memory).unwrap(), ino).unwrap()
}

#[test]
fn an_unreadable_block_stops_no_commit_and_no_truncation() {
    for (base, first) in written_in_place() {
        let (fs, device) = mount(&base, options(16));
        fs.write_all(VICTIM, 0, &pattern(3, BLOCK)).unwrap();
        // This evicts the block before its commit.
        for _ in 0..2 {
            content(&fs, NEIGHBOUR).unwrap();
            fs.read(VICTIM, BLOCK64, &mut [0; SIZE]).unwrap();
        }
        fs.cache().settle();
        device.lose(u64::from(first) * BLOCK64);
        work_elsewhere(&fs);
        assert!(is_unreadable(&error_of(content(&fs, VICTIM)), first));
        truncate(&fs, VICTIM, 100).unwrap();
        assert_eq!(fs.stat(VICTIM).unwrap().blocks, 1);
        finish(fs, &device);
    }
}

#[derive(Clone, Copy, Debug)]
enum Ending {
    Delete,
    /// The file is still in use when the filesystem is closed.
    DeleteOpen,
    Truncate,
    Mend,
    Unmount,
}

#[test]
fn commits_fail_until_the_block_is_written_or_dropped() {
    use Ending::*;
    for (base, first) in written_in_place() {
        for ending in [Delete, DeleteOpen, Truncate, Mend, Unmount] {
            let (fs, device) = mount(&base, options(1024));
            let before = content(&fs, VICTIM).unwrap();
            refuse(&device, first + 10..first + 30);
            let other = make_file(&fs, ROOT, "other", b"other");
            assert_eio(fs.write_all(VICTIM, 0, &pattern(3, SIZE)));
            assert_eio(fs.sync());
            assert_eio(fs.write(NEIGHBOUR, 0, b"x"));
            // The write has failed, and yet a part of it has happened.
            let written = content(&fs, VICTIM).unwrap();
            assert!(written[..20 * BLOCK] == pattern(3, 20 * BLOCK));
            assert_eio(fs.unlink(ROOT, b"neighbour"));
            assert_eq!((fs.commits(), content_after_crash(&device, other)), (0, b"other".into()));

            match ending {
                Delete => fs.unlink(ROOT, b"victim").unwrap(),
                DeleteOpen => {
                    fs.hold(VICTIM);
                    fs.unlink(ROOT, b"victim").unwrap();
                    assert!(
                        read_only(&device.memory).unwrap().find(ROOT, b"victim").unwrap().is_none()
                    );
                    work_elsewhere(&fs);
                    assert!(content(&fs, VICTIM).unwrap() == written);
                }
                Truncate => truncate(&fs, VICTIM, 10 * BLOCK).unwrap(),
                Mend => device.mend(),
                Unmount => {
                    assert_eio(fs.close());
                    let after = content_after_crash(&device, VICTIM);
                    assert!(after[10 * BLOCK..] == before[10 * BLOCK..]);
                    assert_eq!(faults(&device.memory), [""; 0]);
                    continue;
                }
            }
            finish(fs, &device);
            assert_eq!(content_after_crash(&device, other), b"other");
            if let Truncate | Mend = ending {
                let kept = content_after_crash(&device, VICTIM);
                assert!(kept.len() >= 10 * BLOCK && written.starts_with(&kept));
            }
        }
    }
}

#[test]
fn no_cut_shows_zeros_or_old_bytes_for_a_new_block_that_could_not_be_written() {
    for checksums in BOTH {
        // The free blocks of this image are full of 0xee.
        let base = sequence::start_with(checksums, 2 * MIB, None);
        let (fs, device) = mount(&base, options(1024));
        let file = make_file(&fs, ROOT, "new", &[1; BLOCK]);
        let first = fs.stat(file).unwrap().addr[0];
        refuse(&device, first + 5..first + 12);
        assert_eio(fs.write_all(file, BLOCK64, &[1; 24 * BLOCK]));
        // The file is cut back, so that write holds up nothing.
        fs.rename((ROOT, b"a"), (ROOT, b"b"), Rename::Replace, None).unwrap();
        fs.sync().unwrap();
        assert!(content_after_crash(&device, file) == [1; BLOCK]);
        device.mend();
        fs.close().unwrap();

        let check = |state: Memory, _| {
            let fs = read_only(&state).unwrap();
            if let Some(ip) = fs.find(ROOT, b"new").unwrap() {
                assert!(content(&fs, ip.ino).unwrap().iter().all(|&byte| byte == 1));
            }
            check_clean(&state)
        };
        cuts(&base, &device.records(), &mut fastrand::Rng::with_seed(0), 6, check).unwrap();
    }
}

#[test]
fn files_with_such_blocks_can_be_deleted_even_when_other_deletions_have_used_up_the_log() {
    const SMALL_FILES: usize = 1500;
    for checksums in BOTH {
        let base = image_with(checksums, 8 * MIB, |fs| {
            // Freeing this file changes more indirect blocks than the log has slots.
            let sparse = make_file(fs, ROOT, "sparse", b"");
            for n in 0..100 {
                fs.write_all(sparse, n * 4 * MIB, b"x").unwrap();
            }
            make_file(fs, ROOT, "second", b"");
            for n in 0..SMALL_FILES {
                make_file(fs, ROOT, &n.to_string(), b"");
            }
        });
        let append = |fs: &Fs| {
            fs.write_all(Ino(2), 400 * MIB, &[1; SIZE]).unwrap();
            fs.write_all(Ino(3), 0, &[1; SIZE]).unwrap();
        };
        // With a tail the first of those writes would fail, and the second would be refused.
        let options = |buffers| Options { survives_kill: false, ..options(buffers) };
        // A trial shows which blocks that takes.
        let (fs, trial) = mount(&base, options(1024));
        append(&fs);
        fs.close().unwrap();
        let trial = copy(&trial.memory);
        let (fs, device) = mount(&base, options(1024));
        append(&fs);
        let groups = fs.superblock().group(0).get();
        device.fail(libc::EIO, move |op, offset| {
            let block = (offset / BLOCK64) as u32;
            op == Op::Write && block > groups && get_block(&trial, block).0 == [1; BLOCK]
        });
        assert_eio(fs.sync());

        let unlink = |n: &usize| fs.unlink(ROOT, n.to_string().as_bytes());
        let refused = Vec::from_iter((0..SMALL_FILES).filter(|n| unlink(n).is_err()));
        assert!((1..SMALL_FILES).contains(&refused.len()));
        fs.unlink(ROOT, b"sparse").unwrap();
        fs.unlink(ROOT, b"second").unwrap();
        fs.sync().unwrap();
        refused.iter().try_for_each(unlink).unwrap();
        assert!(fs.list(ROOT).unwrap().is_empty());
        finish(fs, &device);
    }
}

#[test]
fn synced_data_whose_home_cannot_be_written_stays_in_the_log_until_it_can() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        let (fs, device) = mount(&base, tiny());
        refuse(&device, first..first + 30);
        // So little goes through the log.
        fs.write_all(VICTIM, 0, &pattern(3, 10 * BLOCK)).unwrap();
        fs.sync().unwrap();
        let expected = content(&fs, VICTIM).unwrap();
        assert_eio(fs.close());
        drop(fs);
        assert!(content_after_crash(&device, VICTIM) == expected);

        let fs = Fs::open(device.clone(), tiny()).unwrap();
        fs.recover().unwrap();
        device.mend();
        finish(fs, &device);
        let check = |state: Memory, _| check_clean(&state);
        cuts(&base, &device.records(), &mut fastrand::Rng::with_seed(0), 8, check).unwrap();
        assert!(content_after_crash(&device, VICTIM) == expected);
    }
}

#[test]
fn the_room_of_a_new_block_that_cannot_be_written_comes_back_with_its_file() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        let (fs, device) = mount(&base, options(1024));
        refuse(&device, first + 60..2048);
        let draft = make(&fs, ROOT, "draft", FileType::File);
        assert_eio(fs.write_all(draft, 0, &pattern(3, SIZE)));
        assert_eq!(fs.stat(draft).unwrap().blocks, 0);
        fs.unlink(ROOT, b"draft").unwrap();
        device.mend();
        fill_disk(&fs);
        assert!(fs.superblock().free_blocks <= 1);
        finish(fs, &device);
    }
}

#[test]
fn a_failed_append_keeps_the_blocks_that_were_preallocated_for_it() {
    let (fs, device) = mount(&image_with(Checksums::On, 64 * MIB, |_| ()), options(1024));
    let file = make_file(&fs, ROOT, "f", b"");
    fs.fallocate(file, 0, 2 * MIB, Fallocate { extend: false, ..ALLOCATE }).unwrap();
    fs.sync().unwrap();
    let before = fs.stat(file).unwrap();
    refuse(&device, before.addr[5]..before.addr[6]);
    assert_eio(fs.write(file, 0, &[1; SIZE]));
    assert_eq!(fs.stat(file).unwrap().blocks, before.blocks);
    device.mend();
    finish(fs, &device);
}

#[test]
fn on_a_full_disk_a_file_whose_logged_block_has_no_home_can_be_deleted_when_the_log_is_used_up() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        for remounts in [false, true] {
            let (mut fs, device) = mount(&base, tiny());
            fill_disk(&fs);
            fs.trim(0..u64::MAX, 0).unwrap();
            refuse(&device, first..first + 1);
            fs.write_all(VICTIM, 0, &pattern(3, 10 * BLOCK)).unwrap();
            fs.sync().unwrap();
            let chown =
                |uid| fs.setattr(NEIGHBOUR, &Change { uid: Some(uid), ..Change::default() });
            assert_eio((1..1000).try_for_each(|uid| chown(uid).and_then(|_| fs.sync())));
            if remounts {
                assert_eio(fs.close());
                drop(fs);
                fs = Fs::open(device.clone(), tiny()).unwrap();
                fs.recover().unwrap();
            }
            fs.unlink(ROOT, b"victim").unwrap();
            finish(fs, &device);
        }
    }
}

#[test]
fn random_changes_lose_nothing_while_a_part_of_the_disk_cannot_be_written() {
    let bases = BOTH.map(|checksums| sequence::start_with(checksums, 4 * MIB, None));
    let mut failures = 0;
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (fs, device) = mount(&bases[seed as usize % 2], options([64, 256][rng.usize(..2)]));
        let sb = fs.superblock();
        let mut files = Vec::new();
        for n in 0..4 {
            // These stay below the first indirect block, so only file data is allocated.
            let mut bytes = pattern(n, 10 * BLOCK);
            let file = make_file(&fs, ROOT, &n.to_string(), &bytes);
            bytes.resize(20 * BLOCK, 0);
            fs.fallocate(file, 0, bytes.len() as u64, ALLOCATE).unwrap();
            files.push((file, bytes));
        }
        fs.sync().unwrap();
        let start = fs.stat(files[rng.usize(..4)].0).unwrap().addr[rng.usize(..20)];
        let (group, _) = sb.locate_block(start).unwrap();
        let directory = fs.stat(ROOT).unwrap().addr[0];
        let data_end = if start < directory { directory } else { sb.data(group).end };
        refuse(&device, start..data_end.min(sb.data(group).end).min(start + rng.u32(1..60)));
        for n in 0..150 {
            let (ino, bytes) = &mut files[rng.usize(..4)];
            let at = rng.usize(..30 * BLOCK);
            let result = match rng.u8(..8) {
                0 => {
                    // A truncation can take effect, and then fail to free its blocks.
                    let result = truncate(&fs, *ino, at);
                    if result.is_ok() || fs.stat(*ino).unwrap().size == at as u64 {
                        bytes.resize(at, 0);
                    }
                    result
                }
                1 => fs.sync().map(|()| assert!(content_after_crash(&device, *ino) == *bytes)),
                _ => {
                    let data = pattern(n, rng.usize(1..7 * BLOCK));
                    let result = fs.write(*ino, at as u64, &data);
                    // A write whose data cannot be written fails, and yet has happened.
                    let now = content(&fs, *ino).unwrap();
                    let done = now.get(at..).unwrap_or_default().iter().zip(&data);
                    let count =
                        *result.as_ref().unwrap_or(&done.take_while(|(a, b)| a == b).count());
                    bytes.resize(now.len(), 0);
                    assert!(result.is_err() || now.len() >= at + count);
                    if count > 0 {
                        bytes[at..at + count].copy_from_slice(&data[..count]);
                    }
                    result.map(|_| assert!(content_after_crash(&device, *ino) == *bytes))
                }
            };
            if let Err(error) = result {
                assert_eq!(error.errno(), Errno::EIO, "seed {seed}: {error}");
                failures += 1;
            }
            assert!(content(&fs, *ino).unwrap() == *bytes, "seed {seed}, change {n}");
        }
        device.mend();
        finish(fs, &device);
        for (ino, bytes) in files {
            assert!(content_after_crash(&device, ino) == bytes, "seed {seed}");
        }
    }
    assert!(failures > 100, "{failures}");
}
