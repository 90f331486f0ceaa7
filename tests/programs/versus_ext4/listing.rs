//! A directory listing that can be left half read. The C library's would read far ahead.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;

pub struct Listing {
    dir: File,
    entries: Vec<(String, u8)>,
}

impl Listing {
    /// Reads the entries that fit in `room` bytes, and at least one.
    pub fn begin(path: &str, room: usize) -> io::Result<Self> {
        let dir = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        let mut listing = Self { dir, entries: Vec::new() };
        listing.read(room)?;
        Ok(listing)
    }

    /// Reads the rest, and returns all the names with their types, in order.
    pub fn finish(mut self) -> io::Result<Vec<(String, u8)>> {
        while self.read(1024)? {}
        self.entries.sort();
        Ok(self.entries)
    }

    /// Returns whether there was more.
    #[allow(unsafe_code)]
    fn read(&mut self, room: usize) -> io::Result<bool> {
        let (fd, mut buffer) = (self.dir.as_raw_fd(), vec![0u8; room]);
        // SAFETY: the kernel writes no more than `room` bytes.
        let len = unsafe { libc::syscall(libc::SYS_getdents64, fd, buffer.as_mut_ptr(), room) };
        let mut rest = match Errno::result(len) {
            Err(Errno::EINVAL) if room < 1024 => return self.read(room * 2),
            len => &buffer[..len? as usize],
        };
        // A record has an inode number and an offset, then its length, a type and a name.
        while let Some([low, high, kind, name @ ..]) = rest.get(16..) {
            let name = CStr::from_bytes_until_nul(name).map_err(io::Error::other)?;
            self.entries.push((name.to_string_lossy().into(), *kind));
            rest = &rest[u16::from_ne_bytes([*low, *high]).into()..];
        }
        Ok(len > 0)
    }
}
