//! Files and directories at their limits.

use std::collections::BTreeSet;

use nix::errno::Errno;

use super::{
    BOTH, MIB, content, finish, image, image_with, make, make_file, mount, options, pattern,
    read_only, tiny,
};
use crate::error::Result;
use crate::fs::{Change, Fallocate, Fs, LastLink, New, Options, Rename, Seek, SetXattr};
use crate::layout::{
    BLOCK, BLOCK64, Checksums, DIRECT, FileType, Ino, MAX_FILE_SIZE, Superblock, address_reach,
};

const ROOT: Ino = Ino::ROOT;

fn errno<T>(result: Result<T>) -> Option<Errno> {
    result.err().map(|error| error.errno())
}

#[derive(Debug, PartialEq)]
struct Free {
    blocks: u32,
    inodes: u32,
}

fn free(fs: &Fs) -> Free {
    let sb = fs.superblock();
    Free { blocks: sb.free_blocks, inodes: sb.free_inodes }
}

/// Sets the size of a file, and returns how many blocks it has then.
fn truncate(fs: &Fs, ino: Ino, size: u64) -> Result<u32> {
    fs.setattr(ino, &Change { size: Some(size), ..Change::default() }).map(|ip| ip.blocks)
}

#[test]
fn writes_cross_each_level_of_indirection_up_to_the_largest_size() {
    let (fs, device) = mount(&image(8 * MIB, |_| ()), tiny());
    let file = make_file(&fs, ROOT, "f", b"");
    let bytes = pattern(1, 2 * BLOCK);
    // Each of these is the offset of the last block before a level of indirection begins.
    let borders = [0, 1, 2].map(|level| {
        let (_, first_block) = address_reach(DIRECT + level);
        u64::from(first_block - 1) * BLOCK64
    });
    for offset in borders.into_iter().chain([MAX_FILE_SIZE - 2 * BLOCK64]) {
        assert_eq!(fs.write(file, offset, &bytes).unwrap(), bytes.len());
        let mut back = vec![1; 3 * BLOCK];
        fs.read(file, offset - BLOCK64, &mut back).unwrap();
        assert_eq!(back, [&[0; BLOCK], &bytes[..]].concat());
        assert_eq!(fs.seek(file, offset - BLOCK64, Seek::Data).unwrap(), offset);
        assert_eq!(fs.seek(file, offset, Seek::Hole).unwrap(), offset + 2 * BLOCK64);
    }
    assert_eq!(fs.stat(file).unwrap().blocks, 8 + 1 + 3 + 5);
    assert_eq!(fs.write(file, MAX_FILE_SIZE - 1, b"ab").unwrap(), 1);
    assert_eq!(errno(fs.write(file, MAX_FILE_SIZE, b"a")), Some(Errno::EFBIG));
    assert_eq!(errno(truncate(&fs, file, MAX_FILE_SIZE + 1)), Some(Errno::EFBIG));
    assert_eq!(truncate(&fs, file, borders[1]).unwrap(), 3);
    assert_eq!(truncate(&fs, file, 0).unwrap(), 0);
    finish(fs, &device);
}

#[test]
fn a_full_disk_refuses_at_write_and_gives_everything_back() {
    let (fs, device) = mount(&image(4 * MIB, |_| ()), tiny());
    let empty = free(&fs);
    for _ in 0..3 {
        let file = make_file(&fs, ROOT, "big", b"");
        let new = New { mode: FileType::File.mode(0o644), ..New::default() };
        let mut names = Vec::new();
        let out_of_inodes = loop {
            let name = format!("{:0100}", names.len());
            match fs.create(ROOT, Some(name.as_bytes()), &new) {
                Ok(ip) => fs.forget(ip.ino, 1).unwrap(),
                Err(error) => break error,
            }
            names.push(name);
        };
        assert_eq!(out_of_inodes.errno(), Errno::ENOSPC);
        let mut size = 0;
        let out_of_blocks = loop {
            match fs.write(file, size, &[7; 100_000]) {
                Ok(count) => size += count as u64,
                Err(error) => break error,
            }
        };
        assert_eq!(out_of_blocks.errno(), Errno::ENOSPC);
        assert_eq!(free(&fs), Free { blocks: 0, inodes: 0 });
        assert_eq!(errno(fs.write(file, size, b"x")), Some(Errno::ENOSPC));
        for name in names {
            fs.unlink(ROOT, name.as_bytes()).unwrap();
        }
        fs.unlink(ROOT, b"big").unwrap();
        assert_eq!(free(&fs), empty);
    }
    finish(fs, &device);
}

