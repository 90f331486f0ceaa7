//! Reading what a block device holds now.
//!
//! The host's cache of a partition does not see writes to its disk, nor that of a loop device writes to its
//! file, nor that of a network device writes by other machines.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use libc::c_int;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::Image;
use crate::sys::stack;

/// Writes out and empties the caches of `device`, and of the devices below it. They last while anyone has one open.
pub(super) fn renew_caches(device: &Path) {
    let paths = [device.into()].into_iter().chain(stack::names_below(device));
    for device in paths.filter(|path| stack::is_device(path)).flat_map(File::open) {
        // A failing disk must still be read.
        let _ = device.sync_data();
        let _ = posix_fadvise(&device, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
}

/// A block device that holds an image, opened once more for direct I/O. The image's own descriptor is
/// [switched](super::route) at any time.
pub(crate) struct Uncached {
    device: File,
    start: u64,
    sector: usize,
}

impl Uncached {
    /// One for each block device that holds the `image` at `path`, since a direct read goes around only one cache.
    pub fn open_all(image: &Image, path: &Path) -> io::Result<Vec<Self>> {
        if !stack::is_device(path) {
            return Ok(Vec::new());
        }
        let mut all = vec![Self::open(path, image.start)?];
        let below = stack::below(path).filter(|below| stack::is_device(&below.path));
        // The lower ones may be closed to us.
        all.extend(below.flat_map(|below| Self::open(&below.path, below.offset + image.start)));
        Ok(all)
    }

    #[allow(unsafe_code)]
    fn open(path: &Path, start: u64) -> io::Result<Self> {
        nix::ioctl_read_bad!(blksszget, nix::request_code_none!(0x12, 104), c_int);
        let device = File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?;
        let mut sector = 0;
        // SAFETY: the descriptor is open, and BLKSSZGET stores one int.
        unsafe { blksszget(device.as_raw_fd(), &mut sector) }?;
        Ok(Self { device, start, sector: sector as usize })
    }

    /// Direct I/O takes only whole sectors, and memory that is aligned like them.
    pub fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let at = self.start + offset;
        let before = (at % self.sector as u64) as usize;
        let whole = (before + len).next_multiple_of(self.sector);
        let mut memory = vec![0; whole + self.sector];
        let padding = memory.as_ptr().align_offset(self.sector);
        let sectors = &mut memory[padding..][..whole];
        self.device.read_exact_at(sectors, at - before as u64)?;
        Ok(sectors[before..][..len].into())
    }
}
