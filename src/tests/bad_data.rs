//! Blocks of file data that cannot be read or written cost their own file, and no other.

use std::ops::Range;

use nix::errno::Errno;

use super::power_cut::{check_clean, cuts};
use super::{
    ALLOCATE, BOTH, MIB, PUNCH, content, copy, crash, error_of, finish, image_with, is_unreadable,
    make, make_file, mount, options, pattern, read_only, tiny,
};
use crate::device::Memory;
use crate::device::faulty::Faulty;
use crate::error::Result;
use crate::fs::{Change, Fs, Rename, Seek};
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
        fs.fsync(make_file(fs, dir, "f", &pattern(n, 5000))).unwrap();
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
    Truncate,
    Mend,
    Unmount,
}

#[test]
fn an_unwritable_block_holds_up_only_its_own_file() {
    for (base, first) in written_in_place() {
        for ending in [Ending::Delete, Ending::Truncate, Ending::Mend, Ending::Unmount] {
            for buffers in [64, 1024] {
                let (fs, device) = mount(&base, options(buffers));
                refuse(&device, first + 10..first + 30);
                // These two may go to the disk in one request.
                fs.write_all(NEIGHBOUR, 0, &pattern(4, SIZE)).unwrap();
                let mut expected = content_after_crash(&device, VICTIM);
                let written = fs.write(VICTIM, 0, &pattern(3, SIZE)).unwrap();
                expected[..written].copy_from_slice(&pattern(3, SIZE)[..written]);
                fs.fsync(NEIGHBOUR).unwrap();
                assert!(content_after_crash(&device, NEIGHBOUR) == pattern(4, SIZE));
                work_elsewhere(&fs);
                assert_eio(fs.fsync(VICTIM));
                assert_eio(fs.write(VICTIM, 0, b"x"));
                assert_eio(fs.sync());
                assert!(content(&fs, VICTIM).unwrap() == expected);

                match ending {
                    Ending::Delete => fs.unlink(ROOT, b"victim").unwrap(),
                    Ending::Truncate => truncate(&fs, VICTIM, 10 * BLOCK).unwrap(),
                    Ending::Mend => device.mend(),
                    Ending::Unmount => {
                        assert_eio(fs.close());
                        assert!(read_only(&device.memory).unwrap().is_clean());
                        continue;
                    }
                }
                fs.sync().unwrap();
                finish(fs, &device);
                if let Ending::Mend = ending {
                    assert!(content_after_crash(&device, VICTIM) == expected);
                }
            }
        }
    }
}

#[test]
fn a_new_block_that_cannot_be_written_keeps_its_room_and_never_shows_its_old_bytes() {
    for checksums in BOTH {
        // The free blocks of this image are full of 0xee.
        let base = crash::start_with(checksums, 2 * MIB, None);
        let (fs, device) = mount(&base, tiny());
        let file = make_file(&fs, ROOT, "new", &[1; BLOCK]);
        let first = fs.stat(file).unwrap().addr[0];
        refuse(&device, first + 5..first + 12);
        fs.write_all(file, BLOCK64, &[1; 24 * BLOCK]).unwrap();
        fs.commit().unwrap();
        assert!(content_after_crash(&device, file).contains(&0));
        assert_eq!(fs.seek(file, 0, Seek::Hole).unwrap(), 25 * BLOCK64);
        assert_eio(fs.fsync(file));
        fill_disk(&fs);
        device.mend();
        fs.fsync(file).unwrap();
        assert!(content_after_crash(&device, file) == [1; 25 * BLOCK]);
        fs.close().unwrap();

        let check = |state: Memory, _| {
            let fs = read_only(&state).unwrap();
            if let Some(ip) = fs.find(ROOT, b"new").unwrap() {
                assert!(!content(&fs, ip.ino).unwrap().contains(&0xee));
            }
            check_clean(&state)
        };
        cuts(&base, &device.records(), &mut fastrand::Rng::with_seed(0), 6, check).unwrap();
    }
}

