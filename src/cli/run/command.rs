//! Starting the command as the caller would have, and ending as it did.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::{SigHandler, SigSet, Signal, raise, signal};
use nix::unistd::Pid;

use crate::fuse::signals::{is_ignored, let_through};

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

/// Starts the command that `words` name. The caller waits for it.
#[allow(unsafe_code)]
pub fn spawn(words: &[OsString], settings: Settings) -> io::Result<Pid> {
    let mut command = Command::new(&words[0]);
    let prepare = move || {
        // Without its keeper, nobody would wait for its work to be on disk.
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        Ok(settings.restore()?)
    };
    // SAFETY: these are plain system calls, which are safe between fork and exec.
    let child = unsafe { command.pre_exec(prepare) }.args(&words[1..]).spawn()?;
    Ok(Pid::from_raw(child.id() as i32))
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
