//! `sixfs run`: a mount for one command.
//!
//! ```text
//! run ─┬─ (warden) ── keeper ── command ── ...
//!      └─ daemon
//! ```
//!
//! `run` stands in for the command towards the caller: it takes its signals, stops when it stops, and
//! exits as it did once its work is on disk. The keeper knows which of the job's processes are left.
//! Those three are in the caller's process group. The daemon heeds no signal, and serves until every run
//! that uses it has left. Only a shared mount needs a warden.
//!
//! # Nothing lands on the host
//!
//! 1. The command starts only once the mount has answered, and the keeper pins the mount.
//! 2. While any process of the job is left, the mount stays. If the daemon has ended, it stays as a
//!    dead mount, where every call fails. No later run replaces it meanwhile.
//! 3. If someone else removes the mount all the same, `run` fails.
//!
//! If the warden is killed too, the mount stays only while the processes that are left have something open
//! in it. The next mount fails if one of them writes to the directory while it replaces the dead one.

mod command;
mod directory;
mod family;
mod keeper;
mod link;
mod mount;
mod namespace;
mod terms;
mod warden;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use nix::poll::PollTimeout;
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill, raise};
use nix::sys::wait::waitpid;
use nix::unistd::{self, ForkResult, Pid};

use super::options::{Options, Unknown};
use super::{about, exit_code, limits, process};
use crate::daemon::membership::Notice;
use crate::daemon::signals::let_through;
use crate::error::Escaped;
use crate::sys::mounts;
use command::{Child, Settings};
use keeper::{Keeper, Outcome};
use link::{Inbox, Link, Message, wait_for_any};
use mount::{Joined, Scope};

/// The exit codes of env(1).
pub const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

const HELP: &str = "\
Exit status: the command's, once everything is on disk; 125 if sixfs failed; 126 or 127 if the
command could not be run. For the options, see sixfs mount --help.

Examples:
  sixfs run env.img env -- python3 -m venv env
  sixfs run -o ro env.img env -- env/bin/python job.py
  sixfs run -o scratch env.zst env -- sh -c 'env/bin/pip install rich && env/bin/python job.py'
  sixfs run https://example.org/env.zst env -- env/bin/python job.py
  mpirun sixfs run --shared env.zst env -- env/bin/python job.py";

