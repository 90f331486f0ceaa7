//! The warden: the keeper's parent when the mount is shared.
//!
//! A private mount goes by itself with the last process that can see it. A shared one has to be
//! unmounted, and not before the job's last process has ended. The warden occupies the directory until
//! then. It is in a session of its own, so that it lives on if the job's process group is killed.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid, getsid};

use super::family::{children, wait_any};
use super::mount::Joined;
use crate::cli::process;
use crate::sys::proc::Process;

/// Splits this process into a warden and its child, and returns in the child only. That must exit
/// with 0 if the processes that it leaves may live on.
#[allow(unsafe_code)]
pub fn start(mount: &Joined) -> io::Result<()> {
    let occupation = mount.venue.occupy()?;
    prctl::set_child_subreaper(true)?;
    // SAFETY: no other thread has been started, so the child's copy of the process is whole.
    let ForkResult::Parent { child } = unsafe { unistd::fork() }? else { return Ok(()) };
    // None of these can fail in a new process, and none would be a reason to abandon the job.
    let _ = unistd::setsid();
    let _ = prctl::set_name(c"warden");
    let _ = process::detach(&[occupation.as_raw_fd()]);
    watch(child, occupation);
    mount.venue.tidy(&mount.dir);
    std::process::exit(0)
}

/// Returns when the job has no process left, and ends the `occupation`.
fn watch(keeper: Pid, occupation: UnixListener) {
    if waitpid(keeper, None) == Ok(WaitStatus::Exited(keeper, 0)) {
        while wait_any(0).is_ok() {}
    } else {
        kill_descendants();
    }
    drop(occupation);
}

/// Kills this process's descendants. The children of each become ours when it dies.
fn kill_descendants() {
    loop {
        let mut doomed = children();
        doomed.retain(|&child| !serves_others(child));
        if doomed.is_empty() {
            return;
        }
        for &child in &doomed {
            // One that we may not kill is waited for.
            let _ = kill(child, Signal::SIGKILL);
        }
        for child in doomed {
            while waitpid(child, None) == Err(Errno::EINTR) {}
        }
    }
}

/// Whether it is the daemon or the warden of another mount, which the job has made. Other jobs may be
/// using that, and it ends by itself.
fn serves_others(process: Pid) -> bool {
    let name = Process::Other(process.as_raw()).name();
    matches!(&*name, "sixfs" | "warden") && getsid(Some(process)) == Ok(process)
}
