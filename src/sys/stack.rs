//! The other names of a block device's bytes: a partition's disk, and a loop device's file.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// A file or device that holds the bytes of a block device.
pub struct Backing {
    pub path: PathBuf,
    /// Where in it the block device starts.
    pub offset: u64,
}

/// Reads a file in sysfs, without its final newline.
fn read_attribute(path: &str) -> Option<Vec<u8>> {
    let line = fs::read(path).ok()?;
    Some(line.strip_suffix(b"\n")?.into())
}

fn read_number(path: &str) -> Option<u64> {
    String::from_utf8(read_attribute(path)?).ok()?.parse().ok()
}

/// A block device's directory in sysfs. A partition's is inside that of its disk, and only it has a `start`.
fn directory_of(device: &Path) -> Option<String> {
    let number = device.metadata().ok().filter(|meta| meta.file_type().is_block_device())?.rdev();
    Some(format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number)))
}

/// Whether it is a block device.
pub fn is_device(path: &Path) -> bool {
    directory_of(path).is_some()
}

/// The disk that has this `partition`.
fn disk_of(partition: &Path) -> Option<PathBuf> {
    let dir = directory_of(partition)?;
    read_number(&format!("{dir}/start"))?;
    Some(Path::new("/dev").join(fs::canonicalize(format!("{dir}/..")).ok()?.file_name()?))
}

/// The file behind a loop device, or behind one of its partitions.
fn backing_file(device: &Path) -> Option<Backing> {
    let dir = directory_of(device)?;
    let (disk, start) = match read_number(&format!("{dir}/start")) {
        Some(sectors) => ("..", sectors * 512),
        None => (".", 0),
    };
    let path = OsString::from_vec(read_attribute(&format!("{dir}/{disk}/loop/backing_file"))?);
    let loop_offset = read_number(&format!("{dir}/{disk}/loop/offset"))?;
    Some(Backing { path: path.into(), offset: start + loop_offset })
}

/// Each file or device that holds the bytes of `path`, nearest first.
pub fn below(path: &Path) -> impl Iterator<Item = Backing> + use<> {
    std::iter::successors(backing_file(path), |upper| {
        let lower = backing_file(&upper.path)?;
        Some(Backing { path: lower.path, offset: upper.offset + lower.offset })
    })
}

/// Like `below`, but with the disks of partitions too.
pub fn names_below(path: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let lower = below(path).flat_map(|Backing { path, .. }| [Some(path.clone()), disk_of(&path)]);
    disk_of(path).into_iter().chain(lower.flatten())
}

/// What tells a file or a block device from all others, whichever name it goes by.
pub fn identity(meta: &Metadata) -> (u64, u64) {
    if meta.file_type().is_block_device() { (meta.rdev(), 0) } else { (meta.dev(), meta.ino()) }
}

/// Whether `upper` is `lower`, or a loop device that is backed by it.
pub fn rests_on(upper: &Path, lower: &Path) -> bool {
    let identify = |path: &Path| path.metadata().ok().as_ref().map(identity);
    let mut names = below(upper).map(|backing| backing.path).chain([upper.into()]);
    let Some(lower) = identify(lower) else { return false };
    names.any(|name| identify(&name) == Some(lower))
}