/// Mount an image for a command, and run that
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Run {
    /// Mount options, separated by commas
    #[arg(short, long)]
    options: Vec<String>,
    /// Use no namespace, and share the mount with your other runs of this image on this directory
    #[arg(long)]
    shared: bool,
    /// The image: a file, a block device, or the URL of a packed one
    image: PathBuf,
    /// Where the command finds it. Without --shared it need not exist.
    dir: PathBuf,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// A command that has been started. The keeper takes the end of this to mean that `run` has gone.
struct Job {
    /// The keeper, or its warden.
    child: Pid,
    /// The mount's `major:minor`.
    device: String,
    link: Link,
    inbox: Inbox,
}

/// What became of the command.
enum Fate {
    Ended { status: ExitStatus, has_leftovers: bool },
    NotStarted(io::Error),
}

impl Run {
    pub fn run(self) -> ExitCode {
        match self.mount_and_run() {
            Ok(Some(Fate::Ended { status, .. })) => command::exit_like(status),
            Ok(Some(Fate::NotStarted(error))) => self.report_not_started(error),
            Ok(None) => FAILED.into(),
            Err(error) => exit_code("sixfs", Err(error), FAILED),
        }
    }

    fn report_not_started(&self, error: io::Error) -> ExitCode {
        let name = Escaped(self.command[0].as_encoded_bytes()).to_string();
        if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EMFILE)) {
            return exit_code("sixfs", Err(limits::explain(&name, error)), FAILED);
        }
        let code = if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
        exit_code("sixfs", Err(error).context(name), code)
    }

    /// Returns nothing if the daemon could not start, and has said why.
    fn mount_and_run(&self) -> Result<Option<Fate>> {
        let options = Options::parse(&self.options, Unknown::Refuse)?;
        ensure!(!options.nofail, "nofail does not apply: the command needs its image");
        ensure!(!options.remount, "there is nothing to remount");
        options.read_secrets(&self.image)?;
        let settings = Settings::save()?;
        let here = std::env::current_dir().ok();
        let scope = if self.shared { Scope::Shared } else { Scope::Private };
        // Until we have joined, signals have their usual effect on us.
        let Some(mut mount) = mount::join(&self.image, &self.dir, options, scope)? else {
            return Ok(None);
        };

        let job = match self.start_job(&mut mount, here.as_deref(), settings) {
            Ok(job) => job,
            Err(error) => {
                about(&self.image, || mount.leave(Notice::Leave))?;
                return Err(error);
            }
        };
        let mut fate = job.stand_in(mount.scope);
        if let Ok(Fate::NotStarted(error)) = &mut fate
            && error.kind() == ErrorKind::NotFound
            && let Some(cause) =
                command::what_is_missing(&self.command[0], &here.unwrap_or_default())
        {
            *error = io::Error::new(ErrorKind::NotFound, cause);
        }
        let notice = match fate {
            Ok(Fate::Ended { has_leftovers: false, .. } | Fate::NotStarted(_)) => Notice::Leave,
            Ok(Fate::Ended { has_leftovers: true, .. }) | Err(_) => Notice::Linger,
        };
        // `umount -f` cuts the daemon off, and leaves a dead mount.
        let is_mounted =
            mounts::all()?.iter().any(|mount| mount.device == job.device && !mount.is_dead());
        about(&self.image, || mount.leave(notice))?;
        ensure!(
            is_mounted,
            "{}: the mount was removed while the command ran, so its later work is not in the image",
            Escaped::path(&self.dir)
        );
        fate.map(Some)
    }

    /// Starts the keeper, which starts the command.
    fn start_job(
        &self,
        mount: &mut Joined,
        here: Option<&Path>,
        settings: Settings,
    ) -> Result<Job> {
        // This blocks our signals. If one killed us while we use the mount, the daemon could find that busy.
        let inbox = Inbox::open()?;
        let (pin, device) = mount.pin()?;
        // If the mount has covered the working directory, the command gets the one in the image.
        if let Some(here) = here.filter(|here| here.starts_with(&mount.dir)) {
            about(here, || {
                std::env::set_current_dir(here).context("cannot enter it in the image")
            })?;
        }
        let (ours, theirs) = Link::pair()?;
        let run = unistd::getpid();
        let child = match process::fork("a process")? {
            ForkResult::Parent { child } => child,
            ForkResult::Child => {
                drop(ours);
                let outcome = self.be_keeper(run, mount, pin, &theirs, &inbox, settings);
                std::process::exit(match outcome {
                    Ok(Outcome::Reported) => 0,
                    Ok(Outcome::Abandoned) => 1,
                    Err(error) => {
                        theirs.send(Message::NotStarted(
                            error.raw_os_error().unwrap_or(libc::EINVAL),
                        ));
                        1
                    }
                });
            }
        };
        // The working directory may be in the mount, and would keep that busy. The root is always there.
        let _ = unistd::chdir("/");
        Ok(Job { child, device, link: ours, inbox })
    }

    /// The keeper's life.
    fn be_keeper(
        &self,
        run: Pid,
        mount: &mut Joined,
        pin: File,
        link: &Link,
        inbox: &Inbox,
        settings: Settings,
    ) -> io::Result<Outcome> {
        let pin = if mount.scope == Scope::Shared { warden::start(mount, pin)? } else { pin };
        // `killall sixfs` must reach `run` and not the keeper, or the signal would not be passed on.
        prctl::set_name(c"keeper")?;
        prctl::set_child_subreaper(true)?;
        let command = Child::fork(&self.command, settings)?;
        let own =
            [pin.as_fd(), link.as_fd(), inbox.as_fd(), command.as_fd()].map(|fd| fd.as_raw_fd());
        process::detach(&[&own[..], &[mount.membership.as_raw_fd()]].concat())?;
        Ok(Keeper::new(run, command, link, inbox).keep())
    }
}

impl Job {
    /// Stands in for the command until the job is over.
    fn stand_in(&self, scope: Scope) -> Result<Fate> {
        let fate = loop {
            wait_for_any(&[self.inbox.as_fd(), self.link.as_fd()], PollTimeout::NONE);
            self.report_signals();
            if !self.link.is_ready() {
                continue;
            }
            match self.link.receive() {
                Some(Message::Stopped(signal)) => stop_too(Signal::try_from(signal)?, &self.link)?,
                Some(Message::Ended { status, has_leftovers }) => {
                    break Fate::Ended { status: ExitStatus::from_raw(status), has_leftovers };
                }
                Some(Message::NotStarted(errno)) => {
                    break Fate::NotStarted(io::Error::from_raw_os_error(errno));
                }
                Some(Message::Continued | Message::Signal { .. }) => {}
                None => bail!("the command's keeper has been killed, so its status is unknown"),
            }
        };
        let has_leftovers = matches!(fate, Fate::Ended { has_leftovers: true, .. });
        // A warden stays with the processes that are left.
        if !(has_leftovers && scope == Scope::Shared) {
            waitpid(self.child, None)?;
        }
        Ok(fate)
    }

    /// Tells the keeper of the signals that we have got.
    fn report_signals(&self) {
        let arrivals = self.inbox.take_all();
        // If we have just been continued, the others may have been pending for as long as we were stopped.
        let late = arrivals.iter().any(|arrival| arrival.number == libc::SIGCONT);
        for arrival in arrivals {
            if arrival.number != libc::SIGCHLD {
                self.link.send(Message::Signal { arrival, late });
            }
        }
    }
}

/// Stops by the `signal` that has stopped the command, unless that has been continued already.
fn stop_too(signal: Signal, link: &Link) -> nix::Result<()> {
    // The signal is blocked, so it stays pending, and any later SIGCONT cancels it. If the command was
    // continued before that, the keeper's message is waiting, and we cancel the signal ourselves.
    raise(signal)?;
    if link.is_ready() {
        kill(unistd::getpid(), Signal::SIGCONT)?;
    }
    let_through(signal)
}