#[test]
fn a_file_that_cannot_be_written_replaces_no_other() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        let (fs, device) = mount(&base, options(1024));
        refuse(&device, first + 60..2048);
        make_file(&fs, ROOT, "draft", &pattern(3, SIZE));
        assert_eio(fs.rename((ROOT, b"draft"), (ROOT, b"victim"), Rename::Replace, None));
        fs.unlink(ROOT, b"draft").unwrap();
        finish(fs, &device);
        assert!(content_after_crash(&device, VICTIM) == pattern(1, SIZE));
    }
}

#[test]
fn synced_data_whose_home_cannot_be_written_moves_and_survives_any_cut() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        let (fs, device) = mount(&base, tiny());
        refuse(&device, first..first + 30);
        // So little goes through the log.
        fs.write_all(VICTIM, 0, &pattern(3, 10 * BLOCK)).unwrap();
        fs.fsync(VICTIM).unwrap();
        let expected = content(&fs, VICTIM).unwrap();
        let crashed = copy(&device.memory);
        work_elsewhere(&fs);
        finish(fs, &device);
        assert!(content_after_crash(&device, VICTIM) == expected);

        // The mount after a crash has to move it before it can empty the log.
        let device = Faulty::new(copy(&crashed));
        refuse(&device, first..first + 30);
        let fs = Fs::open(device.clone(), tiny()).unwrap();
        fs.recover().unwrap();
        finish(fs, &device);
        let check = |state: Memory, _| {
            assert!(content(&read_only(&state).unwrap(), VICTIM).unwrap() == expected);
            check_clean(&state)
        };
        cuts(&crashed, &device.records(), &mut fastrand::Rng::with_seed(0), 8, check).unwrap();
    }
}

#[test]
fn the_room_of_a_new_block_that_cannot_be_written_comes_back_with_its_file() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        let (fs, device) = mount(&base, options(1024));
        refuse(&device, first + 60..2048);
        let draft = make_file(&fs, ROOT, "draft", &pattern(3, SIZE));
        assert_eio(fs.fsync(draft));
        fs.unlink(ROOT, b"draft").unwrap();
        device.mend();
        fill_disk(&fs);
        assert!(fs.superblock().free_blocks <= 1);
        finish(fs, &device);
    }
}

#[test]
fn a_bad_block_that_passes_to_another_file_is_set_aside_as_that_files() {
    for checksums in BOTH {
        // Which file is met first depends on a hash.
        for _ in 0..10 {
            let (base, first) = two_files(checksums);
            let (fs, device) = mount(&base, options(1024));
            fill_disk(&fs);
            let rest = make_file(&fs, ROOT, "rest", b"");
            fs.write(rest, 0, &[1; SIZE]).ok();
            let [one, other] = ["one", "other"].map(|name| make_file(&fs, ROOT, name, b""));
            truncate(&fs, VICTIM, 0).unwrap();
            fs.trim(0..u64::MAX, 0).unwrap();
            refuse(&device, first + 5..first + 6);
            fs.write_all(one, 0, &pattern(3, SIZE)).unwrap();
            assert_eio(fs.rename((ROOT, b"one"), (ROOT, b"rest"), Rename::Replace, None));
            truncate(&fs, one, 0).unwrap();
            fs.write_all(other, 0, &pattern(4, BLOCK)).unwrap();
            assert_eio(fs.rename((ROOT, b"other"), (ROOT, b"rest"), Rename::Replace, None));
            device.mend();
            finish(fs, &device);
            assert!(content_after_crash(&device, other) == pattern(4, BLOCK));
        }
    }
}

#[test]
fn waiting_blocks_keep_their_indirect_block_and_do_not_count_as_free() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        let (fs, device) = mount(&base, options(1024));
        let file = make_file(&fs, ROOT, "new", b"");
        refuse(&device, first + 61..fs.superblock().data(0).end);
        fs.write_all(file, 100 * BLOCK64, &[1; SIZE]).unwrap();
        let free = fs.superblock().free_blocks;
        assert_eio(fs.fsync(file));
        assert_eq!(fs.superblock().free_blocks, free);
        fs.fallocate(file, 100 * BLOCK64, BLOCK64, PUNCH).unwrap();
        device.mend();
        fill_disk(&fs);
        finish(fs, &device);
        assert!(content_after_crash(&device, file)[101 * BLOCK..] == [1; SIZE - BLOCK]);
    }
}

