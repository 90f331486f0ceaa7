//! The daemon as a process: going into the background, taking signals, and the guard process that
//! unmounts after the daemon has died.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use nix::mount::MntFlags;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::fuse::{Daemon, mounts};

/// Blocks those of `signals` that are not ignored, and returns them. Call it before any thread starts.
pub fn take_over(signals: &[Signal]) -> Result<SigSet> {
    let taken: SigSet = signals.iter().copied().filter(|&signal| !is_ignored(signal)).collect();
    taken.thread_block()?;
    Ok(taken)
}

#[allow(unsafe_code)]
fn is_ignored(signal: Signal) -> bool {
    let mut action = std::mem::MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action it only fills in the old one, and all zeros is a valid one too.
    unsafe {
        libc::sigaction(signal as _, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

/// Unmount a connection whose daemon has died, once standard input ends
#[derive(Args)]
pub struct Guard {
    device: String,
}

impl Guard {
    /// Starts a process that outlives this one, however this one ends. The guard acts when the
    /// result is dropped, so keep it until the end. A mount that we did not make gets no guard.
    pub fn start(daemon: &Daemon) -> Result<Option<Child>> {
        let Some(device) = daemon.device() else { return Ok(None) };
        let mut guard = Command::new("/proc/self/exe");
        guard.arg0("sixfs").arg("guard").arg(device).current_dir("/").process_group(0);
        guard.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Some(guard.spawn().context("cannot start its guard")?))
    }

    pub fn run(self) -> Result<()> {
        io::copy(&mut io::stdin(), &mut io::sink())?;
        for mount in mounts::of(&self.device)? {
            // After a proper unmount, the device number may belong to a new mount by now.
            if mount.is_dead() {
                mounts::unmount(&mount.dir, MntFlags::MNT_DETACH)?;
            }
        }
        Ok(())
    }
}

/// The command that the user ran, which waits until the daemon is ready or has failed.
pub struct Parent {
    ready: PipeWriter,
    /// Descriptors that the daemon must not keep open, or whoever reads them would wait for it.
    inherited: Vec<RawFd>,
}

/// The open descriptors other than standard input, output and error.
fn open_descriptors() -> io::Result<Vec<RawFd>> {
    let entries = std::fs::read_dir("/proc/self/fd")?;
    let paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    let mut descriptors = Vec::new();
    for path in paths {
        // The listing had a descriptor of its own, which is closed by now.
        if path.symlink_metadata().is_ok()
            && let Some(name) = path.file_name()
            && let Ok(fd) = name.to_string_lossy().parse::<RawFd>()
            && fd > 2
        {
            descriptors.push(fd);
        }
    }
    Ok(descriptors)
}

impl Parent {
    /// Forks, and returns in the child only. The child may go on using the descriptor `kept`. The
    /// parent exits once the child is ready, or with the code `failure` if the child exits first.
    #[allow(unsafe_code)]
    pub fn fork(failure: u8, kept: Option<RawFd>) -> Result<Self> {
        let mut inherited = open_descriptors()?;
        inherited.retain(|&fd| Some(fd) != kept);
        let (mut readiness, ready) = io::pipe()?;
        // SAFETY: no other thread has been started, so the child's copy of the process is whole.
        let forked = unsafe { unistd::fork() }.context("cannot start the daemon")?;
        let ForkResult::Parent { child } = forked else {
            unistd::setsid()?;
            return Ok(Self { ready, inherited });
        };
        drop(ready);
        if readiness.read_exact(&mut [0]).is_ok() {
            std::process::exit(0);
        }
        match waitpid(child, None)? {
            // The daemon has printed its own error.
            WaitStatus::Exited(..) => std::process::exit(failure.into()),
            status => Err(anyhow!("the daemon died while starting: {status:?}")),
        }
    }

    /// Gives up the working directory and the descriptors that we inherited, runs `last`, and then
    /// tells the parent that the daemon is ready.
    pub fn release<T>(mut self, last: impl FnOnce() -> Result<T>) -> Result<T> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::chdir("/")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        for fd in self.inherited {
            if fd != null.as_raw_fd() {
                unistd::close(fd)?;
            }
        }
        let result = last()?;
        // The mount stands even if the parent has been killed.
        let _ = self.ready.write_all(&[0]);
        Ok(result)
    }
}
