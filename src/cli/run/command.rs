//! Starting the command as the caller would have, and ending as it did.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal, raise};
use nix::unistd::{ForkResult, Pid, fork};

use crate::daemon::signals::{is_ignored, let_through, set_ignored};
use crate::error::Escaped;

/// The signals whose handling we change for ourselves, and whether the caller ignores each.
static INHERITED: [(Signal, AtomicBool); 2] =
    [(Signal::SIGPIPE, AtomicBool::new(false)), (Signal::SIGCHLD, AtomicBool::new(false))];

/// Rust's runtime sets SIGPIPE to be ignored before `main`, so the caller's settings are read earlier.
#[allow(unsafe_code)]
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn note_inherited() {
        for (signal, was_ignored) in &INHERITED {
            was_ignored.store(is_ignored(*signal), Relaxed);
        }
    }
    note_inherited
};

/// The caller's signal settings, where ours differ.
#[derive(Clone, Copy)]
pub struct Settings {
    mask: SigSet,
}

impl Settings {
    pub fn save() -> nix::Result<Self> {
        Ok(Self { mask: SigSet::thread_get_mask()? })
    }

    fn restore(self) -> nix::Result<()> {
        for (signal, was_ignored) in &INHERITED {
            set_ignored(*signal, was_ignored.load(Relaxed))?;
        }
        self.mask.thread_set_mask()
    }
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

/// Says what a `program` lacks that is there and yet was not found. It was looked for from `here`.
pub fn what_is_missing(program: &OsStr, here: &Path) -> Option<String> {
    let path = which::which_in(program, std::env::var_os("PATH"), here).ok()?;
    let mut line = Vec::new();
    BufReader::new(File::open(path).ok()?.take(256)).read_until(b'\n', &mut line).ok()?;
    let Some(rest) = line.strip_prefix(b"#!") else { return Some("its loader is missing".into()) };
    let name = rest.split(|byte| b" \t\n".contains(byte)).find(|word| !word.is_empty())?;
    Some(format!(
        "its interpreter {} is missing; an environment works only at the path where it was built",
        Escaped(name)
    ))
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
