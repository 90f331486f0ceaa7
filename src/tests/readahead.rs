//! Read-ahead, judged by how many requests the device gets and how many blocks are read.

use std::time::Duration;

use super::{MIB, content, image, make, make_file, mount, options, pattern};
use crate::cache::Stats;
use crate::device::Memory;
use crate::device::faulty::Op;
use crate::fs::{Fs, Options};
use crate::layout::{BLOCK, BLOCK64, FileType, Ino};

const ROOT: Ino = Ino::ROOT;
const FILE: Ino = Ino(2);

/// Options for a far disk: one with a latency of just over 1 ms.
fn far(buffers: usize) -> Options {
    Options { latency: Some(Duration::from_micros(1100)), ..options(buffers) }
}

/// The counters after reading from a 16 MiB file that is not cached. Each read is given as its
/// first block and its number of blocks.
fn after_reading(options: Options, reads: impl IntoIterator<Item = (u64, usize)>) -> Stats {
    let base = image(64 * MIB, |fs| {
        make_file(fs, ROOT, "f", &pattern(1, 4096 * BLOCK));
    });
    let (fs, _) = mount(&base, options);
    for (block, count) in reads {
        fs.read(FILE, block * BLOCK64, &mut vec![0; count * BLOCK]).unwrap();
    }
    fs.cache().stats()
}

#[test]
fn sequential_reads_are_read_ahead_even_when_interleaved_or_slightly_out_of_order() {
    let plain: Vec<_> = (0..4096).map(|block| (block, 1)).collect();
    let two_readers = (0..2048).flat_map(|block| [(block, 1), (2048 + block, 1)]).collect();
    // After the first four, each two reads come in the wrong order.
    let mut overtaking = Vec::new();
    for n in 0..128 {
        let place = if n < 4 { n } else { n ^ 1 };
        overtaking.push((place * 32, 32));
    }
    for reads in [plain, two_readers, overtaking] {
        let stats = after_reading(options(8192), reads);
        assert!(stats.readahead_used >= 4000, "{stats:?}");
        assert!(stats.device_reads <= 64, "{stats:?}");
    }
}

#[test]
fn random_reads_and_readahead_0_get_none() {
    let mut rng = fastrand::Rng::with_seed(3);
    let stats = after_reading(far(8192), (0..2000).map(|_| (rng.u64(..4096), 1)));
    assert!(stats.readahead_blocks * 100 < stats.blocks_read, "{stats:?}");
    let off = Options { read_ahead: 0, ..far(8192) };
    assert_eq!(after_reading(off, (0..4096).map(|block| (block, 1))).readahead_blocks, 0);
}

#[test]
fn small_files_read_in_their_order_share_requests() {
    let base = image(64 * MIB, |fs| {
        for n in 0..1000 {
            make_file(fs, ROOT, &n.to_string(), &pattern(n, 6000));
        }
    });
    let (fs, device) = mount(&base, options(8192));
    for ino in 2..1002 {
        content(&fs, Ino(ino)).unwrap();
    }
    assert!(device.count(Op::Read) < 100, "{:?}", fs.cache().stats());
}

#[test]
fn inodes_read_in_their_order_share_requests_even_on_a_near_disk() {
    let base = image(256 * MIB, |fs| {
        for n in 0..3000 {
            make_file(fs, ROOT, &n.to_string(), b"");
        }
    });
    let (fs, _) = mount(&base, options(8192));
    for ino in 2..3002 {
        fs.stat(Ino(ino)).unwrap();
    }
    // They fill 200 blocks.
    assert!(fs.cache().stats().misses < 20, "{:?}", fs.cache().stats());
}

/// The counters after reading `count` of 4,000 files of two blocks, in random order.
fn after_shuffle(options: Options, count: usize) -> Stats {
    let base = image(128 * MIB, |fs| {
        for n in 0..4000 {
            make_file(fs, ROOT, &n.to_string(), &[1; 6000]);
        }
    });
    let (fs, _) = mount(&base, options);
    let mut files = Vec::from_iter(2..4002);
    fastrand::Rng::with_seed(1).shuffle(&mut files);
    for &ino in &files[..count] {
        content(&fs, Ino(ino)).unwrap();
    }
    fs.cache().settle();
    fs.cache().check().unwrap();
    fs.cache().stats()
}

#[test]
fn on_a_far_disk_small_files_in_any_order_share_requests_and_on_a_near_one_they_need_not() {
    let on_far_disk = after_shuffle(far(16384), 4000);
    assert!(on_far_disk.device_reads < 400, "{on_far_disk:?}");
    let on_near_disk = after_shuffle(options(16384), 4000);
    assert!(on_near_disk.device_reads > 2000, "{on_near_disk:?}");
    let off = Options { read_ahead: 0, ..far(16384) };
    assert_eq!(after_shuffle(off, 100).readahead_blocks, 0);
}

#[test]
fn guesses_that_are_not_used_die_down() {
    let base = image(1024 * MIB, |fs| {
        for n in 0..600 {
            let file = make_file(fs, ROOT, &n.to_string(), b"");
            fs.fallocate(file, 0, MIB + BLOCK64, super::ALLOCATE).unwrap();
        }
    });
    let (fs, _) = mount(&base, far(16384));
    // Reads one byte of each file, and returns how many blocks were read ahead meanwhile.
    let read = |files: std::ops::Range<u32>| {
        let before = fs.cache().stats().readahead_blocks;
        for n in files {
            fs.read(Ino(2 + n * 7 % 600), 0, &mut [0]).unwrap();
        }
        fs.cache().stats().readahead_blocks - before
    };
    let early = read(0..100);
    read(100..500);
    let late = read(500..600);
    assert!(early > 10_000, "{early}");
    assert!(late < 500, "{late}");
}

/// A hundred directories of ten directories, each with a file of 64 KiB.
fn tree() -> Memory {
    image(256 * MIB, |fs| {
        for n in 0..100 {
            let top = make(fs, ROOT, &n.to_string(), FileType::Directory);
            for n in 0..10 {
                let dir = make(fs, top, &n.to_string(), FileType::Directory);
                make_file(fs, dir, "f", &[1; 16 * BLOCK]);
            }
        }
    })
}

/// Lists the tree with attributes, as du does.
fn walk(fs: &Fs, dir: Ino) {
    let mut inodes = Vec::new();
    for entry in fs.list(dir).unwrap() {
        inodes.push(fs.follow(dir, entry.target).unwrap());
    }
    for ip in &inodes {
        fs.read_directory_ahead(ip);
    }
    for ip in &inodes {
        if ip.is_dir() {
            walk(fs, ip.ino);
        }
    }
}

#[test]
fn a_walk_of_the_tree_finds_its_blocks_on_their_way_and_reads_little_else() {
    for (options, most_blocks) in [(options(16384), 1300), (far(16384), 3000)] {
        let (fs, _) = mount(&tree(), options);
        walk(&fs, ROOT);
        let stats = fs.cache().stats();
        assert!(stats.misses < 110, "{stats:?}");
        assert!(stats.blocks_read < most_blocks, "{stats:?}");
    }
}
