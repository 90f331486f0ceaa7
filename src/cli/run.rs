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

use super::options::Options;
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
            Ok(Ok(status)) => pass_on(status),
        }
    }

    /// Returns what became of the command, if all is on disk.
    fn serve(&self) -> Result<io::Result<ExitStatus>> {
        let options = Options::parse(&self.options, false)?;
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
            let status = self.spawn(mask).and_then(|mut child| {
                let pid = Pid::from_raw(child.id() as i32);
                std::thread::spawn(move || forward(&signals, pid));
                child.wait()
            });
            stop();
            let outcome = daemon.join().ok().context("the daemon has failed")?;
            about(&self.image, || outcome).map(|()| status)
        })
    }

    #[allow(unsafe_code)]
    fn spawn(&self, mask: SigSet) -> io::Result<Child> {
        let mut command = Command::new(&self.command[0]);
        // The working directory may be the one that has just been covered.
        if let Some(here) = std::env::current_dir().ok().filter(|here| here.is_dir()) {
            command.current_dir(here);
        }
        let prepare = move || {
            // Without us it would have a dead mount.
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            Ok(mask.thread_set_mask()?)
        };
        // SAFETY: both are plain system calls, which are safe between fork and exec.
        unsafe { command.pre_exec(prepare) }.args(&self.command[1..]).spawn()
    }
}

/// Sends on the signals that were meant for the command. A terminal's keys reach it by themselves.
fn forward(signals: &SignalFd, child: Pid) {
    while let Ok(Some(info)) = signals.read_signal() {
        let signal = Signal::try_from(info.ssi_signo as i32).ok();
        let typed = info.ssi_code == libc::SI_KERNEL
            && matches!(signal, Some(Signal::SIGINT | Signal::SIGQUIT));
        if !typed {
            // It may have ended.
            let _ = kill(child, signal);
        }
    }
}

/// Ends as the command did. A shell stops its script only if its child has died of the interrupt.
fn pass_on(status: ExitStatus) -> ExitCode {
    if status.signal() == Some(libc::SIGINT) {
        let _ = SigSet::from(Signal::SIGINT).thread_unblock().and_then(|()| raise(Signal::SIGINT));
    }
    ExitCode::from(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

/// Moves into a mount namespace of our own, if that is allowed.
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
        let (uid, gid) = (unistd::geteuid(), unistd::getegid());
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
        std::fs::write("/proc/self/setgroups", "deny")?;
        std::fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
        std::fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
    }
    // Other mounts still come in, and ours does not go out.
    Ok(mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)?)
}