#[test]
fn an_unlinked_file_lasts_until_its_last_hold_ends() {
    let (fs, device) = mount(&image(MIB, |_| ()), tiny());
    let empty = free(&fs);
    let files = ["a", "b", "c"].map(|name| make_file(&fs, ROOT, name, name.as_bytes()));
    for name in [b"a", b"b", b"c"] {
        fs.lookup(ROOT, name).unwrap();
        fs.unlink(ROOT, name).unwrap();
    }
    // The files leave the orphan list from its middle, then from its end, then from its start.
    for (n, expected) in [(1, b"b"), (0, b"a"), (2, b"c")] {
        assert_eq!(content(&fs, files[n]).unwrap(), expected);
        fs.forget(files[n], 1).unwrap();
    }
    assert_eq!(free(&fs), empty);
    finish(fs, &device);
}

#[test]
fn limits_get_their_usual_errno() {
    let (fs, device) = mount(&image(MIB, |_| ()), tiny());
    let file = make_file(&fs, ROOT, &"n".repeat(255), b"");
    let dir = make(&fs, ROOT, "d", FileType::Directory);
    let symlink = |len| {
        let target = vec![b't'; len];
        let new = New { mode: libc::S_IFLNK, target: &target, ..New::default() };
        fs.create(dir, Some(b"s"), &new)
    };
    assert_eq!(errno(fs.find(ROOT, &[b'n'; 256])), Some(Errno::ENAMETOOLONG));
    assert_eq!(errno(symlink(4096)), Some(Errno::ENAMETOOLONG));
    assert_eq!(fs.readlink(symlink(4095).unwrap().ino).unwrap(), [b't'; 4095]);
    assert_eq!(
        errno(fs.setxattr(file, b"user.a", Some(&[1; 4071]), SetXattr::Any)),
        Some(Errno::ENOSPC)
    );
    assert_eq!(errno(fs.setxattr(file, b"user.a", Some(&[1; 4070]), SetXattr::Any)), None);
    assert_eq!(
        errno(fs.setxattr(file, b"other.a", Some(b""), SetXattr::Any)),
        Some(Errno::EOPNOTSUPP)
    );
    assert_eq!(
        errno(fs.rename((ROOT, b"d"), (dir, b"d"), Rename::Replace, None)),
        Some(Errno::EINVAL)
    );
    let how = Fallocate { zero: true, allocate: true, extend: true };
    assert_eq!(errno(fs.fallocate(file, 0, 2 * MIB, how)), Some(Errno::ENOSPC));
    assert_eq!(fs.stat(file).unwrap().blocks, 1);
    finish(fs, &device);
}

#[test]
fn a_range_that_finds_no_room_is_not_zeroed() {
    for checksums in BOTH {
        let (fs, device) = mount(&image_with(checksums, MIB, |_| ()), tiny());
        let data = pattern(1, 3 * BLOCK);
        let file = make_file(&fs, ROOT, "f", &data);
        // Its holes would just fit, but they need an indirect block too.
        let len = u64::from(3 + fs.usage().free_blocks) * BLOCK64;
        let how = Fallocate { zero: true, allocate: true, extend: true };
        assert_eq!(errno(fs.fallocate(file, 0, len, how)), Some(Errno::ENOSPC));
        assert!(content(&fs, file).unwrap() == data);
        finish(fs, &device);
    }
}

#[test]
fn exchange_swaps_a_directory_and_a_file_between_parents() {
    let (fs, device) = mount(&image(MIB, |_| ()), tiny());
    let [left, right] = ["left", "right"].map(|name| make(&fs, ROOT, name, FileType::Directory));
    let dir = make(&fs, left, "x", FileType::Directory);
    let file = make_file(&fs, right, "y", b"");
    assert_eq!(
        errno(fs.rename((left, b"x"), (right, b"y"), Rename::NoReplace, None)),
        Some(Errno::EEXIST)
    );
    fs.rename((left, b"x"), (right, b"y"), Rename::Exchange, None).unwrap();
    let ino_at = |path: &str| fs.namei(path.as_bytes(), LastLink::Keep).unwrap().ino;
    assert_eq!(ino_at("left/x"), file);
    assert_eq!(ino_at("right/y"), dir);
    assert_eq!(ino_at("right/y/.."), right);
    assert_eq!(fs.stat(left).unwrap().links, 2);
    assert_eq!(fs.stat(right).unwrap().links, 3);
    finish(fs, &device);
}

