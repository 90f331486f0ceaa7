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

use super::Image;

/// An image's block device, opened once more for direct I/O. The image's own descriptor is
/// [switched](super::route) at any time.
pub(crate) struct Uncached {
    device: File,
    start: u64,
    sector: usize,
}

impl Uncached {
    /// `path` is where `image` has been opened.
    #[allow(unsafe_code)]
    pub fn open(image: &Image, path: &Path) -> io::Result<Self> {
        nix::ioctl_read_bad!(blksszget, nix::request_code_none!(0x12, 104), c_int);
        let device = File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?;
        let mut sector = 0;
        // SAFETY: the descriptor is open, and BLKSSZGET stores one int.
        unsafe { blksszget(device.as_raw_fd(), &mut sector) }?;
        Ok(Self { device, start: image.start, sector: sector as usize })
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
