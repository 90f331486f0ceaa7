//! What makes sixfs fast. These tests count requests or stall the device, and never measure time.

use std::sync::Arc;

use super::{MIB, content, faults, finish, image, make, make_file, mount, options, pattern, tiny};
use crate::device::Memory;
use crate::device::faulty::{Faulty, Op, Record, wait_until};
use crate::disk::Disk;
use crate::fs::{self, Fs, Options, Recipient};
use crate::layout::{BLOCK, BLOCK64, Checksums, FileType, Ino, Superblock};

const ROOT: Ino = Ino::ROOT;
const FILE: Ino = Ino(2);

#[test]
fn a_long_scan_leaves_the_rest_of_the_cache_alone() {
    let base = image(64 * MIB, |fs| {
        make_file(fs, ROOT, "long", &pattern(1, 4096 * BLOCK));
        make_file(fs, ROOT, "hot", &pattern(2, 100 * BLOCK));
    });
    let (fs, device) = mount(&base, options(512));
    content(&fs, Ino(3)).unwrap();
    for n in 0..512 {
        fs.read(FILE, n * 8 * BLOCK64, &mut [0; 8 * BLOCK]).unwrap();
    }
    let reads = device.count(Op::Read);
    content(&fs, Ino(3)).unwrap();
    assert_eq!(device.count(Op::Read), reads);
}

#[test]
fn random_reads_of_a_long_file_stay_cached_only_if_they_may_be_needed_again() {
    let base = image(64 * MIB, |fs| {
        make_file(fs, ROOT, "long", &pattern(1, 4096 * BLOCK));
        make_file(fs, ROOT, "short", &pattern(2, 400 * BLOCK));
    });
    let cases = [
        (FILE, Recipient::KeepsCopy, false, 40),
        (FILE, Recipient::KeepsCopy, true, 0),
        (FILE, Recipient::MayAskAgain, false, 0),
        (Ino(3), Recipient::KeepsCopy, false, 0),
    ];
    for (file, recipient, is_written, expected) in cases {
        let (fs, device) = mount(&base, Options { read_ahead: 0, ..options(512) });
        if is_written {
            fs.write_all(file, BLOCK64, b"x").unwrap();
        }
        let count_reads = || {
            let before = device.count(Op::Read);
            for n in (0..40).rev() {
                fs.read_with(file, n * 10 * BLOCK64, BLOCK, recipient, |_| ()).unwrap();
            }
            device.count(Op::Read) - before
        };
        count_reads();
        assert_eq!(count_reads(), expected);
    }
}

#[test]
fn a_read_within_one_run_of_blocks_is_lent_from_the_buffers() {
    let bytes = pattern(1, 8 * BLOCK);
    let base = image(64 * MIB, |fs| {
        make_file(fs, ROOT, "f", &bytes);
    });
    let (fs, _) = mount(&base, tiny());
    let first = fs.stat(FILE).unwrap().addr[0];
    let count_free = || {
        let free = fs.cache().free_list().into_iter().filter_map(|buf| buf.block);
        free.filter(|block| (first..first + 3).contains(&block.get())).count()
    };
    let free_meanwhile = fs.read_with(FILE, 100, 2 * BLOCK, Recipient::KeepsCopy, |lent| {
        assert_eq!(lent, &bytes[100..][..2 * BLOCK]);
        count_free()
    });
    assert_eq!((free_meanwhile.unwrap(), count_free()), (0, 3));
}

#[test]
fn replacing_a_file_waits_only_for_its_note() {
    let (fs, device) = mount(&image(64 * MIB, |_| ()), options(1024));
    make_file(&fs, ROOT, "log", &pattern(1, 100 * BLOCK));
    make_file(&fs, ROOT, "old", b"old");
    make_file(&fs, ROOT, "new", b"new");
    let before = device.record_count();
    fs.rename((ROOT, b"new"), (ROOT, b"old"), fs::Rename::Replace, None).unwrap();
    assert!(matches!(device.records()[before..], [Record::Write { .. }]));
}

