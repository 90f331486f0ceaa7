//! Power cuts during every short sequence of operations, and during long random sequences.

use std::collections::BTreeSet;

use nix::errno::Errno;

use super::model::Model;
use super::op::Op;
use super::perform::perform;
use super::power_cut::{check_clean, cuts};
use super::sequence::{Sabotage, growing, in_parallel, run, run_random, start, start_with};
use super::{
    BOTH, MIB, image, is_damaged, is_unusable, make, make_file, mount, options, pattern, read_only,
    tiny,
};
use crate::device::faulty::{Faulty, Record};
use crate::device::{BlockDevice, Memory};
use crate::error::Error;
use crate::fs::{Fs, LastLink, Options};
use crate::fsck;
use crate::layout::{BLOCK, BLOCK64, Checksums, FileType, Ino, Superblock};

/// The operations that the short sequences are made of.
const VOCABULARY: [Op; 14] = [
    Op::Create("c"),
    Op::Append("a", 100),
    Op::Append("b", 20 * BLOCK),
    Op::Overwrite("a", 1000..9000),
    Op::Truncate("b", 5000),
    Op::Punch("a", 2000..13_000),
    Op::Link("a", "d/a"),
    Op::Unlink("a"),
    Op::Rename("b", "a"),
    Op::Mkdir("d/e"),
    Op::Rmdir("e"),
    Op::Symlink("d/c", 300),
    Op::SetXattr("a", 50),
    Op::Fsync,
];

/// Runs one in `stride` of the sequences of up to three operations.
fn short_sequences(checksums: Checksums, stride: usize) {
    let base = start_with(checksums, MIB, None);
    // Each sequence of none, one or two operations is extended by each operation in turn.
    let mut sequences = vec![Vec::new()];
    for shorter in 0..1 + VOCABULARY.len() + VOCABULARY.len().pow(2) {
        for op in VOCABULARY {
            let mut longer = sequences[shorter].clone();
            longer.push(op);
            sequences.push(longer);
        }
    }
    let states = in_parallel(|n, _| {
        let ops = sequences.get(n as usize * stride)?;
        Some(run(&base, ops, n, Sabotage::None).unwrap())
    });
    println!("{} sequences, {states} crash states", (sequences.len() - 1) / stride);
    assert!(states >= 10_000);
}

#[test]
fn every_sequence_of_up_to_three_operations_survives_any_cut() {
    short_sequences(Checksums::On, 1);
}

#[test]
fn a_fifth_of_those_sequences_survive_any_cut_without_checksums() {
    short_sequences(Checksums::Off, 5);
}

fn random_sequences(seeds_from: u64, at_least: u64) {
    let states = in_parallel(|n, total| {
        if total >= at_least {
            return None;
        }
        Some(run_random(BOTH[n as usize % 2], seeds_from + n, Sabotage::None).unwrap())
    });
    println!("{states} crash states");
}

#[test]
fn long_random_sequences_survive_any_cut() {
    random_sequences(0, 10_000);
}

#[test]
#[ignore = "takes minutes: scripts/soak.sh runs it"]
fn soak() {
    short_sequences(Checksums::Off, 1);
    random_sequences(1 << 32, 1_000_000);
}

/// How the harness reports wrong bytes in a file.
fn complaint(checksums: Checksums) -> &'static str {
    match checksums {
        Checksums::On => "fails its checksum",
        Checksums::Off => "the content is none that",
    }
}

#[test]
fn the_harness_notices_a_missing_flush_before_commit() {
    for checksums in BOTH {
        let ops = [Op::Append("b", 20 * BLOCK), Op::Fsync];
        run(&start_with(checksums, MIB, None), &ops, 0, Sabotage::None).unwrap();
        let sabotaged = |seed| run_random(checksums, seed, Sabotage::NoFlushBeforeCommit).err();
        let fault = (0..20).find_map(sabotaged).unwrap();
        assert!(fault.contains(complaint(checksums)), "{fault}");
    }
}

#[test]
fn the_harness_notices_freed_blocks_reused_early() {
    for checksums in BOTH {
        let base = start_with(checksums, MIB, Some(0));
        let ops = [Op::Unlink("b"), Op::Append("a", 25 * BLOCK)];
        run(&base, &ops, 0, Sabotage::None).unwrap();
        let fault = run(&base, &ops, 0, Sabotage::EarlyReuse).unwrap_err();
        assert!(fault.contains(complaint(checksums)), "{fault}");
    }
}

