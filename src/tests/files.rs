//! Files and directories at their limits.

use std::collections::BTreeSet;

use nix::errno::Errno;

use super::{
    MIB, content, finish, image, make, make_file, mount, options, pattern, read_only, tiny,
};
use crate::error::Result;
use crate::fs::{Change, Fallocate, Fs, New, Options, Rename, SetXattr};
use crate::layout::{
    BLOCK, BLOCK64, DIRECT, FileType, Ino, MAX_FILE_SIZE, Superblock, address_reach,
};

const ROOT: Ino = Ino::ROOT;

fn errno<T>(result: Result<T>) -> Option<Errno> {
    result.err().map(|error| error.errno())
}

fn free(fs: &Fs) -> (u32, u32) {
    (fs.superblock().free_blocks, fs.superblock().free_inodes)
}

fn truncate(fs: &Fs, ino: Ino, size: u64) -> Result<u32> {
    fs.setattr(ino, &Change { size: Some(size), ..Change::default() }).map(|ip| ip.blocks)
}

#[test]
fn writes_cross_each_level_of_indirection_up_to_the_largest_size() {
    let (fs, device) = mount(&image(8 * MIB, |_| ()), tiny());
    let (file, bytes) = (make_file(&fs, ROOT, "f", b""), pattern(1, 2 * BLOCK));
    let borders =
        [0, 1, 2].map(|level| u64::from(address_reach(DIRECT + level).1) * BLOCK64 - BLOCK64);
    for offset in borders.into_iter().chain([MAX_FILE_SIZE - 2 * BLOCK64]) {
        assert_eq!(fs.write(file, offset, &bytes).unwrap(), bytes.len());
        let mut back = vec![1; 3 * BLOCK];
        fs.read(file, offset - BLOCK64, &mut back).unwrap();
        assert_eq!(back, [&[0; BLOCK], &bytes[..]].concat());
        assert_eq!(fs.seek(file, offset - BLOCK64, true).unwrap(), offset);
        assert_eq!(fs.seek(file, offset, false).unwrap(), offset + 2 * BLOCK64);
    }
    assert_eq!(fs.stat(file).unwrap().blocks, 8 + 1 + 3 + 5);
    assert_eq!(fs.write(file, MAX_FILE_SIZE - 1, b"ab").unwrap(), 1);
    assert_eq!(errno(fs.write(file, MAX_FILE_SIZE, b"a")), Some(Errno::EFBIG));
    assert_eq!(errno(truncate(&fs, file, MAX_FILE_SIZE + 1)), Some(Errno::EFBIG));
    assert_eq!([borders[1], 0].map(|size| truncate(&fs, file, size).unwrap()), [3, 0]);
    finish(fs, &device);
}