#[test]
fn reusing_inodes_reads_the_i_list_in_long_requests() {
    let names = || (0..1500).map(|n| n.to_string());
    let emptied = image(256 * MIB, |fs| {
        names().for_each(|name| _ = make(fs, ROOT, &name, FileType::File));
        names().for_each(|name| fs.unlink(ROOT, name.as_bytes()).unwrap());
    });
    let (fs, _) = mount(&emptied, options(2048));
    names().for_each(|name| _ = make(&fs, ROOT, &name, FileType::File));
    let stats = fs.cache().stats();
    assert!(stats.blocks_read >= 100 && stats.device_reads < 30, "{stats:?}");
}

#[test]
fn the_i_lists_of_many_groups_spread_over_the_hash_queues() {
    let sb = Superblock::plan(20 << 30, None, Checksums::On).unwrap();
    for mib in [16, 64, 100, 256] {
        let disk = Disk::new(Memory::new(sb.bytes()), &fs::cache_of(mib * MIB)).unwrap();
        let config = disk.cache().config();
        let blocks =
            (0..).flat_map(|group| (0..sb.ilist_blocks()).map(move |n| sb.ilist_block(group, n)));
        for block in blocks.take(config.buffers) {
            disk.read_raw(block).unwrap().brelse();
        }
        let mut lengths = vec![0; config.queues];
        disk.cache().survey(|queue, _| lengths[queue] += 1);
        assert!(lengths.iter().all(|&length| length <= 4), "{mib}: {:?}", lengths.iter().max());
    }
}

#[test]
fn a_commit_fetches_its_evicted_blocks_in_long_requests() {
    let (fs, device) = mount(&image(1024 * MIB, |_| ()), options(256));
    for n in 0..1000 {
        let dir = make(&fs, ROOT, &n.to_string(), FileType::Directory);
        make(&fs, dir, "f", FileType::File);
    }
    let before = fs.cache().stats();
    fs.sync().unwrap();
    let after = fs.cache().stats();
    assert!(after.blocks_read - before.blocks_read > 800, "{after:?}");
    assert!(after.device_reads - before.device_reads < 100, "{before:?} {after:?}");
    finish(fs, &device);
}

#[test]
fn an_fsync_takes_one_flush_unless_it_exposes_much_new_data() {
    let (fs, device) = mount(&image(64 * MIB, |_| ()), Options { clock: None, ..options(1024) });
    let file = make_file(&fs, ROOT, "f", b"");
    let flushes = |offset, blocks| {
        let before = device.count(Op::Flush);
        fs.write(file, offset, &pattern(offset, blocks * BLOCK)).unwrap();
        fs.sync().unwrap();
        device.count(Op::Flush) - before
    };
    assert_eq!(flushes(0, 100), 2, "much new data");
    assert_eq!(flushes(0, 100), 1, "an overwrite");
    assert_eq!(flushes(MIB, 3), 1, "a little new data");
    assert_eq!(flushes(0, 0), 0, "no change");
}

#[test]
fn a_write_is_durable_after_fsync_even_if_its_inode_did_not_change() {
    let base = image(64 * MIB, |fs| {
        make_file(fs, ROOT, "f", &pattern(1, 100 * BLOCK));
    });
    let (fs, device) = mount(&base, options(1024));
    fs.write(FILE, 0, &pattern(2, 100 * BLOCK)).unwrap();
    fs.sync().unwrap();
    // Only the log's header is written after the flush.
    let records = device.records();
    assert!(matches!(records[..], [.., Record::Flush, Record::Write { offset: 8192, .. }]));
}

#[test]
fn cached_reads_and_writes_go_on_during_a_commit_and_waiting_fsyncs_share_the_next() {
    let base = image(64 * MIB, |fs| {
        make_file(fs, ROOT, "f", b"cached");
    });
    let (fs, device) = mount(&base, Options::default());
    content(&fs, FILE).unwrap();
    make(&fs, ROOT, "first", FileType::File);
    let fs = &fs;
    let before = fs.commits();
    std::thread::scope(|threads| {
        device.stall(|op, _| op != Op::Read);
        threads.spawn(|| fs.sync().unwrap());
        wait_until(|| device.stalled() > 0);
        assert_eq!(content(fs, FILE).unwrap(), b"cached");
        device.resume();
    });
    make(fs, ROOT, "second", FileType::File);
    std::thread::scope(|threads| {
        device.stall(|op, _| op == Op::Flush);
        threads.spawn(|| fs.sync().unwrap());
        wait_until(|| device.stalled() == 1);
        for n in 0..8 {
            make_file(fs, ROOT, &n.to_string(), b"x");
        }
        for _ in 0..8 {
            threads.spawn(|| fs.sync().unwrap());
        }
        device.resume();
    });
    assert_eq!(fs.commits() - before, 3);
}