#[test]
fn no_cut_makes_a_block_fail_its_checksum_unless_it_is_overwritten_in_place() {
    let base = start(8 * MIB, None);
    // This is too much for the log to take as small data, and more than the smaller caches hold.
    let much = || Op::Append("b", 70 * BLOCK);
    let sync = || Op::Fsync;
    let cases = [
        vec![Op::Overwrite("b", 0..30 * BLOCK)],
        vec![Op::Append("a", 100), much()],
        vec![Op::Truncate("a", 5000), Op::Append("a", 100), much()],
        vec![Op::Punch("a", 100..9000), Op::Overwrite("a", 50..9500), much()],
        vec![
            Op::Allocate("a", 0..40 * BLOCK),
            sync(),
            Op::Truncate("a", 30 * BLOCK),
            sync(),
            Op::Overwrite("a", 4 * BLOCK + 9..39 * BLOCK),
            sync(),
            Op::Overwrite("a", 5 * BLOCK..35 * BLOCK),
        ],
    ];
    for ops in cases {
        for seed in 0..4 {
            run(&base, &ops, seed, Sabotage::None).unwrap();
        }
        let fault =
            (0..20).find_map(|seed| run(&base, &ops, seed, Sabotage::OverwriteInPlace).err());
        assert!(fault.is_some_and(|fault| fault.contains("fails its checksum")), "{ops:?}");
    }
}

#[test]
fn a_read_only_mount_of_a_crashed_image_shows_its_commits_and_writes_nothing() {
    let (fs, device) = mount(&start(MIB, None), tiny());
    let file = make_file(&fs, Ino::ROOT, "synced", b"here");
    fs.sync().unwrap();
    let crashed = Faulty::new(super::copy(&device.memory));
    let viewer = Fs::open(crashed.clone(), Options { read_only: true, ..tiny() }).unwrap();
    viewer.recover().unwrap();
    assert!(!viewer.is_clean());
    assert_eq!(super::content(&viewer, file).unwrap(), b"here");
    viewer.close().unwrap();
    drop(viewer);
    assert_eq!(crashed.record_count(), 0);
}

/// The file has an indirect block for each data block, so freeing it overflows the log many times.
#[test]
fn a_truncation_or_deletion_that_spans_transactions_is_finished_after_a_cut() {
    let base = image(2 * MIB, |fs| {
        let file = make(fs, Ino::ROOT, "sparse", FileType::File);
        for n in 0..150 {
            fs.write(file, n * 8 * MIB, b"x").unwrap();
        }
    });
    let free_before = read_only(&base).unwrap().superblock().free_blocks;
    for mut op in [Op::Truncate("sparse", 0), Op::Unlink("sparse")] {
        let (fs, device) = mount(&base, tiny());
        perform(&fs, &mut op, 0).unwrap();
        assert!(fs.commits() > 2);
        let check = |state: Memory, _| {
            let (fs, device) = mount(&state, tiny());
            let whole = match fs.namei(b"sparse", LastLink::Keep) {
                Ok(ip) => ip.size > 0,
                Err(Error::Refused(Errno::ENOENT)) if op == Op::Unlink("sparse") => false,
                Err(error) => panic!("{op:?}: {error:?}"),
            };
            let free = fs.superblock().free_blocks;
            if whole {
                assert_eq!(free, free_before);
            } else {
                assert!(free >= free_before + 300, "{free} {free_before}");
            }
            super::finish(fs, &device);
            Ok::<_, ()>(())
        };
        cuts(&base, &device.records(), &mut fastrand::Rng::with_seed(0), 2, check).unwrap();
    }
}

#[test]
fn a_transaction_of_several_records_is_whole_or_absent() {
    let base = image(256 * MIB, |_| ());
    let (fs, device) = mount(&base, Options { survives_kill: false, ..options(256) });
    for n in 0..600 {
        let dir = make(&fs, Ino::ROOT, &n.to_string(), FileType::Directory);
        make(&fs, dir, "f", FileType::File);
    }
    fs.sync().unwrap();
    let mut entry_counts = BTreeSet::new();
    let check = |state: Memory, _| {
        entry_counts.insert(read_only(&state).unwrap().list(Ino::ROOT).unwrap().len());
        check_clean(&state)
    };
    cuts(&base, &device.records(), &mut fastrand::Rng::with_seed(0), 4, check).unwrap();
    assert_eq!(fs.commits(), 1);
    assert_eq!(entry_counts, [0, 600].into());
}

#[test]
fn growing_is_whole_or_absent_after_any_cut() {
    let small = start(MIB + 5 * BLOCK64, Some(3));
    let before = read_only(&small).unwrap();
    let (fs, device) = mount(&small, tiny());
    let after = fs.resize(Some(40 * MIB), Some(80 * MIB)).unwrap();
    fs.close().unwrap();
    let mut outcomes = BTreeSet::new();
    assert!(after.free_inodes > 30 * before.superblock().inodes());
    assert!(after.free_blocks > 9000);
    let check = |state: Memory, _| {
        let fs = read_only(&state).unwrap();
        assert!([before.superblock(), after].contains(&fs.superblock()));
        assert!(Model::of(&fs).unwrap().equals(&Model::of(&before).unwrap()));
        outcomes.insert((fs.superblock().bytes() / MIB, state.size() / MIB));
        check_clean(&state)
    };
    cuts(&small, &device.records(), &mut fastrand::Rng::with_seed(0), 30, check).unwrap();
    // The filesystem's size, and the file's length.
    assert_eq!(outcomes, [(1, 1), (1, 40), (40, 40)].into());
}

