//! An image that grows by itself. `crash.rs` and `faults.rs` interrupt that.

use std::sync::Arc;

use nix::errno::Errno;

use super::full_host::fill;
use super::{
    ALLOCATE, BOTH, MIB, content, error_of, finish, make, make_file, mount, options, pattern,
    read_only, repair, tiny, wipe,
};
use crate::device::faulty::Faulty;
use crate::device::{BlockDevice, Memory};
use crate::error::Result;
use crate::fs::{Fs, New};
use crate::layout::{self, BLOCK, BLOCK64, Checksums, FileType, Ino, NO_LIMIT, Superblock};

const ROOT: Ino = Ino::ROOT;

/// Mounts a new image that may grow to `limit`, on a host that has `room`, if that is given.
fn new_image(limit: u64, room: Option<u64>) -> (Fs, Arc<Faulty>) {
    new_image_with(Checksums::On, limit, room)
}

fn new_image_with(checksums: Checksums, limit: u64, room: Option<u64>) -> (Fs, Arc<Faulty>) {
    let sb = Superblock::plan_growing(limit, checksums).unwrap();
    let device = Faulty::new(Memory::new(sb.bytes()));
    if let Some(room) = room {
        device.set_host(room);
    }
    crate::fs::format(device.clone(), sb, tiny()).unwrap().close().unwrap();
    (Fs::open(device.clone(), options(1024)).unwrap(), device)
}

fn allocate(fs: &Fs, file: Ino, len: u64) -> Result<()> {
    fs.fallocate(file, 0, len, ALLOCATE)
}

/// What `df` shows as available.
fn available(fs: &Fs) -> u64 {
    u64::from(layout::largest_file(fs.usage().free_blocks)) * BLOCK64
}

#[test]
fn every_limit_has_a_small_start_with_the_log_and_groups_of_its_end() {
    for limit in (1..300).chain([1000, 4096, 1 << 20, NO_LIMIT / MIB]).map(|mib| mib * MIB) {
        let start = Superblock::plan_growing(limit, Checksums::On).unwrap();
        let large = Superblock::plan(limit, None, Checksums::On).unwrap();
        start.check_geometry().unwrap();
        assert!(start.bytes() <= 64 * MIB && start.free_blocks > 0, "{limit}");
        assert_eq!((start.log_end, start.group_blocks), (large.log_end, large.group_blocks));
        assert_eq!(start.limit_bytes(), Some(limit));
        start.resized(Some(limit), None).unwrap();
    }
}

#[test]
fn a_limit_ends_where_the_inodes_run_out_of_numbers() {
    let mut sb = Superblock::plan(8 * MIB, Some(15_000), Checksums::On).unwrap();
    sb.set_limit(NO_LIMIT).unwrap();
    assert!(sb.limit_bytes().unwrap() < NO_LIMIT / 4);
    sb.resized(sb.limit_bytes(), None).unwrap();
}

#[test]
fn the_length_keeps_close_to_the_content_and_rewriting_does_not_add_to_it() {
    let (fs, device) = new_image(NO_LIMIT, None);
    let file = make(&fs, ROOT, "big", FileType::File);
    for mib in 1..=200 {
        fs.write_all(file, (mib - 1) * MIB, &pattern(mib, MIB as usize)).unwrap();
        assert!(device.size() <= mib * MIB * 5 / 4 + 64 * MIB, "{mib}");
    }
    assert!(fs.commits() < 20);
    let length = device.size();
    fs.unlink(ROOT, b"big").unwrap();
    allocate(&fs, make(&fs, ROOT, "next", FileType::File), 200 * MIB).unwrap();
    assert_eq!(device.size(), length);
    finish(fs, &device);
}

#[test]
fn a_few_freed_blocks_do_not_cost_a_commit_each_time() {
    let (fs, device) = new_image(NO_LIMIT, None);
    let filler = make(&fs, ROOT, "filler", FileType::File);
    allocate(&fs, filler, u64::from(fs.superblock().free_blocks - 4) * BLOCK64).unwrap();
    for _ in 0..200 {
        make_file(&fs, ROOT, "brief", &[1; 2 * BLOCK]);
        fs.unlink(ROOT, b"brief").unwrap();
    }
    assert_eq!(fs.commits(), 1);
    finish(fs, &device);
}