#[test]
fn waiting_data_is_read_without_the_disk_and_can_be_punched_out() {
    for (base, first) in written_in_place() {
        let (fs, device) = mount(&base, options(1024));
        refuse(&device, first + 1..first + 2);
        device.lose(u64::from(first + 1) * BLOCK64);
        fs.write_all(VICTIM, 0, &pattern(3, SIZE)).unwrap();
        assert_eio(fs.fsync(VICTIM));
        assert!(content(&fs, VICTIM).unwrap() == pattern(3, SIZE));
        fs.fallocate(VICTIM, BLOCK64 - 1, BLOCK64 + 2, PUNCH).unwrap();
        finish(fs, &device);
    }
}

#[test]
fn an_unmount_reports_waiting_data_when_the_log_cannot_be_opened_either() {
    for (base, first) in written_in_place() {
        let (fs, device) = mount(&base, options(1024));
        refuse(&device, first..first + 1);
        fs.write_all(VICTIM, 0, &pattern(3, SIZE)).unwrap();
        fs.commit().unwrap();
        refuse(&device, 2..3);
        assert_eio(fs.trim(0..u64::MAX, 0));
        assert_eio(fs.close());
    }
}

#[test]
fn synced_data_moves_past_a_long_stretch_of_bad_blocks() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        let (fs, device) = mount(&base, tiny());
        refuse(&device, first + 60..fs.superblock().data(0).end);
        let small = make_file(&fs, ROOT, "small", b"kept");
        fs.fsync(small).unwrap();
        finish(fs, &device);
        assert_eq!(content_after_crash(&device, small), b"kept");
    }
}

#[test]
fn synced_data_moves_to_the_last_free_block() {
    for checksums in BOTH {
        let (base, first) = two_files(checksums);
        let (fs, device) = mount(&base, tiny());
        fill_disk(&fs);
        truncate(&fs, NEIGHBOUR, SIZE - 2 * BLOCK).unwrap();
        // This makes spares of the blocks that are left.
        make_file(&fs, ROOT, "last", b"x");
        fs.trim(0..u64::MAX, 0).unwrap();
        refuse(&device, first..first + 1);
        fs.write_all(VICTIM, 0, b"moved").unwrap();
        fs.fsync(VICTIM).unwrap();
        finish(fs, &device);
        assert!(content_after_crash(&device, VICTIM).starts_with(b"moved"));
    }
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
            fs.fsync(VICTIM).unwrap();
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
    let bases = BOTH.map(|checksums| crash::start_with(checksums, 4 * MIB, None));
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
                0 => truncate(&fs, *ino, at).map(|()| bytes.resize(at, 0)),
                1 => fs.fsync(*ino).map(|()| assert!(content_after_crash(&device, *ino) == *bytes)),
                _ => {
                    let data = pattern(n, rng.usize(1..7 * BLOCK));
                    fs.write(*ino, at as u64, &data).map(|count| {
                        bytes.resize(bytes.len().max(at + count), 0);
                        bytes[at..at + count].copy_from_slice(&data[..count]);
                    })
                }
            };
            if let Err(error) = result {
                assert_eq!(error.errno(), Errno::EIO, "seed {seed}: {error}");
                failures += 1;
            }
            assert!(content(&fs, *ino).unwrap() == *bytes, "seed {seed}, change {n}");
            if rng.u8(..8) == 0 {
                fs.fsync(ROOT).unwrap_or_else(|error| panic!("seed {seed}, change {n}: {error}"));
            }
        }
        device.mend();
        finish(fs, &device);
        for (ino, bytes) in files {
            assert!(content_after_crash(&device, ino) == bytes, "seed {seed}");
        }
    }
    assert!(failures > 100, "{failures}");
}
