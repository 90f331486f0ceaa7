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
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use super::{Access, ImageHandle};
use crate::sys::proc::{self, Process};
use crate::sys::stack;

/// How long a daemon gets to notice an unmount and mark itself as finishing.
pub(crate) const GRACE: Duration = Duration::from_secs(2);
/// The pause between two tries doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(64);
/// A daemon marks itself as finishing by a lock on this byte, which is past the end of any image.
const FINISHING: u64 = 1 << 62;

/// The error for a `file` that another program is using. It names the program if that can be found.
pub(super) fn busy(file: &File) -> io::Error {
    let holder = holder(file).unwrap_or("another program, perhaps on another machine".into());
    io::Error::new(io::ErrorKind::ResourceBusy, format!("already mounted, or in use by {holder}"))
}

/// Describes another process that has a `flock` on `file`.
fn holder(file: &File) -> Option<String> {
    let id = proc::flock_holder(file)?;
    Some(format!("process {id} ({})", Process::Other(id).name().escape_debug()))
}

pub fn byte_lock(kind: i32, at: u64) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: 0, l_start: at as _, l_len: 1, l_pid: 0 }
}

/// Whether another program has a lock on just the byte `at`. A longer lock does not count, because
/// NFS and SMB show a `flock` as a lock on all bytes.
fn is_marked(file: &File, at: u64) -> bool {
    let mut lock = byte_lock(libc::F_WRLCK, at);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok()
        && lock.l_type != libc::F_UNLCK as i16
        && lock.l_len == 1
}

/// Whether another sixfs is reading the filesystem at `start`. Call it with a reader's lock held,
/// which rules out that the other one is writing.
pub(super) fn has_other_reader(file: &File, start: u64) -> bool {
    is_marked(file, start)
}

/// Tries once to lock the filesystem at `start`, and returns whether that worked. Filesystems at
/// different offsets share the `flock` on the file, and each locks its own first byte. So does a writer
/// that has the `flock` alone, because a file server sees its clients' `flock` as a lock on all bytes.
fn try_acquire(file: &File, access: Access, start: u64) -> io::Result<bool> {
    let alone = access.writes() && start == 0;
    let flocked = if alone { file.try_lock() } else { file.try_lock_shared() };
    match flocked {
        Err(TryLockError::WouldBlock) => return Ok(false),
        // SMB says EACCES when the file is locked.
        Err(TryLockError::Error(error)) if error.raw_os_error() == Some(libc::EACCES) => {
            return Ok(false);
        }
        Err(TryLockError::Error(error)) => return Err(error),
        Ok(()) => {}
    }
    let kind = if access.writes() { libc::F_WRLCK } else { libc::F_RDLCK };
    match fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(kind, start))) {
        Ok(_) => Ok(true),
        Err(Errno::EAGAIN) => Ok(false),
        // On SMB our own `flock` is in the way, and has locked that byte already.
        Err(_) if alone => Ok(true),
        Err(Errno::EACCES) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

/// Locks the filesystem that begins at byte `start` of `file`. It tries for as long as `grace`, or
/// as the holder is marked as finishing.
pub(super) fn acquire(file: &File, access: Access, start: u64, grace: Duration) -> io::Result<()> {
    let mut deadline = Instant::now() + grace;
    let mut pause = FIRST_PAUSE;
    loop {
        match try_acquire(file, access, start) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            Err(error) => return go_without_lock(error, access),
        }
        if is_marked(file, FINISHING) {
            deadline = Instant::now() + GRACE;
        } else if Instant::now() > deadline {
            return Err(busy(file));
        }
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Decides whether to go on after locking has failed with `error`. That is allowed only if the host
/// has no locks, and then not for `Access::Write`.
fn go_without_lock(error: io::Error, access: Access) -> io::Result<()> {
    // NFS without a lock manager says ENOLCK, and Lustre without `flock` says ENOSYS.
    if !matches!(error.raw_os_error(), Some(libc::ENOLCK | libc::ENOSYS | libc::EOPNOTSUPP)) {
        return Err(error);
    }
    if access == Access::Write {
        return Err(io::Error::other(format!(
            "its host has no locks ({error}); if nobody else can be using it, \
             mount with -o nolock, or give other commands --nolock"
        )));
    }
    Ok(())
}

/// Locks the files behind a loop device, which are the same image by other names.
pub(super) fn acquire_below(
    device: &Path,
    access: Access,
    start: u64,
    grace: Duration,
) -> io::Result<Vec<File>> {
    let mut locked = Vec::new();
    for below in stack::below(device) {
        // A file that is deleted, or closed to us, cannot be locked.
        let Ok(file) = access.open_options().open(&below.path) else { continue };
        acquire(&file, access, below.offset + start, grace)?;
        locked.push(file);
    }
    Ok(locked)
}

impl ImageHandle {
    /// Tells other sixfs commands to wait for the image, because it will be free soon.
    pub(crate) fn mark_finishing(&self) {
        for file in self.other_locked.iter().chain([&self.file]) {
            // Without the mark they give up after `GRACE`, which is safe.
            let _ = fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(libc::F_RDLCK, FINISHING)));
        }
    }

    /// Takes the write lease. The process then gets SIGIO when another one opens the image.
    /// `EAGAIN` means that someone has it open now; other errors, that there are no leases here.
    pub(crate) fn take_lease(&self) -> nix::Result<()> {
        self.set_lease(libc::F_WRLCK)
    }

    /// Gives up the lease, which lets programs that wait in `open` go on.
    pub(crate) fn yield_lease(&self) {
        // It fails only if there is no lease to yield.
        let _ = self.set_lease(libc::F_UNLCK);
    }

    #[allow(unsafe_code)]
    fn set_lease(&self, kind: i32) -> nix::Result<()> {
        // SAFETY: the descriptor is open, and F_SETLEASE takes an integer, not a pointer.
        let status = unsafe { libc::fcntl(self.file.as_raw_fd(), libc::F_SETLEASE, kind) };
        Errno::result(status)?;
        Ok(())
    }
}
