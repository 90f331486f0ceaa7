//! Keeping other programs away from an open image.
//!
//! `umount` returns before the daemon has written everything. Two things close that gap:
//!
//! - Our own tools take `flock`, and wait for a holder that has marked itself as finishing.
//! - Other programs know nothing of that, but the kernel holds up their `open` while the daemon
//!   has a write lease on the file.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use super::{Access, ImageHandle, stack};

/// How long a daemon gets to notice an unmount and mark itself as finishing.
const GRACE: Duration = Duration::from_secs(2);
/// A lock on this byte, past the end of any image, is the mark.
const FINISHING: u64 = 1 << 62;

fn busy() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "already mounted, or in use by another program")
}

pub(super) fn name_busy(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::ResourceBusy { busy() } else { error }
}

fn byte_lock(kind: i32, at: u64) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: 0, l_start: at as _, l_len: 1, l_pid: 0 }
}

fn locked_by_another(file: &File, at: u64) -> bool {
    let mut lock = byte_lock(libc::F_WRLCK, at);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok() && lock.l_type != libc::F_UNLCK as i16
}

/// Filesystems at different offsets share the file, and each locks its own first byte.
fn try_acquire(file: &File, access: Access, start: u64) -> io::Result<bool> {
    let shared = access == Access::Inspect || start > 0;
    match if shared { file.try_lock_shared() } else { file.try_lock() } {
        Err(TryLockError::WouldBlock) => return Ok(false),
        Err(TryLockError::Error(error)) => return Err(error),
        Ok(()) if start == 0 => return Ok(true),
        Ok(()) => {}
    }
    let kind = if access == Access::Write { libc::F_WRLCK } else { libc::F_RDLCK };
    match fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(kind, start))) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        result => Ok(result.map(|_| access == Access::Inspect || !locked_by_another(file, start))?),
    }
}

/// Locks the filesystem that begins at byte `start` of `file`.
pub(super) fn acquire(file: &File, access: Access, start: u64) -> io::Result<()> {
    let mut deadline = Instant::now() + GRACE;
    while !try_acquire(file, access, start)? {
        if locked_by_another(file, FINISHING) {
            deadline = Instant::now() + GRACE;
        } else if Instant::now() > deadline {
            return Err(busy());
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Locks the files behind a loop device, which are the same image by other names.
pub(super) fn acquire_below(device: &Path, access: Access, start: u64) -> io::Result<Vec<File>> {
    let open = |(path, offset): (PathBuf, u64)| {
        // One that is deleted, or closed to us, cannot be locked.
        let file = File::options().read(true).write(access == Access::Write).open(path).ok()?;
        Some(acquire(&file, access, offset + start).map(|()| file))
    };
    stack::below(device).filter_map(open).collect()
}

impl ImageHandle {
    /// Tells those who want the image to wait: it will be free soon.
    pub(crate) fn mark_finishing(&self) {
        for file in self.also.iter().chain([&self.file]) {
            // Without the mark they give up after `GRACE`, which is safe.
            let _ = fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(libc::F_RDLCK, FINISHING)));
        }
    }

    /// Takes the write lease. The process then gets SIGIO when another one opens the image.
    /// `EAGAIN` means that someone has it open now; other errors, that there are no leases here.
    pub(crate) fn take_lease(&self) -> nix::Result<()> {
        self.set_lease(libc::F_WRLCK)
    }

    /// Lets those who wait in `open` go on.
    pub(crate) fn yield_lease(&self) {
        // It fails only if there is no lease to yield.
        let _ = self.set_lease(libc::F_UNLCK);
    }

    #[allow(unsafe_code)]
    fn set_lease(&self, kind: i32) -> nix::Result<()> {
        // SAFETY: the descriptor is open, and F_SETLEASE takes an integer, not a pointer.
        Errno::result(unsafe { libc::fcntl(self.file.as_raw_fd(), libc::F_SETLEASE, kind) })
            .map(drop)
    }
}