#[test]
fn blocks_and_inodes_can_be_used_up_to_the_limit_as_promised() {
    for checksums in BOTH {
        let (fs, device) = new_image_with(checksums, 20 * MIB, None);
        let file = make(&fs, ROOT, "big", FileType::File);
        let promised = available(&fs);
        let start = device.size();
        assert_eq!(error_of(allocate(&fs, file, 20 * MIB)).errno(), Errno::ENOSPC);
        assert_eq!(device.size(), start);
        assert_eq!(fill(&fs, file).len() as u64, promised);
        assert_eq!((device.size(), fs.usage().free_blocks), (20 * MIB, 0));
        finish(fs, &device);

        let (fs, device) = new_image_with(checksums, 20 * MIB, None);
        let new = New { mode: FileType::File.mode(0o644), ..New::default() };
        for n in 0..fs.usage().free_inodes {
            fs.create(ROOT, Some(n.to_string().as_bytes()), &new).unwrap();
        }
        assert_eq!(error_of(fs.create(ROOT, Some(b"more"), &new)).errno(), Errno::ENOSPC);
        fs.resize(None, Some(30 * MIB)).unwrap();
        fs.create(ROOT, Some(b"more"), &new).unwrap();
        finish(fs, &device);
    }
}

#[test]
fn what_is_promised_on_a_small_host_can_be_written_again_and_again() {
    for checksums in BOTH {
        let (fs, device) = new_image_with(checksums, NO_LIMIT, Some(40 * MIB));
        for _ in 0..3 {
            let promised = available(&fs);
            let file = make(&fs, ROOT, "big", FileType::File);
            let written = fill(&fs, file);
            assert!((promised..promised + 3 * MIB).contains(&(written.len() as u64)), "{promised}");
            assert_eq!(available(&fs), 0);
            fs.sync().unwrap();
            assert!(content(&read_only(&device.memory).unwrap(), file).unwrap() == written);
            fs.unlink(ROOT, b"big").unwrap();
        }
        finish(fs, &device);
    }
}

#[test]
fn df_counts_the_i_list_that_has_been_written_and_no_more() {
    let (fs, device) = new_image(100 * MIB, Some(40 * MIB));
    let names = || (0..4500).map(|n: u32| n.to_string());
    let empty = fs.usage().free_blocks;
    for name in names() {
        make(&fs, ROOT, &name, FileType::File);
        fs.unlink(ROOT, name.as_bytes()).unwrap();
    }
    assert_eq!(fs.usage().free_blocks, empty);
    for name in names() {
        make(&fs, ROOT, &name, FileType::File);
    }
    for name in names() {
        fs.unlink(ROOT, name.as_bytes()).unwrap();
    }
    // They have taken 300 blocks, in three groups.
    assert!((295..=300).contains(&(empty - fs.usage().free_blocks)));
    finish(fs, &device);
}

#[test]
fn fallocate_is_refused_at_once_if_the_length_is_there_and_the_host_s_room_is_not() {
    let (fs, device) = new_image(NO_LIMIT, Some(40 * MIB));
    fs.resize(Some(1024 * MIB), None).unwrap();
    let file = make(&fs, ROOT, "big", FileType::File);
    assert_eq!(error_of(allocate(&fs, file, 100 * MIB)).errno(), Errno::ENOSPC);
    assert_eq!(fs.stat(file).unwrap().blocks, 0);
    finish(fs, &device);
}

#[test]
fn a_host_that_limits_the_length_is_used_to_the_last_block() {
    for checksums in BOTH {
        let (fs, device) = new_image_with(checksums, NO_LIMIT, None);
        let longest = 45 * MIB + 3 * BLOCK64;
        device.set_longest(longest);
        fill(&fs, make(&fs, ROOT, "big", FileType::File));
        assert_eq!((fs.superblock().bytes(), fs.superblock().free_blocks), (longest, 0));
        fs.unlink(ROOT, b"big").unwrap();
        make_file(&fs, ROOT, "next", &pattern(1, 100 * BLOCK));
        finish(fs, &device);
    }
}

#[test]
fn a_crashed_image_that_has_grown_survives_the_loss_of_its_first_blocks() {
    let (fs, device) = new_image(200 * MIB, None);
    let file = make_file(&fs, ROOT, "big", &pattern(1, 60 * MIB as usize));
    fs.sync().unwrap();
    for lost in [&[1][..], &[1, 2]] {
        let (fs, _) = mount(&repair(&wipe(&device.memory, lost.iter().copied())).0, tiny());
        let kept = content(&fs, file).unwrap();
        // Without its header the log is left out, and the last checkpoint came at the last doubling.
        let least = if lost == [1] { 60 * MIB } else { 16 * MIB };
        assert!(kept.len() as u64 >= least && pattern(1, 60 * MIB as usize).starts_with(&kept));
        assert_eq!(fs.superblock().limit_bytes(), Some(200 * MIB));
    }
}