#[test]
fn mkfs_mount_and_fsck_touch_as_little_of_a_huge_image_as_of_a_small_one() {
    #[derive(Debug, PartialEq)]
    struct Reads {
        after_mount: usize,
        after_fsck: usize,
    }
    let count_reads = |bytes| {
        let device = Faulty::new(Memory::new(bytes));
        let sb = Superblock::plan(bytes, None, Checksums::On).unwrap();
        fs::format(device.clone(), sb, tiny()).unwrap().close().unwrap();
        assert!(device.count(Op::Write) < 20);
        let (fs, device) = mount(&device.memory, tiny());
        let after_mount = device.count(Op::Read);
        drop(fs);
        crate::fsck::repair(Arc::clone(&device), tiny(), crate::fsck::Damage::Refuse, &|_, _| ())
            .unwrap();
        Reads { after_mount, after_fsck: device.count(Op::Read) }
    };
    let small = count_reads(1 << 30);
    let huge = count_reads(16383 << 30);
    assert_eq!(small, huge);
    assert!(small.after_fsck < 20, "{small:?}");
}

#[test]
fn a_lookup_reads_one_block_of_a_large_directory() {
    let (fs, device) = mount(&image(512 * MIB, |_| ()), options(4096));
    for n in 0..20_000 {
        make(&fs, ROOT, &format!("file-{n}"), FileType::File);
    }
    let requests = || fs.cache().stats().hits + fs.cache().stats().misses;
    let before = requests();
    for n in 0..1000 {
        let name = format!("file-{}", n * 20);
        assert!(fs.find(ROOT, name.as_bytes()).unwrap().is_some(), "{name}");
    }
    // Each lookup needs three blocks: the entry's, the indirect block above that, and the inode's.
    assert!(requests() - before <= 3000);
    finish(fs, &device);
}

/// How many device requests it takes to read a file cold, a MiB at a time.
fn requests_to_read(fs: &Fs, device: &Faulty, file: Ino) -> usize {
    fs.sync().unwrap();
    let (fs, device) = mount(&device.memory, Options { read_ahead: 0, ..options(2048) });
    let before = device.count(Op::Read);
    content(&fs, file).unwrap();
    device.count(Op::Read) - before
}

#[test]
fn files_written_side_by_side_do_not_interleave() {
    let (fs, device) = mount(&image(256 * MIB, |_| ()), options(2048));
    let files = ["a", "b", "c"].map(|name| make(&fs, ROOT, name, FileType::File));
    for block in 0..2048 {
        for file in files {
            fs.write(file, block * BLOCK64, &[1; BLOCK]).unwrap();
        }
    }
    assert!(requests_to_read(&fs, &device, files[1]) < 32);
}

#[test]
fn a_disk_that_is_nine_tenths_full_after_churn_still_allocates_long_runs() {
    let options = Options { survives_kill: false, ..options(2048) };
    let (fs, device) = mount(&image(64 * MIB, |_| ()), options);
    let mut rng = fastrand::Rng::with_seed(4);
    let mut names = Vec::new();
    let total = fs.superblock().free_blocks;
    for n in 0..3000 {
        let blocks = 1 << rng.u32(..8);
        names.push(n.to_string());
        make_file(&fs, ROOT, &n.to_string(), &vec![1; rng.usize(blocks..2 * blocks) * BLOCK]);
        while fs.superblock().free_blocks < total / 10 {
            let name = names.swap_remove(rng.usize(..names.len()));
            fs.unlink(ROOT, name.as_bytes()).unwrap();
        }
    }
    fs.sync().unwrap();
    let file = make_file(&fs, ROOT, "new", &vec![1; 512 * BLOCK]);
    let requests = requests_to_read(&fs, &device, file);
    assert!(requests <= 32, "{requests} requests for 512 blocks");
    assert_eq!(faults(&device.memory), [""; 0]);
}
