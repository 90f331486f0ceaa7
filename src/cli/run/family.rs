//! Finding, signalling and waiting for children. nix has no names for the real-time signals.

use nix::errno::Errno;
use nix::unistd::{Pid, getpid};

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

pub fn children() -> Vec<Pid> {
    let parent = getpid().to_string();
    let mut children = Vec::new();
    for entry in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
        let Ok(pid) = entry.file_name().to_string_lossy().parse() else { continue };
        let status = std::fs::read(entry.path().join("status")).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        if status.lines().find_map(|line| line.strip_prefix("PPid:")).map(str::trim)
            == Some(&parent)
        {
            children.push(Pid::from_raw(pid));
        }
    }
    children
}
