//! Formatting, opening, locking and closing.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;

use sixfs::device::{Image, Memory};
use sixfs::{File, Filesystem};

use crate::disk::{Disk, Health};
use crate::{MIB, assert_sound, errno, free_blocks, sixfs};

#[test]
fn a_new_image_grows_a_blank_file_keeps_its_size_and_other_files_are_refused() {
    let dir = tempfile::tempdir().unwrap();
    let growing = dir.path().join("growing");
    let fs = Filesystem::format(&growing).unwrap();
    let first_size = growing.metadata().unwrap().len();
    fs.write("/large", vec![1; first_size as usize / 4]).unwrap();
    assert_eq!(fs.metadata("/").unwrap().uid(), growing.metadata().unwrap().uid());
    drop(fs);
    assert!(growing.metadata().unwrap().len() > first_size);
    assert_sound(&growing);
    assert_eq!(errno(Filesystem::format(&growing)), libc::EEXIST);

    let fixed = dir.path().join("fixed");
    std::fs::File::create(&fixed).unwrap().set_len(2 * MIB).unwrap();
    let fs = Filesystem::format(&fixed).unwrap();
    assert_eq!(errno(fs.write("/large", vec![1; 2 * MIB as usize])), libc::ENOSPC);
    fs.close().unwrap();
    assert_eq!(fixed.metadata().unwrap().len(), 2 * MIB);
    assert_sound(&fixed);
}

#[test]
fn impossible_sizes_are_refused_and_leave_no_file() {
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("image");
    for bytes in [0, 255 << 10, u64::MAX] {
        let error = Filesystem::options().cache_size(bytes).format(&image).unwrap_err();
        assert_eq!((error.kind(), image.exists()), (ErrorKind::InvalidInput, false), "{error}");
    }
    for bytes in [0, MIB - 1, u64::MAX] {
        let error = Filesystem::options().format_device(Memory::new(bytes)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    }
    assert_eq!(errno(Filesystem::open(&image)), libc::ENOENT);
}

#[test]
fn readers_share_an_image_and_a_writer_has_it_until_its_last_file_is_dropped() {
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("image");
    let fs = Filesystem::format(&image).unwrap();
    let mut file = File::create(&fs, "/late").unwrap();
    drop(fs);
    assert_eq!(errno(Filesystem::open(&image)), libc::EBUSY);
    file.write_all(b"written").unwrap();
    drop(file);

    let readers = [Filesystem::open(&image).unwrap(), Filesystem::open(&image).unwrap()];
    assert_eq!(readers[1].read("/late").unwrap(), b"written");
    assert_sound(&image);
    assert_eq!(errno(Filesystem::options().write(true).open(&image)), libc::EBUSY);
}

#[test]
fn close_releases_the_image_and_frees_removed_files_though_they_are_open() {
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("image");
    Filesystem::format(&image).unwrap().close().unwrap();
    let free = free_blocks(&image);
    let fs = Filesystem::options().write(true).open(&image).unwrap();
    fs.write("/gone", [1; 10_000]).unwrap();
    let mut file = File::options().read(true).write(true).open(&fs, "/gone").unwrap();
    fs.remove_file("/gone").unwrap();
    fs.close().unwrap();

    assert_eq!(errno(file.read(&mut [0])), libc::EBADF);
    assert_eq!(errno(file.write(b"x")), libc::EBADF);
    assert_eq!(errno(file.sync_all()), libc::EBADF);
    assert_sound(&image);
    assert_eq!(free_blocks(&image), free);
}

#[test]
fn a_packed_image_is_read_from_a_path_or_a_device_and_never_written() {
    let dir = tempfile::tempdir().unwrap();
    let plain = dir.path().join("plain");
    let packed = dir.path().join("packed");
    Filesystem::format(&plain).unwrap().write("/file", "packed").unwrap();
    sixfs(&["pack"], &[&plain, &packed]);
    let device = Disk::with(std::fs::read(&packed).unwrap());

    for fs in [Filesystem::open(&packed), Filesystem::options().open_device(device)] {
        let fs = fs.unwrap();
        assert_eq!(fs.read("/file").unwrap(), b"packed");
        fs.create_dir_all("/").unwrap();
        let changes = [
            fs.write("/file", "x"),
            fs.write("/new", "x"),
            fs.create_dir("/dir"),
            fs.rename("/file", "/new"),
            fs.remove_file("/file"),
            fs.hard_link("/file", "/new"),
            fs.set_mode("/file", 0o600),
            fs.set_owner("/file", Some(1), None),
            fs.set_xattr("/file", "user.a", "x"),
        ];
        assert_eq!(changes.map(errno), [libc::EROFS; 9]);
    }
    assert_eq!(errno(Filesystem::options().write(true).open(&packed)), libc::EROFS);
}

#[test]
fn an_image_never_grows_over_what_follows_it() {
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("image");
    Filesystem::format(&image).unwrap().close().unwrap();
    std::fs::File::options().append(true).open(&image).unwrap().write_all(b"precious").unwrap();
    let length = image.metadata().unwrap().len();

    let refusal = Filesystem::options().write(true).open_device(Image::open(&image).unwrap());
    assert_eq!(refusal.unwrap_err().kind(), ErrorKind::InvalidData);
    let fs = Filesystem::options().write(true).open(&image).unwrap();
    assert_eq!(errno(fs.write("/large", vec![1; length as usize])), libc::ENOSPC);
    fs.close().unwrap();
    assert!(std::fs::read(&image).unwrap().ends_with(b"precious"));
}

#[test]
fn a_format_that_fails_says_why_and_leaves_an_empty_file_empty() {
    let disk = Disk::blank();
    disk.set_health(Health::Forgetful);
    assert_eq!(errno(Filesystem::options().format_device(disk.clone())), libc::EIO);
    let unfinished = Filesystem::options().open_device(disk).unwrap_err();
    assert!(unfinished.to_string().contains("did not finish"));

    let file = tempfile::NamedTempFile::new().unwrap();
    Filesystem::options().cache_size(u64::MAX).format(file.path()).unwrap_err();
    assert_eq!(file.path().metadata().unwrap().len(), 0);
    Filesystem::format(file.path()).unwrap().close().unwrap();
    assert_sound(file.path());
}
