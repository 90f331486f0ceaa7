//! A daemon's manners as a process: going into the background, signals, and cleaning up after it.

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
#[allow(unsafe_code)]
pub fn take_over(signals: &[Signal]) -> Result<SigSet> {
    let is_heeded = |&signal: &Signal| {
        let mut action = std::mem::MaybeUninit::<libc::sigaction>::zeroed();
        // SAFETY: with no new action it only fills in the old one, and all zeros is a valid one too.
        unsafe {
            libc::sigaction(signal as _, std::ptr::null(), action.as_mut_ptr());
            action.assume_init().sa_sigaction != libc::SIG_IGN
        }
    };
    let heeded: SigSet = signals.iter().copied().filter(is_heeded).collect();
    Ok(heeded.thread_block().map(|()| heeded)?)
}

/// Unmount a connection whose daemon has died, once standard input ends
#[derive(Args)]
pub struct Guard {
    device: String,
}

impl Guard {
    /// Starts a process that outlives this one, however that ends. Keep the result until then.
    pub fn start(daemon: &Daemon) -> Result<Option<Child>> {
        let mut guard = Command::new("/proc/self/exe");
        guard.arg0("sixfs").arg("guard").current_dir("/").process_group(0);
        guard.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        daemon
            .device()
            .map(|device| guard.arg(device).spawn())
            .transpose()
            .context("cannot start its guard")
    }

    pub fn run(self) -> Result<()> {
        io::copy(&mut io::stdin(), &mut io::sink())?;
        // After a proper unmount, the number may be a new mount's by now.
        let mut dead = mounts::of(&self.device)?.filter(mounts::Mount::is_dead);
        Ok(dead.try_for_each(|mount| mounts::unmount(&mount.dir, MntFlags::MNT_DETACH))?)
    }
}

/// The command that the user ran, which waits until the daemon is ready or has failed.
pub struct Parent {
    ready: PipeWriter,
    /// Descriptors that the daemon must not keep open, or whoever reads them would wait for it.
    inherited: Vec<RawFd>,
}

impl Parent {
    /// Returns in the child only. That may go on using the descriptor `kept`.
    #[allow(unsafe_code)]
    pub fn fork(failure: u8, kept: Option<RawFd>) -> Result<Self> {
        let names: Vec<_> =
            std::fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.path()).collect();
        let still_open = names.iter().filter(|path| path.symlink_metadata().is_ok());
        let inherited = still_open
            .filter_map(|path| path.file_name()?.to_str()?.parse().ok())
            .filter(|&fd| fd > 2 && Some(fd) != kept)
            .collect();
        let (mut readiness, ready) = io::pipe()?;
        // SAFETY: no other thread has been started, so the child's copy of the process is whole.
        let ForkResult::Parent { child } =
            (unsafe { unistd::fork() }).context("cannot start the daemon")?
        else {
            unistd::setsid()?;
            return Ok(Self { ready, inherited });
        };
        drop(ready);
        if readiness.read_exact(&mut [0]).is_ok() {
            std::process::exit(0);
        }
        match waitpid(child, None)? {
            // It has said why.
            WaitStatus::Exited(..) => std::process::exit(failure.into()),
            status => Err(anyhow!("the daemon died while starting: {status:?}")),
        }
    }

    /// Lets go of all that the caller gave us, runs `last`, and lets the caller go on.
    pub fn release<T>(mut self, last: impl FnOnce() -> Result<T>) -> Result<T> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::chdir("/")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        self.inherited
            .into_iter()
            .filter(|&fd| fd != null.as_raw_fd())
            .try_for_each(unistd::close)?;
        let result = last()?;
        // The mount stands even if the parent has been killed.
        let _ = self.ready.write_all(&[0]);
        Ok(result)
    }
}
