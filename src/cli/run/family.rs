//! Finding, signalling and waiting for children. nix has no names for the real-time signals.

use nix::errno::Errno;
use nix::unistd::{Pid, getpid};

use crate::sys::proc::{self, Process};

/// `waitpid` for any child. Returns its id and its wait status, or nothing if none has changed. It
/// fails if there are no children.
#[allow(unsafe_code)]
pub fn wait_any(flags: i32) -> nix::Result<Option<(Pid, i32)>> {
    let mut status = 0;
    // SAFETY: it stores one integer.
    let pid = Errno::result(unsafe { libc::waitpid(-1, &raw mut status, flags) })?;
    Ok(if pid == 0 { None } else { Some((Pid::from_raw(pid), status)) })
}

/// `kill`, for which a negative `target` is a process group. One that has just ended is no error.
#[allow(unsafe_code)]
pub fn send(target: i32, signal: i32) {
    // SAFETY: it takes two integers.
    unsafe { libc::kill(target, signal) };
}

/// Those of our children that `/proc` shows.
pub fn children() -> Vec<Pid> {
    if !proc::has_our_ids() {
        return Vec::new();
    }
    let is_child =
        |id: &i32| Process::Other(*id).stat().is_some_and(|stat| stat.ppid == getpid().as_raw());
    proc::processes().into_iter().filter(is_child).map(Pid::from_raw).collect()
}