#[test]
fn an_image_that_grows_by_itself_survives_any_cut_unless_its_length_is_not_flushed() {
    let base = growing(&start(MIB, Some(2)));
    let mut ops = Vec::new();
    for _ in 0..8 {
        ops.extend([Op::Append("b", 20 * BLOCK), Op::Publish("c", 9000), Op::Rename("c", "a")]);
    }
    for seed in 0..4 {
        assert!(run(&base, &ops, seed, Sabotage::None).unwrap() > 100);
    }
    let mut faults =
        (0..20).filter_map(|seed| run(&base, &ops, seed, Sabotage::NoFlushBeforeCommit).err());
    assert!(faults.any(|fault| fault.contains("the image is truncated")));
}

#[test]
fn a_directory_grows_and_shrinks_across_its_first_indirect_block() {
    let name = |n: u32| &*format!("d/{n:0255}").leak();
    let base = image(2 * MIB, |fs| {
        make_file(fs, Ino::ROOT, "a", b"linked");
        make(fs, Ino::ROOT, "d", FileType::Directory);
        // A block holds 15 of these names.
        for n in 0..37 * 15 {
            perform(fs, &mut Op::Link("a", name(n)), 0).unwrap();
        }
    });
    assert_eq!(read_only(&base).unwrap().namei(b"d", LastLink::Keep).unwrap().blocks, 37);
    let mut ops = Vec::new();
    for n in 1000..1017 {
        ops.push(Op::Link("a", name(n)));
        if n % 5 == 0 {
            ops.push(Op::Fsync);
        }
    }
    ops.extend([Op::Rename(name(3), name(2000)), Op::Exchange(name(1016), "a"), Op::Fsync]);
    for n in (1000..1017).chain(540..555).rev() {
        ops.push(Op::Unlink(name(n)));
    }
    assert!(run(&base, &ops, 1, Sabotage::None).unwrap() > 50);
}

#[test]
fn a_long_log_of_outdated_copies_is_emptied_early_and_safely() {
    let base = image(128 * MIB, |fs| {
        make_file(fs, Ino::ROOT, "a", b"");
    });
    let ops = Vec::from_iter((0..50).flat_map(|_| [Op::Overwrite("a", 0..10 * BLOCK), Op::Fsync]));
    let (fs, device) = mount(&base, options(256));
    for op in &ops {
        perform(&fs, &mut op.clone(), 2).unwrap();
    }
    let log_end = u64::from(fs.superblock().log_end);
    assert_eq!(log_end, 1024);
    let mut furthest_slot = 0;
    for (offset, _) in device.records().iter().filter_map(Record::as_write) {
        let block = offset / BLOCK64;
        if block < log_end {
            furthest_slot = furthest_slot.max(block);
        }
    }
    assert!((500..600).contains(&furthest_slot), "{furthest_slot}");
    assert!(run(&base, &ops, 1, Sabotage::None).unwrap() > 200);
}

/// Whether `error` refuses an image whose superblock is absent, torn or marked as unfinished.
fn is_unfinished(error: &Error) -> bool {
    let reasons = ["not a sixfs image", "there is no backup to use", "mkfs-sixfs did not finish"];
    reasons.iter().any(|reason| is_unusable(error, reason))
}

#[test]
fn a_filesystem_that_is_being_made_is_whole_or_refused_after_any_cut() {
    let blank = Memory::new(2 * MIB);
    let mut rng = fastrand::Rng::with_seed(0);
    let device = Faulty::new(super::copy(&blank));
    let sb = Superblock::plan(2 * MIB, None, Checksums::On).unwrap();
    let fs = crate::fs::format(device.clone(), sb, tiny()).unwrap();
    for n in 0..40 {
        let dir = make(&fs, Ino::ROOT, &n.to_string(), FileType::Directory);
        make_file(&fs, dir, "f", &pattern(n, 9000));
    }
    let whole = Model::of(&fs).unwrap();
    let mut verdicts = BTreeSet::new();
    fs.close().unwrap();
    assert!(fs.commits() > 1);
    let check = |state: Memory, _| {
        // Not even fsck may turn an unfinished filesystem into one that opens.
        let state = std::sync::Arc::new(state);
        let repaired = fsck::repair(state.clone(), tiny(), fsck::Damage::Refuse, &|_, _| ());
        let found = read_only(&state).and_then(|fs| Model::of(&fs));
        match (repaired, found) {
            (Ok(_), Ok(found)) => {
                assert!(found.equals(&whole));
                verdicts.insert("whole");
            }
            (Err(by_fsck), Err(by_mount)) => {
                assert!(is_unfinished(&by_fsck), "{by_fsck:?}");
                assert!(is_unfinished(&by_mount) || is_damaged(&by_mount, 1), "{by_mount:?}");
                verdicts.insert("refused");
            }
            (Ok(_), Err(error)) => panic!("fsck accepts what a mount refuses: {error}"),
            (Err(error), Ok(_)) => panic!("a mount accepts what fsck refuses: {error}"),
        }
        Ok::<_, ()>(())
    };
    cuts(&blank, &device.records(), &mut rng, 8, check).unwrap();
    assert_eq!(verdicts, ["refused", "whole"].into());
}
