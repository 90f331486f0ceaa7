//! The other names of a block device's bytes: a partition's disk, and a loop device's file.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The file behind a loop device or one of its partitions, and where in it that device starts.
fn backing_file(device: &Path) -> Option<(PathBuf, u64)> {
    let number = device.metadata().ok().filter(|meta| meta.file_type().is_block_device())?.rdev();
    let dir = format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number));
    let read =
        |name: &str| Some(fs::read(format!("{dir}/{name}")).ok()?.strip_suffix(b"\n")?.into());
    let number = |name: &str| String::from_utf8(read(name)?).ok()?.parse::<u64>().ok();
    let (disk, start) = number("start").map_or((".", 0), |sectors| ("..", sectors * 512));
    let file = OsString::from_vec(read(&format!("{disk}/loop/backing_file"))?);
    Some((file.into(), start + number(&format!("{disk}/loop/offset"))?))
}

/// Each file or device that `path` is a window on, nearest first, and where in it `path` starts.
pub fn below(path: &Path) -> impl Iterator<Item = (PathBuf, u64)> + use<> {
    let next = |(path, start): &(PathBuf, u64)| {
        backing_file(path).map(|(file, offset)| (file, start + offset))
    };
    std::iter::successors(backing_file(path), next)
}

/// What tells a file or a block device from all others, whichever name it goes by.
pub fn identity(meta: &Metadata) -> (u64, u64) {
    if meta.file_type().is_block_device() { (meta.rdev(), 0) } else { (meta.dev(), meta.ino()) }
}

/// Whether `upper` is `lower`, or a window on it.
pub fn rests_on(upper: &Path, lower: &Path) -> bool {
    let identify = |path: &Path| path.metadata().ok().as_ref().map(identity);
    let mut names = below(upper).map(|(file, _)| file).chain([upper.into()]);
    identify(lower).is_some_and(|lower| names.any(|name| identify(&name) == Some(lower)))
}
