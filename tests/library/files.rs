//! What the comparison with `std::fs` cannot reach: limits, privileges, and watching the cache.

use std::ffi::OsStr;
use std::io::{ErrorKind, IoSlice, IoSliceMut, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use sixfs::{File, Filesystem};

use crate::disk::Disk;
use crate::{errno, in_memory};

const ACL: &str = "system.posix_acl_access";

/// An ACL with these tags and rights. Its named entries are about id 7.
fn acl(entries: &[(u16, u16)]) -> Vec<u8> {
    let mut bytes = 2u32.to_le_bytes().to_vec();
    for (tag, rights) in entries {
        bytes.extend([tag.to_le_bytes(), rights.to_le_bytes(), [7, 0], [0, 0]].concat());
    }
    bytes
}

#[test]
fn paths_stay_within_the_image_and_names_are_bytes() {
    let fs = in_memory();
    let name = OsStr::from_bytes(b"caf\xe9\n");
    fs.create_dir("etc").unwrap();
    fs.write(Path::new("/../../etc").join(name), "inside").unwrap();
    fs.symlink("/../etc", "/etc/link").unwrap();
    assert_eq!(fs.canonicalize("etc/link/link/.").unwrap(), Path::new("/etc"));
    let entry = &fs.read_dir("/etc/link").unwrap()[0];
    assert_eq!((entry.file_name(), fs.read(entry.path()).unwrap()), (name, b"inside".into()));

    assert_eq!(errno(fs.write("nul\0", "")), libc::EINVAL);
    assert_eq!(errno(fs.write("", "")), libc::ENOENT);
    assert_eq!(errno(fs.write("n".repeat(256), "")), libc::ENAMETOOLONG);
    assert_eq!(errno(fs.symlink("n".repeat(4096), "long")), libc::ENAMETOOLONG);
    assert_eq!(errno(fs.remove_dir_all("/")), libc::EBUSY);
    assert_eq!(errno(fs.remove_dir_all("/etc/.")), libc::EINVAL);
    assert_eq!(fs.read_dir("/etc").unwrap().len(), 2);
}

#[test]
fn offsets_sizes_and_times_at_the_limits_are_kept_or_refused() {
    const LARGEST: u64 = 4_350_973_775_872;
    let fs = in_memory();
    let mut file = File::options().read(true).write(true).create(true).open(&fs, "f").unwrap();
    assert_eq!(file.write_at(b"ab", LARGEST - 1).unwrap(), 1);
    assert_eq!(errno(file.write_at(b"a", LARGEST)), libc::EFBIG);
    assert_eq!(errno(file.write_at(b"a", u64::MAX)), libc::EINVAL);
    assert_eq!(errno(file.read_at(&mut [0], u64::MAX)), libc::EINVAL);
    assert_eq!(file.read_at(&mut [0; 9], i64::MAX as u64 - 9).unwrap(), 0);
    assert_eq!(errno(file.read_at(&mut [0; 9], i64::MAX as u64 - 8)), libc::EINVAL);
    assert_eq!(errno(file.set_len(LARGEST + 1)), libc::EFBIG);
    assert_eq!(errno(file.seek(SeekFrom::End(i64::MAX))), libc::EINVAL);
    assert_eq!(errno(file.seek(SeekFrom::Current(i64::MIN))), libc::EINVAL);

    let earliest = UNIX_EPOCH - Duration::from_secs(1 << 63);
    let latest = UNIX_EPOCH + Duration::new(i64::MAX as u64, 999_999_999);
    fs.set_times("f", Some(earliest), Some(latest)).unwrap();
    let found = fs.metadata("f").unwrap();
    assert_eq!((found.accessed(), found.modified(), found.len()), (earliest, latest, LARGEST));

    fs.write("f", b"\xff").unwrap();
    assert_eq!(fs.read_to_string("f").unwrap_err().kind(), ErrorKind::InvalidData);
}

#[test]
fn a_new_owner_or_new_content_takes_privileges_away() {
    let fs = in_memory();
    fs.write("program", "old").unwrap();
    fs.set_mode("program", 0o6755).unwrap();
    let capabilities = [&[1, 0, 0, 2][..], &[0; 16]].concat();
    assert_eq!(errno(fs.set_xattr("program", "security.capability", "junk")), libc::EINVAL);
    fs.set_xattr("program", "security.capability", &capabilities).unwrap();
    fs.write("program", "new").unwrap();
    let expected = if nix::unistd::geteuid().is_root() { 0o106755 } else { 0o100755 };
    assert_eq!(fs.metadata("program").unwrap().mode(), expected);
    assert_eq!(fs.xattr("program", "security.capability").unwrap(), None);

    fs.set_xattr("program", "security.capability", &capabilities).unwrap();
    fs.set_owner("program", Some(5), Some(6)).unwrap();
    fs.set_owner("program", Some(u32::MAX), None).unwrap();
    let found = fs.metadata("program").unwrap();
    assert_eq!((found.uid(), found.gid(), found.mode()), (5, 6, 0o100755));
    assert!(fs.list_xattrs("program").unwrap().is_empty());
}

#[test]
fn only_an_acl_that_linux_would_take_is_stored() {
    let fs = in_memory();
    fs.write("f", "").unwrap();
    let refused = [
        &[(1, 6), (2, 6), (4, 0), (32, 0)][..],
        &[(4, 0), (1, 6), (32, 0)],
        &[(1, 6), (1, 6), (4, 0), (32, 0)],
        &[(1, 8), (4, 0), (32, 0)],
        &[(1, 6), (4, 0), (32, 0), (64, 0)],
    ];
    for entries in refused {
        assert_eq!(errno(fs.set_xattr("f", ACL, acl(entries))), libc::EINVAL, "{entries:?}");
    }
    let valid = acl(&[(1, 6), (2, 6), (4, 0), (16, 4), (32, 0)]);
    fs.set_xattr("f", ACL, &valid).unwrap();
    assert_eq!(fs.metadata("f").unwrap().mode(), 0o100640);
    fs.set_xattr("f", ACL, "").unwrap();
    assert_eq!(fs.xattr("f", ACL).unwrap(), None);
    fs.symlink("f", "link").unwrap();
    assert_eq!(errno(fs.set_xattr("link", ACL, &valid)), libc::EOPNOTSUPP);
    assert_eq!(errno(fs.set_xattr("f", "user.large", [0; 4096])), libc::ENOSPC);
    assert_eq!(errno(fs.set_xattr("f", "user.large", vec![0; 70_000])), libc::E2BIG);
}

#[test]
fn a_watcher_sees_what_one_read_does_to_the_cache() {
    let disk = Disk::blank();
    Filesystem::options().format_device(disk.clone()).unwrap().write("f", "data").unwrap();
    let fs = Filesystem::options().open_device(disk).unwrap();
    let before = fs.stats();
    let mut watcher = fs.watch();
    fs.read("f").unwrap();
    let cold = watcher.events();
    let misses = cold.iter().filter(|event| event.hit == Some(false)).count();
    assert!(misses > 0);
    assert_eq!(misses as u64, fs.stats().misses - before.misses);

    fs.read("f").unwrap();
    let warm = Vec::from_iter(watcher.events().into_iter().filter(|event| event.event == "get"));
    let seen = Vec::from_iter(warm.iter().map(|event| (event.kind.unwrap(), event.hit.unwrap())));
    assert_eq!(seen, [("directory", true), ("checksums", true), ("data", true)]);
    assert!(warm[2].to_string().ends_with("(data), case 1, hit"), "{}", warm[2]);
}

#[test]
fn a_copy_keeps_holes_and_mode_and_never_empties_its_source() {
    let fs = in_memory();
    let file = File::create(&fs, "/sparse").unwrap();
    file.write_all_at(&[7; 3 << 20], 1 << 30).unwrap();
    file.set_len(1 << 32).unwrap();
    file.set_mode(0o640).unwrap();
    fs.write("/copy", "old content").unwrap();
    assert_eq!(fs.copy("/sparse", "/copy").unwrap(), 1 << 32);
    let copy = File::open(&fs, "/copy").unwrap();
    let island = 1 << 30..(1 << 30) + (3 << 20);
    assert_eq!(copy.data_ranges().unwrap(), [island]);
    let mut edge = [1; 2];
    copy.read_exact_at(&mut edge, (1 << 30) - 1).unwrap();
    let meta = copy.metadata().unwrap();
    assert_eq!((edge, meta.len(), meta.mode() & 0o777), ([0, 7], 1 << 32, 0o640));
    fs.hard_link("/copy", "/link").unwrap();
    assert_eq!(errno(fs.copy("/copy", "/link")), libc::EINVAL);
    assert_eq!(copy.metadata().unwrap().len(), 1 << 32);
}

#[test]
fn vectored_calls_move_every_part() {
    let fs = in_memory();
    let parts = [&b"one"[..], b"", &[2; 5000]].map(IoSlice::new);
    assert_eq!(File::create(&fs, "/file").unwrap().write_vectored(&parts).unwrap(), 5003);
    let (mut first, mut second) = ([0; 2], [0; 6000]);
    let mut parts =
        [IoSliceMut::new(&mut first), IoSliceMut::new(&mut []), IoSliceMut::new(&mut second)];
    assert_eq!(File::open(&fs, "/file").unwrap().read_vectored(&mut parts).unwrap(), 5003);
    assert_eq!((&first, &second[..2], &second[5000..5002]), (b"on", &b"e\x02"[..], &[2, 0][..]));
}
