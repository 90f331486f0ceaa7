//! The link between `sixfs run` and its keeper, and the signals that both of them get.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;
use nix::sys::signalfd::{SfdFlags, SignalFd};
use zerocopy::IntoBytes;

/// A signal that has arrived.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub number: i32,
    /// The process that sent it, or 0 for the terminal and the kernel.
    pub sender: i32,
}

pub enum Message {
    /// To the keeper: `run` has got a signal. If it is `late`, then `run` has been stopped, and the
    /// signal may have been pending for long.
    Signal { arrival: Arrival, late: bool },
    /// To `run`: the command has been stopped by this signal.
    Stopped(i32),
    /// To `run`: the command has been continued.
    Continued,
    /// To `run`: the job is over. This is the command's wait status.
    Ended { status: i32, has_leftovers: bool },
    /// To `run`: the command could not be started, with this errno.
    NotStarted(i32),
}

pub struct Link(UnixStream);

impl Link {
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = UnixStream::pair()?;
        Ok((Self(one), Self(other)))
    }

    pub fn send(&self, message: Message) {
        let words: [i32; 4] = match message {
            Message::Signal { arrival, late } => [0, arrival.number, arrival.sender, late.into()],
            Message::Stopped(signal) => [1, signal, 0, 0],
            Message::Continued => [2, 0, 0, 0],
            Message::Ended { status, has_leftovers } => [3, status, 0, has_leftovers.into()],
            Message::NotStarted(errno) => [4, errno, 0, 0],
        };
        // If the other end has gone, `receive` finds that out.
        let _ = (&self.0).write_all(words.as_bytes());
    }

    /// Waits for a message. Returns nothing if the other end has gone.
    pub fn receive(&self) -> Option<Message> {
        let mut words = [0i32; 4];
        (&self.0).read_exact(words.as_mut_bytes()).ok()?;
        let [kind, number, sender, flag] = words;
        Some(match kind {
            0 => Message::Signal { arrival: Arrival { number, sender }, late: flag != 0 },
            1 => Message::Stopped(number),
            2 => Message::Continued,
            3 => Message::Ended { status: number, has_leftovers: flag != 0 },
            _ => Message::NotStarted(number),
        })
    }

    /// Whether `receive` would return at once.
    pub fn is_ready(&self) -> bool {
        wait_for_any(&[self.as_fd()], PollTimeout::ZERO)
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// All of a process's signals, which are blocked. After a fork, each process reads its own.
pub struct Inbox(SignalFd);

impl Inbox {
    pub fn open() -> nix::Result<Self> {
        SigSet::all().thread_block()?;
        SignalFd::with_flags(&SigSet::all(), SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)
            .map(Self)
    }

    /// Takes the signals that are pending.
    pub fn take_all(&self) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        while let Ok(Some(info)) = self.0.read_signal() {
            arrivals.push(Arrival { number: info.ssi_signo as i32, sender: info.ssi_pid as i32 });
        }
        arrivals
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Waits until one of `descriptors` can be read, and returns whether that came before the timeout.
pub fn wait_for_any(descriptors: &[BorrowedFd<'_>], timeout: PollTimeout) -> bool {
    let mut all = Vec::from_iter(descriptors.iter().map(|&fd| PollFd::new(fd, PollFlags::POLLIN)));
    loop {
        match poll(&mut all, timeout) {
            Err(Errno::EINTR) => {}
            result => return result != Ok(0),
        }
    }
}
