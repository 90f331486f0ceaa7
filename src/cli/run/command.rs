//! Starting the command as the caller would have, and ending as it did.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigHandler, SigSet, Signal, raise, signal};
use nix::unistd::{ForkResult, Pid, fork};

use crate::daemon::signals::{is_ignored, let_through};

static CALLER_IGNORES_SIGPIPE: AtomicBool = AtomicBool::new(false);

/// Rust's runtime sets SIGPIPE to be ignored before `main`, so the caller's setting is read earlier.
#[allow(unsafe_code)]
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn note_sigpipe() {
        CALLER_IGNORES_SIGPIPE.store(is_ignored(Signal::SIGPIPE), Relaxed);
    }
    note_sigpipe
};

/// The caller's signal settings, where ours differ.
#[derive(Clone, Copy)]
pub struct Settings {
    mask: SigSet,
    ignores_sigchld: bool,
}

impl Settings {
    /// Notes them, and makes sure that we can wait for our children.
    pub fn save() -> nix::Result<Self> {
        let mask = SigSet::thread_get_mask()?;
        let ignores_sigchld = is_ignored(Signal::SIGCHLD);
        set_ignored(Signal::SIGCHLD, false)?;
        Ok(Self { mask, ignores_sigchld })
    }

    fn restore(self) -> nix::Result<()> {
        set_ignored(Signal::SIGCHLD, self.ignores_sigchld)?;
        set_ignored(Signal::SIGPIPE, CALLER_IGNORES_SIGPIPE.load(Relaxed))?;
        self.mask.thread_set_mask()
    }
}

#[allow(unsafe_code)]
fn set_ignored(which: Signal, ignored: bool) -> nix::Result<()> {
    // SAFETY: no handler is installed, and the old one is not used.
    unsafe { signal(which, if ignored { SigHandler::SigIgn } else { SigHandler::SigDfl }) }?;
    Ok(())
}

/// The command's process. Until it is released, it waits with all its signals blocked.
pub struct Child {
    pub pid: Pid,
    /// A byte releases it. It answers with an errno if the command cannot be run.
    channel: UnixStream,
}

impl Child {
    /// Forks the process for the command that `words` name. All signals must be blocked.
    #[allow(unsafe_code)]
    pub fn fork(words: &[OsString], settings: Settings) -> io::Result<Self> {
        let (channel, mut theirs) = UnixStream::pair()?;
        // SAFETY: no other thread has been started, so the child's copy of the process is whole.
        if let ForkResult::Parent { child } = unsafe { fork() }? {
            return Ok(Self { pid: child, channel });
        }
        drop(channel);
        // Without its keeper, nobody would wait for its work to be on disk.
        if set_pdeathsig(Signal::SIGKILL).is_ok() && theirs.read_exact(&mut [0]).is_ok() {
            let mut command = Command::new(&words[0]);
            // SAFETY: the closure makes only plain system calls.
            let command = unsafe { command.pre_exec(move || Ok(settings.restore()?)) };
            let errno = command.args(&words[1..]).exec().raw_os_error().unwrap_or(libc::EINVAL);
            // If the keeper has gone, nobody is left to tell.
            let _ = theirs.write_all(&errno.to_ne_bytes());
        }
        std::process::exit(1)
    }

    /// Lets it run the command. This does not wait for that, since a signal may stop it first.
    pub fn release(&self) {
        // If it has been killed, the caller finds that out by waiting.
        let _ = (&self.channel).write_all(&[0]);
    }

    /// Why the command could not be run, if it could not. Call it once the process has ended.
    pub fn start_error(&self) -> Option<i32> {
        let mut errno = [0; 4];
        (&self.channel).read_exact(&mut errno).ok()?;
        Some(i32::from_ne_bytes(errno))
    }
}

impl AsFd for Child {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }
}

/// Ends as the command did. A shell stops its script only if its child has died of the interrupt.
pub fn exit_like(status: ExitStatus) -> ExitCode {
    if status.signal() == Some(libc::SIGINT) && raise(Signal::SIGINT).is_ok() {
        let _ = let_through(Signal::SIGINT);
    }
    if let Some(code) = status.code() {
        ExitCode::from(code as u8)
    } else if let Some(signal) = status.signal() {
        ExitCode::from((128 + signal) as u8)
    } else {
        ExitCode::FAILURE
    }
}
