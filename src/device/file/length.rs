//! Changing an image's length.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::resource::{Resource, getrlimit};

use super::Image;
use crate::device::BlockDevice;

/// The length of a file or a block device.
pub(super) fn of(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}

/// Refuses a loop device that cannot read the end of its file. Images are whole blocks of 4 KiB, so that
/// happens only with larger sectors.
pub(super) fn ensure_whole_sectors(device: &File) -> io::Result<()> {
    let sector = device.metadata()?.blksize();
    if sector > 4096 && !of(device)?.is_multiple_of(sector) {
        return Err(io::Error::other(format!(
            "it ends within a sector of {sector} bytes; use the file itself, or sectors of 4096 bytes"
        )));
    }
    Ok(())
}

/// The longest file that this process may write. Past that every write fails, even within the file.
fn ulimit() -> u64 {
    getrlimit(Resource::RLIMIT_FSIZE).map_or(u64::MAX, |(limit, _)| limit)
}

/// The longest that the host's filesystem lets `file` be, as far as any image needs. Linux refuses to seek
/// past that.
fn host_limit(mut file: &File) -> u64 {
    let mut allowed = 0;
    for bit in (0..=44).rev() {
        if file.seek(SeekFrom::Start(allowed | 1 << bit)).is_ok() {
            allowed |= 1 << bit;
        }
    }
    allowed
}

/// Refuses a file of `length`, where the kernel would send SIGXFSZ.
pub fn check_ulimit(length: u64) -> io::Result<()> {
    if length > ulimit() {
        return Err(io::Error::new(ErrorKind::StorageFull, "it is past ulimit -f"));
    }
    Ok(())
}

impl Image {
    pub(crate) const FIXED_AT_OFFSET: &str = "an image at an offset cannot grow by itself";

    /// Why it cannot grow by itself, if it cannot.
    pub(crate) fn why_fixed(&self) -> Option<&'static str> {
        if !self.handle.file.metadata().is_ok_and(|meta| meta.is_file()) {
            Some("a block device cannot grow by itself")
        } else if self.start != 0 {
            Some(Self::FIXED_AT_OFFSET)
        } else if self.handle.is_followed.load(Relaxed) {
            Some("other data follows the filesystem, and sixfs resize -F --grow would destroy it")
        } else {
            None
        }
    }

    /// How long this process can make the file.
    pub(super) fn longest(&self) -> u64 {
        ulimit().min(*self.handle.longest_file.get_or_init(|| host_limit(&self.handle.file)))
    }

    /// Whether part of it lies where this process may not write.
    pub(crate) fn is_past_ulimit(&self) -> bool {
        self.metadata().is_ok_and(|meta| meta.is_file()) && self.start + self.size() > ulimit()
    }

    /// Makes the image `size` bytes long, durably, and cuts off what follows it in a file.
    pub(crate) fn set_size(&self, size: u64) -> io::Result<()> {
        let file = &self.handle.file;
        self.set_length(size)?;
        if file.metadata()?.is_file() {
            file.set_len(self.start + size)?;
            file.sync_all()?;
        }
        Ok(())
    }

    /// Makes the image `size` bytes long, and lengthens a file that is too short for that.
    ///
    /// The length is looked up afresh. A block device may have become larger, and another filesystem in
    /// the same file may have lengthened that.
    pub(super) fn set_length(&self, size: u64) -> io::Result<()> {
        let file = &self.handle.file;
        let has = of(file)?.saturating_sub(self.start);
        if has < size {
            if !file.metadata()?.is_file() {
                return Err(io::Error::other(format!("the device has only {has} bytes")));
            }
            check_ulimit(self.start + size)?;
            file.set_len(self.start + size).map_err(|error| match error.kind() {
                ErrorKind::FileTooLarge => {
                    io::Error::new(ErrorKind::StorageFull, "its host allows no file that long")
                }
                _ => error,
            })?;
        }
        self.handle.size.store(size, Relaxed);
        Ok(())
    }
}
