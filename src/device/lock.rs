//! Keeping other programs away from an open image. Readers share it, and a writer has it alone.
//!
//! `umount` returns before the daemon has written everything. Two things close that gap:
//!
//! - Our own tools take `flock`, and wait for a holder that has marked itself as finishing.
//! - Other programs know nothing of that, but the kernel holds up their `open` while the daemon
//!   has a write lease on the file.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use super::{Access, ImageHandle, stack};

/// How long a daemon gets to notice an unmount and mark itself as finishing.
const GRACE: Duration = Duration::from_secs(2);
/// A lock on this byte, past the end of any image, is the mark.
const FINISHING: u64 = 1 << 62;

/// The refusal for a `file` that another has, with who that is if it can be known here.
pub(super) fn busy(file: &File) -> io::Error {
    let holder = holder(file).unwrap_or("another program, perhaps on another machine".into());
    io::Error::new(io::ErrorKind::ResourceBusy, format!("already mounted, or in use by {holder}"))
}

fn holder(file: &File) -> Option<String> {
    let meta = file.metadata().ok()?;
    let name =
        format!("{:02x}:{:02x}:{}", libc::major(meta.dev()), libc::minor(meta.dev()), meta.ino());
    let locks = std::fs::read_to_string("/proc/locks").ok()?;
    let pid =
        locks.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "FLOCK", _, _, pid, file, ..] if file == name => {
                pid.parse::<u32>().ok().filter(|&pid| pid != 0 && pid != std::process::id())
            }
            _ => None,
        })?;
    let command = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    Some(format!("process {pid} ({})", command.trim_ascii().escape_ascii()))
}

fn byte_lock(kind: i32, at: u64) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: 0, l_start: at as _, l_len: 1, l_pid: 0 }
}

/// Whether another has a lock on just this byte. NFS and SMB show a `flock` as one on all bytes.
fn is_marked(file: &File, at: u64) -> bool {
    let mut lock = byte_lock(libc::F_WRLCK, at);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok()
        && lock.l_type != libc::F_UNLCK as i16
        && lock.l_len == 1
}

/// Whether another sixfs is reading the filesystem at `start`, given that we may.
pub(super) fn is_shared(file: &File, start: u64) -> bool {
    is_marked(file, start)
}

/// Filesystems at different offsets share the file, and each locks its own first byte.
fn try_acquire(file: &File, access: Access, start: u64) -> io::Result<bool> {
    let alone = access.writes() && start == 0;
    match if alone { file.try_lock() } else { file.try_lock_shared() } {
        Err(TryLockError::WouldBlock) => return Ok(false),
        // SMB's word for the same.
        Err(TryLockError::Error(error)) if error.raw_os_error() == Some(libc::EACCES) => {
            return Ok(false);
        }
        Err(TryLockError::Error(error)) => return Err(error),
        Ok(()) if alone => return Ok(true),
        Ok(()) => {}
    }
    let kind = if access.writes() { libc::F_WRLCK } else { libc::F_RDLCK };
    match fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(kind, start))) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        result => Ok(result.map(|_| true)?),
    }
}

/// Locks the filesystem that begins at byte `start` of `file`.
pub(super) fn acquire(file: &File, access: Access, start: u64) -> io::Result<()> {
    let mut deadline = Instant::now() + GRACE;
    while !try_acquire(file, access, start).or_else(|error| go_without(error, access))? {
        if is_marked(file, FINISHING) {
            deadline = Instant::now() + GRACE;
        } else if Instant::now() > deadline {
            return Err(busy(file));
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// NFS without a lock manager says ENOLCK, and Lustre without `flock` says ENOSYS.
fn go_without(error: io::Error, access: Access) -> io::Result<bool> {
    match error.raw_os_error() {
        Some(libc::ENOLCK | libc::ENOSYS | libc::EOPNOTSUPP) if access != Access::Write => Ok(true),
        Some(libc::ENOLCK | libc::ENOSYS | libc::EOPNOTSUPP) => Err(io::Error::other(format!(
            "its host has no locks ({error}); if nobody else can be using it, \
             mount with -o nolock, or give other commands --nolock"
        ))),
        _ => Err(error),
    }
}

/// Locks the files behind a loop device, which are the same image by other names.
pub(super) fn acquire_below(device: &Path, access: Access, start: u64) -> io::Result<Vec<File>> {
    let open = |(path, offset): (PathBuf, u64)| {
        // One that is deleted, or closed to us, cannot be locked.
        let file = File::options().read(true).write(access.writes()).open(path).ok()?;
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
