//! `sixfs run`: a mount for one command.
//!
//! This process is the daemon, and the command is its child. They share a mount namespace that
//! nobody else is in, and that ends with them.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitCode, ExitStatus};

use anyhow::{Context, Result, ensure};
use clap::Args;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SigSet, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};

use super::options::{Options, Unknown};
use super::process::{self, Guard};
use super::{about, exit_code, logging};
use crate::error::Escaped;

/// The exit codes of env(1).
pub const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

const FORWARDED: [Signal; 7] = {
    use Signal::*;
    [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM]
};

const HELP: &str = "\
Exit status: the command's, once everything is on disk; 125 if sixfs failed; 126 or 127 if the
command could not be run. For the options, see sixfs mount --help.

Examples:
  sixfs run env.img env -- python3 -m venv env
  sixfs run -o ro env.img env -- env/bin/python job.py";

/// Mount an image for one command alone, and run that
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Run {
    /// Mount options, separated by commas
    #[arg(short, long)]
    options: Vec<String>,
    /// The image file or block device
    image: PathBuf,
    /// Where the command finds it
    dir: PathBuf,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self) -> ExitCode {
        match self.serve() {
            Err(error) => exit_code("sixfs", Err(error), FAILED),
            Ok(Err(error)) => {
                let code = if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
                let name = Escaped(self.command[0].as_encoded_bytes()).to_string();
                exit_code("sixfs", Err(error).context(name), code)
            }
            Ok(Ok(status)) => exit_like(status),
        }
    }

    /// Mounts, runs the command and unmounts. The outer error is ours, and the inner result is what
    /// became of the command.
    fn serve(&self) -> Result<io::Result<ExitStatus>> {
        let options = Options::parse(&self.options, Unknown::Refuse)?;
        ensure!(!options.remount, "there is nothing to remount");
        match &options.log {
            Some(path) => about(path, || Ok(logging::log_to_file(path)?))?,
            None => logging::log_to_stderr(),
        }
        let place = super::mount::mount_point(&self.dir)?;
        let private = go_private()?;
        let mask = SigSet::thread_get_mask()?;
        let signals =
            SignalFd::with_flags(&process::take_over(&FORWARDED)?, SfdFlags::SFD_CLOEXEC)?;
        let daemon = super::mount::start(&self.image, place, options)?;
        let _guard = if private { None } else { Guard::start(&daemon)? };
        let stop = daemon.stopper();
        std::thread::scope(|threads| {
            let daemon = threads.spawn(|| daemon.run());
            let status = self.run_command(mask, signals);
            stop();
            let outcome = daemon.join().ok().context("the daemon has failed")?;
            about(&self.image, || outcome)?;
            Ok(status)
        })
    }

    /// Runs the command with the signal mask `mask`, and forwards `signals` to it until it ends.
    fn run_command(&self, mask: SigSet, signals: SignalFd) -> io::Result<ExitStatus> {
        let mut child = self.spawn(mask)?;
        let pid = Pid::from_raw(child.id() as i32);
        std::thread::spawn(move || forward(&signals, pid));
        child.wait()
    }

    #[allow(unsafe_code)]
    fn spawn(&self, mask: SigSet) -> io::Result<Child> {
        let mut command = Command::new(&self.command[0]);
        // The mount may have covered the working directory, so enter that again by its name.
        if let Ok(here) = std::env::current_dir()
            && here.is_dir()
        {
            command.current_dir(here);
        }
        let prepare = move || {
            // If we die, the command must die too, since it would be left with a dead mount.
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            Ok(mask.thread_set_mask()?)
        };
        // SAFETY: both are plain system calls, which are safe between fork and exec.
        unsafe { command.pre_exec(prepare) }.args(&self.command[1..]).spawn()
    }
}

/// Forwards the signals that were meant for the command. Signals that are typed at a terminal are
/// left out, because the command gets those directly.
fn forward(signals: &SignalFd, child: Pid) {
    while let Ok(Some(info)) = signals.read_signal() {
        let signal = Signal::try_from(info.ssi_signo as i32).ok();
        let typed = info.ssi_code == libc::SI_KERNEL
            && matches!(signal, Some(Signal::SIGINT | Signal::SIGQUIT));
        if !typed {
            // The command may have ended.
            let _ = kill(child, signal);
        }
    }
}

/// Ends as the command did. A shell stops its script only if its child has died of the interrupt.
fn exit_like(status: ExitStatus) -> ExitCode {
    if status.signal() == Some(libc::SIGINT) {
        let unblocked = SigSet::from(Signal::SIGINT).thread_unblock();
        if unblocked.is_ok() {
            let _ = raise(Signal::SIGINT);
        }
    }
    if let Some(code) = status.code() {
        ExitCode::from(code as u8)
    } else if let Some(signal) = status.signal() {
        ExitCode::from((128 + signal) as u8)
    } else {
        ExitCode::FAILURE
    }
}

/// Moves into a mount namespace of our own, if that is allowed. Returns whether it was.
#[allow(unsafe_code)]
fn go_private() -> Result<bool> {
    // Some systems refuse only half-way, and there is no way back. So a child tries first.
    // SAFETY: no other thread has been started, so the child's copy of the process is whole.
    let allowed = match unsafe { unistd::fork() }? {
        ForkResult::Child => std::process::exit(enter_namespaces().is_err().into()),
        ForkResult::Parent { child } => waitpid(child, None)? == WaitStatus::Exited(child, 0),
    };
    if allowed {
        enter_namespaces().context("cannot make a mount namespace")?;
    }
    Ok(allowed)
}

fn enter_namespaces() -> io::Result<()> {
    if unshare(CloneFlags::CLONE_NEWNS).is_err() {
        let uid = unistd::geteuid();
        let gid = unistd::getegid();
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
        std::fs::write("/proc/self/setgroups", "deny")?;
        std::fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
        std::fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
    }
    // Mounts that are made outside still appear in this namespace, but ours does not appear
    // outside.
    Ok(mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)?)
}
