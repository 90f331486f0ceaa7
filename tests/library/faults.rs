//! Power cuts, full disks, failing disks and damage.

use std::env;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::process::{self, Command};
use std::time::{Duration, Instant};

use sixfs::{File, Filesystem};

use crate::disk::{Disk, Health};
use crate::{MIB, errno};

fn after_power_cut(disk: &Disk) -> Filesystem {
    Filesystem::options().write(true).open_device(Disk::with(disk.durable())).unwrap()
}

#[test]
fn a_program_that_exits_without_close_loses_nothing() {
    // The test runs itself as that program.
    if let Some(image) = env::var_os("IMAGE_TO_ABANDON") {
        let fs = Filesystem::format(image).unwrap();
        fs.create_dir("/dir").unwrap();
        fs.write("/dir/new", [7; 100_000]).unwrap();
        fs.rename("/dir/new", "/kept").unwrap();
        process::exit(7);
    }
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("image");
    let mut program = Command::new(env::current_exe().unwrap());
    program.arg("exits_without_close").env("IMAGE_TO_ABANDON", &image);
    assert_eq!(program.output().unwrap().status.code(), Some(7));
    let next = Filesystem::open(&image).unwrap();
    assert_eq!(next.read("/kept").unwrap(), [7; 100_000]);
    assert!(next.read_dir("/dir").unwrap().is_empty());
}

#[test]
fn a_new_filesystem_and_a_synced_file_survive_a_power_cut() {
    let disk = Disk::blank();
    let fs = Filesystem::options().format_device(disk.clone()).unwrap();
    assert!(after_power_cut(&disk).read_dir("/").unwrap().is_empty());
    let mut file = File::create(&fs, "/kept").unwrap();
    file.write_all(b"synced").unwrap();
    file.sync_all().unwrap();
    assert_eq!(after_power_cut(&disk).read("/kept").unwrap(), b"synced");
}

#[test]
fn a_change_is_committed_without_being_asked_for() {
    let disk = Disk::blank();
    let fs = Filesystem::options().format_device(disk.clone()).unwrap();
    fs.write("/unsynced", "soon").unwrap();
    // The deadline only turns a hang into a failure.
    let deadline = Instant::now() + Duration::from_secs(120);
    while after_power_cut(&disk).read("/unsynced").ok().as_deref() != Some(b"soon") {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[test]
fn a_writer_frees_what_a_crash_has_left_open_and_a_reader_writes_nothing() {
    let big = vec![1; MIB as usize];
    let disk = Disk::blank();
    let fs = Filesystem::options().format_device(disk.clone()).unwrap();
    fs.write("/open", &big).unwrap();
    let _open = File::open(&fs, "/open").unwrap();
    fs.remove_file("/open").unwrap();
    fs.sync_all().unwrap();
    assert_eq!(errno(fs.write("/second", &big)), libc::ENOSPC);
    fs.remove_file("/second").unwrap();
    fs.sync_all().unwrap();

    let crashed = Disk::with(disk.durable());
    let reader = Filesystem::options().open_device(crashed.clone()).unwrap();
    assert!(reader.read_dir("/").unwrap().is_empty());
    reader.close().unwrap();
    assert!(crashed.content() == disk.durable());
    after_power_cut(&disk).write("/second", &big).unwrap();
}

#[test]
fn a_disk_that_fails_or_panics_gives_eio_and_close_says_so() {
    for health in [Health::Dead, Health::Forgetful, Health::Buggy] {
        let disk = Disk::blank();
        let fs = Filesystem::options().format_device(disk.clone()).unwrap();
        fs.write("/old", "safe").unwrap();
        fs.sync_all().unwrap();
        disk.set_health(health);
        assert_eq!(errno(fs.write("/new", "lost").and_then(|()| fs.sync_all())), libc::EIO);
        assert_eq!(errno(fs.close()), libc::EIO);
        assert_eq!(after_power_cut(&disk).read("/old").unwrap(), b"safe");
    }
}

/// Opens a copy of `disk`, with one bit flipped where it last has `marker`.
fn spoilt(disk: &Disk, marker: &[u8]) -> Filesystem {
    let mut bytes = disk.content();
    let at = bytes.windows(marker.len()).rposition(|window| window == marker).unwrap();
    bytes[at] ^= 1;
    Filesystem::options().open_device(Disk::with(bytes)).unwrap()
}

#[test]
fn a_read_stops_short_of_a_damaged_block_and_the_next_gives_eio() {
    let disk = Disk::blank();
    let fs = Filesystem::options().format_device(disk.clone()).unwrap();
    fs.write("/file", [&[1; 8192][..], b"to search", &[2; 8192]].concat()).unwrap();
    fs.close().unwrap();

    let fs = spoilt(&disk, b"to search");
    assert_eq!(errno(fs.read("/file")), libc::EIO);
    let file = File::open(&fs, "/file").unwrap();
    let mut out = [0; 20_000];
    assert_eq!(file.read_at(&mut out, 100).unwrap(), 8092);
    assert_eq!(errno(file.read_at(&mut out, 8192)), libc::EIO);
    assert_eq!(file.read_at(&mut out, 12_288).unwrap(), 4105);
}

#[test]
fn damage_costs_only_what_it_has_hit() {
    let disk = Disk::blank();
    let fs = Filesystem::options().format_device(disk.clone()).unwrap();
    fs.create_dir_all("/dir/a name to search for").unwrap();
    fs.write("/other", "whole").unwrap();
    fs.close().unwrap();

    let fs = spoilt(&disk, b"to search");
    assert_eq!(errno(fs.read_dir("/dir")), libc::EUCLEAN);
    assert_eq!(fs.read("/other").unwrap(), b"whole");

    let error = Filesystem::options().open_device(Disk::blank()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidData);
    assert_eq!(error.to_string(), "not a sixfs image");
}
