//! The warden: the keeper's parent when the mount is shared.
//!
//! A private mount goes by itself with the last process that can see it. A shared one has to be
//! unmounted, and not before the job's last process has ended. Until then the warden keeps its root open,
//! and so in use. It is in a session of its own, so that it lives on if the job's process group is killed.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid, getsid};

use super::family::{children, wait_any};
use super::mount::Joined;
use crate::cli::process;
use crate::sys::proc::Process;

/// Splits this process into a warden and its child, and returns `pin` in the child only. That must exit
/// with 0 if the processes that it leaves may live on.
#[allow(unsafe_code)]
pub fn start(mount: &Joined, pin: File) -> io::Result<File> {
    prctl::set_child_subreaper(true)?;
    // SAFETY: no other thread has been started, so the child's copy of the process is whole.
    let ForkResult::Parent { child } = unsafe { unistd::fork() }? else { return Ok(pin) };
    // None of these can fail in a new process, and none would be a reason to abandon the job.
    let _ = unistd::setsid();
    let _ = prctl::set_name(c"warden");
    let _ = process::detach(&[pin.as_raw_fd()]);
    watch(child);
    drop(pin);
    mount.venue.tidy(&mount.dir);
    std::process::exit(0)
}

/// Returns when the job has no process left. The children of each become ours when it dies, so the
/// kernel can tell that, whatever `/proc` hides.
fn watch(keeper: Pid) {
    let is_abandoned = waitpid(keeper, None) != Ok(WaitStatus::Exited(keeper, 0));
    loop {
        if is_abandoned {
            for child in children().into_iter().filter(|&child| !serves_others(child)) {
                // One that we may not kill is waited for.
                let _ = kill(child, Signal::SIGKILL);
            }
        }
        if wait_any(0) == Err(Errno::ECHILD) {
            return;
        }
    }
}

/// Whether it is the daemon or the warden of another mount, which the job has made. Other jobs may be
/// using that, and it ends by itself.
fn serves_others(process: Pid) -> bool {
    let name = Process::Other(process.as_raw()).name();
    matches!(&*name, "sixfs" | "warden") && getsid(Some(process)) == Ok(process)
}