#[test]
fn readdir_returns_each_surviving_entry_once_while_others_come_and_go() {
    let (fs, device) = mount(&image(64 * MIB, |_| ()), tiny());
    let mut rng = fastrand::Rng::with_seed(1);
    let mut churn = Vec::new();
    let mut name = |prefix: &str, n: usize| format!("{prefix}{n}{}", "-".repeat(rng.usize(..60)));
    let mut survivors = BTreeSet::from([b".".to_vec(), b"..".to_vec()]);
    for n in 0..1500 {
        let name = name(["keep", "churn"][n % 2], n);
        make(&fs, ROOT, &name, FileType::File);
        if n % 2 == 0 {
            survivors.insert(name.into());
        } else {
            churn.push(name);
        }
    }
    let mut position = 0;
    let mut n = 1500;
    while let Some(entry) = fs.readdir(ROOT, position).unwrap().first() {
        if !entry.name.starts_with(b"churn") {
            assert!(survivors.remove(&entry.name), "an entry came twice");
        }
        let deleted = churn.swap_remove(n * 7919 % churn.len());
        fs.unlink(ROOT, deleted.as_bytes()).unwrap();
        let added = name("churn", n);
        make(&fs, ROOT, &added, FileType::File);
        churn.push(added);
        position = entry.next;
        n += 1;
    }
    assert_eq!(survivors.len(), 0);
    finish(fs, &device);
}

#[test]
fn threads_work_in_shared_directories_on_the_smallest_cache() {
    let mut threaded = tiny();
    threaded.cache.io_threads = 4;
    let (fs, device) = mount(&image(16 * MIB, |_| ()), threaded);
    let dirs = ["p", "q"].map(|name| make(&fs, ROOT, name, FileType::Directory));
    let work = |thread: u64| {
        let name = format!("t{thread}");
        let temporary = "new".repeat(thread as usize + 1);
        let bytes = pattern(thread, 50 * BLOCK + 7);
        for round in 0..40 {
            let dir = dirs[round % 2];
            let file = make_file(&fs, dir, &temporary, &bytes);
            let from = (dir, temporary.as_bytes());
            let to = (dirs[0], name.as_bytes());
            fs.rename(from, to, Rename::Replace, None).unwrap();
            assert_eq!(content(&fs, file).unwrap(), bytes);
            if round % 8 == 0 {
                fs.sync().unwrap();
                fs.cache().check().unwrap();
            }
        }
    };
    std::thread::scope(|threads| {
        for thread in 0..8 {
            threads.spawn(move || work(thread));
        }
    });
    assert_eq!(fs.list(dirs[0]).unwrap().len(), 8);
    finish(fs, &device);
}

#[test]
fn discard_returns_blocks_only_after_their_freeing_is_durable() {
    let base = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "f", &[9; 20 * BLOCK]);
    });
    let first = read_only(&base).unwrap().namei(b"f", LastLink::Keep).unwrap().addr[0];
    let (fs, device) = mount(&base, Options { discard: true, ..options(256) });
    fs.unlink(ROOT, b"f").unwrap();
    make(&fs, ROOT, "g", FileType::File);
    assert_eq!(super::get_block(&device.memory, first).0, [9; BLOCK]);
    finish(fs, &device);
    assert_eq!(super::get_block(&device.memory, first).0, [0; BLOCK]);
}

#[test]
fn every_planned_geometry_is_valid_and_has_the_inodes_asked_for() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..5000 {
        let bytes = MIB + (rng.u64(..16383 << 30) >> rng.u32(..30));
        let wish = if rng.bool() { Some(rng.u64(1..(bytes / 1024).min(1 << 31))) } else { None };
        let sb = Superblock::plan(bytes, wish, Checksums::On).unwrap();
        assert!(u64::from(sb.inodes()) >= wish.unwrap_or(bytes / 16384), "{bytes} {wish:?}");
        let last_group = sb.groups() - 1;
        let (group, _) = sb.locate_block(sb.data(last_group).end - 1).unwrap();
        assert_eq!(group, last_group);
    }
    let impossible = [
        (MIB - 1, None, "is too small"),
        (1 << 44, None, "is too large"),
        (MIB, Some(100_000), "100000 inodes do not fit"),
    ];
    for (bytes, wish, reason) in impossible {
        let message = Superblock::plan(bytes, wish, Checksums::On).unwrap_err();
        assert!(message.contains(reason), "{message}");
    }
}

#[test]
fn a_read_sees_all_of_a_write_or_none_though_the_write_takes_many_steps() {
    const SIZE: usize = 64 * BLOCK;
    let (fs, _) = mount(&image(8 * MIB, |_| ()), tiny());
    let file = make_file(&fs, ROOT, "f", &[0; SIZE]);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for byte in 1..=u8::MAX {
                fs.write_all(file, 0, &[byte; SIZE]).unwrap();
            }
        });
        while !writer.is_finished() {
            let bytes = content(&fs, file).unwrap();
            assert_eq!(bytes[0], bytes[SIZE - 1]);
        }
    });
}