#[test]
fn a_full_disk_refuses_at_write_and_gives_everything_back() {
    let (fs, device) = mount(&image(4 * MIB, |_| ()), tiny());
    let empty = free(&fs);
    for _ in 0..3 {
        let (file, mut size) = (make_file(&fs, ROOT, "big", b""), 0);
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
        let out_of_blocks = loop {
            match fs.write(file, size, &[7; 100_000]) {
                Ok(count) => size += count as u64,
                Err(error) => break error,
            }
        };
        assert_eq!(out_of_blocks.errno(), Errno::ENOSPC);
        assert_eq!((free(&fs), errno(fs.write(file, size, b"x"))), ((0, 0), Some(Errno::ENOSPC)));
        names.iter().for_each(|name| fs.unlink(ROOT, name.as_bytes()).unwrap());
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
    // From the middle of the orphan list, then its end, then its start.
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
    let (file, dir) =
        (make_file(&fs, ROOT, &"n".repeat(255), b""), make(&fs, ROOT, "d", FileType::Directory));
    let symlink = |len| {
        fs.create(
            dir,
            Some(b"s"),
            &New { mode: libc::S_IFLNK, target: &vec![b't'; len], ..New::default() },
        )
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
    let how = Fallocate { punch: true, allocate: true, extend: true };
    assert_eq!(
        (errno(fs.fallocate(file, 0, 2 * MIB, how)), fs.stat(file).unwrap().blocks),
        (Some(Errno::ENOSPC), 1)
    );
    finish(fs, &device);
}

#[test]
fn exchange_swaps_a_directory_and_a_file_between_parents() {
    let (fs, device) = mount(&image(MIB, |_| ()), tiny());
    let [left, right] = ["left", "right"].map(|name| make(&fs, ROOT, name, FileType::Directory));
    let (dir, file) = (make(&fs, left, "x", FileType::Directory), make_file(&fs, right, "y", b""));
    assert_eq!(
        errno(fs.rename((left, b"x"), (right, b"y"), Rename::NoReplace, None)),
        Some(Errno::EEXIST)
    );
    fs.rename((left, b"x"), (right, b"y"), Rename::Exchange, None).unwrap();
    let found = ["left/x", "right/y", "right/y/.."]
        .map(|path| fs.namei(path.as_bytes(), false).unwrap().ino);
    assert_eq!(
        (found, [left, right].map(|ino| fs.stat(ino).unwrap().links)),
        ([file, dir, right], [2, 3])
    );
    finish(fs, &device);
}

#[test]
fn readdir_returns_each_surviving_entry_once_while_others_come_and_go() {
    let (fs, device) = mount(&image(64 * MIB, |_| ()), tiny());
    let (mut rng, mut churn) = (fastrand::Rng::with_seed(1), Vec::new());
    let mut name = |prefix: &str, n: usize| format!("{prefix}{n}{}", "-".repeat(rng.usize(..60)));
    let mut survivors = BTreeSet::from([b".".to_vec(), b"..".to_vec()]);
    for n in 0..1500 {
        let name = name(["keep", "churn"][n % 2], n);
        make(&fs, ROOT, &name, FileType::File);
        if n % 2 == 0 { _ = survivors.insert(name.into()) } else { churn.push(name) }
    }
    let (mut position, mut n) = (0, 1500);
    while let Some(entry) = fs.readdir(ROOT, position).unwrap().first() {
        assert!(entry.name.starts_with(b"churn") || survivors.remove(&entry.name));
        fs.unlink(ROOT, churn.swap_remove(n * 7919 % churn.len()).as_bytes()).unwrap();
        churn.push(name("churn", n));
        make(&fs, ROOT, &churn[churn.len() - 1], FileType::File);
        (position, n) = (entry.next, n + 1);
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
        let (name, bytes) = (format!("t{thread}"), pattern(thread, 50 * BLOCK + 7));
        for round in 0..40 {
            let file =
                make_file(&fs, dirs[round % 2], "new".repeat(thread as usize + 1).as_str(), &bytes);
            let new = "new".repeat(thread as usize + 1);
            fs.rename(
                (dirs[round % 2], new.as_bytes()),
                (dirs[0], name.as_bytes()),
                Rename::Replace,
                None,
            )
            .unwrap();
            assert_eq!(content(&fs, file).unwrap(), bytes);
            if round % 8 == 0 {
                fs.sync().unwrap();
                fs.cache().check().unwrap();
            }
        }
    };
    std::thread::scope(|threads| {
        (0..8).for_each(|thread| drop(threads.spawn(move || work(thread))))
    });
    assert_eq!(fs.list(dirs[0]).unwrap().len(), 8);
    finish(fs, &device);
}

#[test]
fn discard_returns_blocks_only_after_their_freeing_is_durable() {
    let base = image(4 * MIB, |fs| _ = make_file(fs, ROOT, "f", &[9; 20 * BLOCK]));
    let first = read_only(&base).unwrap().namei(b"f", false).unwrap().addr[0];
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
        let wish = rng.bool().then(|| rng.u64(1..(bytes / 1024).min(1 << 31)));
        let sb = Superblock::plan(bytes, wish).unwrap();
        assert!(u64::from(sb.inodes()) >= wish.unwrap_or(bytes / 16384), "{bytes} {wish:?}");
        assert_eq!(sb.locate_block(sb.data(sb.groups() - 1).end - 1).unwrap().0, sb.groups() - 1);
    }
    let impossible = [
        (MIB - 1, None, "is too small"),
        (1 << 44, None, "is too large"),
        (MIB, Some(100_000), "100000 inodes do not fit"),
    ];
    for (bytes, wish, reason) in impossible {
        let message = Superblock::plan(bytes, wish).unwrap_err();
        assert!(message.contains(reason), "{message}");
    }
}
