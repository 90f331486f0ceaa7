//! The daemon as a process: going into the background, and the guard process that unmounts after the
//! daemon has died.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Args;
use nix::mount::MntFlags;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};

use super::limits;
use crate::daemon::Daemon;
use crate::daemon::signals::{Signals, set_ignored};
use crate::sys::mounts::{self, Mount};
use crate::sys::proc::{self, Process};

/// How often the guard tries to unmount what is in use.
const RETRY: Duration = Duration::from_millis(500);

/// Lets us wait for our children and helpers, even if the caller ignores SIGCHLD.
pub fn keep_exit_statuses() {
    set_ignored(Signal::SIGCHLD, false).expect("SIGCHLD can be handled");
}

/// Makes a write past `ulimit -f` fail with an error, where it would kill us.
pub fn survive_file_limit() {
    set_ignored(Signal::SIGXFSZ, true).expect("SIGXFSZ can be handled");
}

/// Forks. Call it before any thread starts. `what` names the child in an error.
#[allow(unsafe_code)]
pub fn fork(what: &str) -> Result<ForkResult> {
    // SAFETY: no other thread has been started, so the child's copy of the process is whole.
    unsafe { unistd::fork() }.map_err(|errno| limits::explain(what, errno))
}

/// Unmount a connection whose daemon has died, once standard input ends and nobody uses it
#[derive(Args)]
pub struct Guard {
    device: String,
}

impl Guard {
    /// Starts a process that outlives this one, however this one ends. The guard acts when the
    /// result is dropped, so keep it until the end. A mount that we did not make gets no guard.
    pub fn start(daemon: &Daemon) -> Result<Option<Child>> {
        let Some(device) = daemon.device() else { return Ok(None) };
        let mut guard = Command::new(Process::This.path("exe"));
        guard.arg0("sixfs").arg("guard").arg(device).current_dir("/").process_group(0);
        guard.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Some(guard.spawn().map_err(|error| limits::explain("its guard", error))?))
    }

    pub fn run(self) -> Result<()> {
        Signals::block_warnings()?;
        io::copy(&mut io::stdin(), &mut io::sink())?;
        // After a proper unmount, the device number may belong to a new mount by now.
        while let Some(mount) = mounts::of(&self.device)?.find(Mount::is_dead) {
            if mounts::unmount(&mount.dir, MntFlags::empty()).is_err() {
                std::thread::sleep(RETRY);
            }
        }
        Ok(())
    }
}

/// The open descriptors, except for standard input, output and error, and for those that are `kept`.
fn open_descriptors(kept: &[RawFd]) -> io::Result<Vec<RawFd>> {
    let mut descriptors = proc::open_descriptors()?;
    descriptors.retain(|fd| *fd > 2 && !kept.contains(fd));
    Ok(descriptors)
}

/// Gives up the working directory, and every descriptor that is not `kept`.
pub fn detach(kept: &[RawFd]) -> io::Result<()> {
    for fd in open_descriptors(kept)? {
        unistd::close(fd)?;
    }
    leave_caller(StandardError::Close)
}

/// What becomes of standard error when a process leaves its caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StandardError {
    Keep,
    Close,
}

fn leave_caller(standard_error: StandardError) -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    unistd::chdir("/")?;
    unistd::dup2_stdin(&null)?;
    unistd::dup2_stdout(&null)?;
    if standard_error == StandardError::Close {
        unistd::dup2_stderr(&null)?;
    }
    Ok(())
}

/// A daemon that is starting, and for which its parent waits.
pub struct Startup {
    ready: PipeWriter,
    /// Descriptors that the daemon must not keep open, or whoever reads them would wait for it.
    inherited: Vec<RawFd>,
}

/// The parent's view of that daemon.
pub struct Starting {
    daemon: Pid,
    readiness: PipeReader,
}

pub enum Forked {
    Daemon(Startup),
    Parent(Starting),
}

impl Startup {
    /// Forks a daemon, in a session of its own. It may go on using the descriptors that are `kept`.
    /// While it waits for its image, it dies with its parent, so that Ctrl-C ends the wait.
    pub fn fork(kept: &[RawFd]) -> Result<Forked> {
        let inherited = open_descriptors(kept)?;
        let (readiness, ready) =
            io::pipe().map_err(|error| limits::explain("the daemon", error))?;
        let parent = unistd::getpid();
        if let ForkResult::Parent { child } = fork("the daemon")? {
            return Ok(Forked::Parent(Starting { daemon: child, readiness }));
        }
        unistd::setsid()?;
        set_pdeathsig(Signal::SIGKILL)?;
        ensure!(unistd::getppid() == parent, "the daemon's parent has gone");
        Ok(Forked::Daemon(Self { ready, inherited }))
    }

    /// Stops dying with the parent. Call it before mounting, or that could leave a dead mount.
    pub fn outlive_parent() -> nix::Result<()> {
        set_pdeathsig(None)
    }

    /// Gives up the working directory and the descriptors that we inherited, runs `last`, and then
    /// tells the parent that the daemon is ready.
    pub fn release<T>(
        mut self,
        standard_error: StandardError,
        last: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        for fd in self.inherited {
            unistd::close(fd)?;
        }
        leave_caller(standard_error)?;
        let result = last()?;
        // The mount stands even if the parent has been killed.
        let _ = self.ready.write_all(&[0]);
        Ok(result)
    }
}

impl Starting {
    /// Returns the daemon's id once it is ready, or nothing if it has failed and has said why.
    pub fn wait_until_ready(mut self) -> Result<Option<Pid>> {
        if self.readiness.read_exact(&mut [0]).is_ok() {
            return Ok(Some(self.daemon));
        }
        match waitpid(self.daemon, None)? {
            WaitStatus::Exited(..) => Ok(None),
            status => bail!("the daemon died while starting: {status:?}"),
        }
    }
}
