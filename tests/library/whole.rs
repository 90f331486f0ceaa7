//! Calls on a filesystem as a whole: clones, room, names, limits and packing.

use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use sixfs::Filesystem;

use crate::{MIB, assert_sound, errno, in_memory, sixfs};

#[test]
fn a_clone_is_the_same_filesystem_and_one_close_ends_all() {
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("image");
    let fs = Filesystem::format(&image).unwrap();
    let clone = fs.clone();
    std::thread::spawn(move || clone.write("/file", "shared").unwrap()).join().unwrap();
    assert_eq!(fs.read("/file").unwrap(), b"shared");
    fs.clone().close().unwrap();
    assert_sound(&image);
    assert_eq!(errno(fs.read("/file")), libc::EBADF);
    assert!(fs.stats().hits > 0 && fs.watch().events().is_empty());
    fs.close().unwrap();
}

#[test]
fn create_formats_once_with_its_label_and_limit() {
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("image");
    let open =
        || Filesystem::options().create(true).label("mine").limit(64 * MIB).open(&image).unwrap();
    std::thread::scope(|threads| {
        for name in ["/a", "/b"] {
            threads.spawn(move || open().write(name, "kept").unwrap());
        }
    });
    let fs = open();
    assert_eq!(fs.read_dir("/").unwrap().len(), 2);
    assert_eq!((fs.label().unwrap(), fs.limit().unwrap()), ("mine".into(), Some(64 * MIB)));
    let (uuid, before) = (fs.uuid().unwrap(), fs.space().unwrap());
    assert_eq!(errno(fs.write("/large", vec![1; 70 * MIB as usize])), libc::ENOSPC);
    assert_eq!(errno(fs.set_limit(MIB)), libc::EINVAL);
    fs.set_limit(128 * MIB).unwrap();
    fs.write("/large", vec![1; 70 * MIB as usize]).unwrap();
    let after = fs.space().unwrap();
    assert_eq!(((after.used_bytes - before.used_bytes) / MIB, after.used_inodes), (70, 4));
    assert!((30..58).contains(&(after.free_bytes / MIB)), "{after:?}");
    fs.close().unwrap();
    assert!(sixfs(&["info"], &[&image]).contains(&uuid));

    // A kill may leave zeros, or a superblock that is marked as unfinished.
    let mut killed = Command::new("strace");
    killed.args([
        "-fo/dev/null",
        "-einject=fdatasync:signal=KILL",
        env!("CARGO_BIN_EXE_mkfs-sixfs"),
    ]);
    std::fs::remove_file(&image).unwrap();
    killed.arg(&image).status().unwrap();
    assert!(Filesystem::open(&image).is_err() && open().read_dir("/").unwrap().is_empty());

    std::fs::write(&image, "not an image").unwrap();
    let refusal = Filesystem::options().create(true).open(&image).unwrap_err();
    assert_eq!((refusal.kind(), image.metadata().unwrap().len()), (ErrorKind::InvalidData, 12));
}

#[test]
fn a_packed_copy_has_the_files_the_names_and_the_privacy_of_its_image() {
    let dir = tempfile::tempdir().unwrap();
    let (image, packed) = (dir.path().join("image"), dir.path().join("packed"));
    let fs = Filesystem::options().label("mine").format(&image).unwrap();
    std::fs::set_permissions(&image, PermissionsExt::from_mode(0o600)).unwrap();
    fs.write("/file", "not synced").unwrap();
    let digest = fs.pack(&packed).unwrap();
    assert!(sixfs(&["info"], &[&packed]).contains(&digest));
    assert_eq!(packed.metadata().unwrap().mode() & 0o777, 0o600);
    let copy = Filesystem::open(&packed).unwrap();
    assert_eq!(copy.read("/file").unwrap(), b"not synced");
    assert_eq!((copy.label().unwrap(), copy.uuid().unwrap()), ("mine".into(), fs.uuid().unwrap()));
    assert_eq!(errno(in_memory().pack(&packed)), libc::EEXIST);
}

#[test]
fn a_passphrase_encrypts_a_new_image_and_its_packed_copy() {
    let dir = tempfile::tempdir().unwrap();
    let [image, packed, plain] = ["image", "packed", "plain"].map(|name| dir.path().join(name));
    let mut options = Filesystem::options();
    let fs = options.passphrase("secret").format(&image).unwrap();
    fs.write("/PLAIN", b"PLAINTEXT".repeat(1 << 20)).unwrap();
    fs.pack(&packed).unwrap();
    fs.close().unwrap();
    for path in [&image, &packed] {
        assert!(!std::fs::read(path).unwrap().windows(5).any(|bytes| bytes == b"PLAIN"));
        assert_eq!(options.open(path).unwrap().read("/PLAIN").unwrap().len(), 9 << 20);
        assert_eq!(Filesystem::open(path).unwrap_err().kind(), ErrorKind::PermissionDenied);
    }
    Filesystem::format(&plain).unwrap();
    assert_eq!(options.open(&plain).unwrap_err().kind(), ErrorKind::InvalidInput);
    let refusal = options.passphrase("wrong").create(true).open(&image).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);
}
