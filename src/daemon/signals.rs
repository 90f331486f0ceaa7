//! What signals mean to a daemon.
//!
//! A scheduler sends its warnings to every process of a job, and the job then saves its work. So only
//! the signals that ask for it end a daemon, and those of a program's own faults.

use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::signal::{SigHandler, SigSet, Signal, raise, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// These keep their usual effect, which is a core dump.
const FAULTS: [Signal; 8] = {
    use Signal::*;
    [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGQUIT, SIGSEGV, SIGSYS, SIGTRAP]
};
const STOPPING: [Signal; 3] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM];
const SUSPENDING: [Signal; 3] = [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU];

pub enum Order {
    Stop,
    Suspend(Signal),
    Resume,
    /// Another program is opening the image.
    YieldLease,
}

/// The signals that a daemon has taken over.
pub struct Signals(SignalFd);

fn all_but(signals: &[Signal]) -> SigSet {
    let mut set = SigSet::all();
    for &signal in signals {
        set.remove(signal);
    }
    set
}

impl Signals {
    /// Holds back the signals that must not end a daemon, even while it waits for its image.
    pub fn block_warnings() -> nix::Result<()> {
        all_but(&[&FAULTS[..], &STOPPING, &SUSPENDING].concat()).thread_block()
    }

    /// Takes over the rest too. Call it before any thread starts.
    pub fn take_over() -> nix::Result<Self> {
        let set = all_but(&FAULTS);
        set.thread_block()?;
        SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK).map(Self)
    }

    /// What the next pending signal asks for, if there is one that asks for anything.
    pub fn next_order(&self) -> Option<Order> {
        loop {
            let info = self.0.read_signal().ok()??;
            // Real-time signals have no name.
            let Ok(signal) = Signal::try_from(info.ssi_signo as i32) else { continue };
            match signal {
                Signal::SIGIO => return Some(Order::YieldLease),
                Signal::SIGCONT => return Some(Order::Resume),
                _ if is_ignored(signal) => {}
                _ if STOPPING.contains(&signal) => return Some(Order::Stop),
                _ if SUSPENDING.contains(&signal) => return Some(Order::Suspend(signal)),
                _ => {}
            }
        }
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Stops this process as the blocked `signal` would have, and returns when it is continued.
pub fn suspend(signal: Signal) -> nix::Result<()> {
    raise(signal)?;
    let_through(signal)
}

/// Lets a blocked `signal` take effect if it is pending, and blocks it again.
pub fn let_through(signal: Signal) -> nix::Result<()> {
    SigSet::from(signal).thread_unblock()?;
    SigSet::from(signal).thread_block()
}

#[allow(unsafe_code)]
pub fn is_ignored(signal: Signal) -> bool {
    let mut action = std::mem::MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action it only fills in the old one, and all zeros is a valid one too.
    unsafe {
        libc::sigaction(signal as _, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

#[allow(unsafe_code)]
pub fn set_ignored(which: Signal, ignored: bool) -> nix::Result<()> {
    // SAFETY: no handler is installed, and the old one is not used.
    unsafe { signal(which, if ignored { SigHandler::SigIgn } else { SigHandler::SigDfl }) }?;
    Ok(())
}
