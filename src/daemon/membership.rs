//! A run's end of its connection to the daemon. `members.rs` is the other.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use super::control::{OK, SYNCED};

/// How a greeting starts if the member is turned away.
pub(super) const REFUSED: &str = "refused: ";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Notice {
    /// The member has no processes left.
    Leave,
    /// The member leaves, and may have processes left. They must not see the bare directory.
    Linger,
}

/// A member's end of its connection.
pub struct Membership(BufReader<UnixStream>);

/// What became of the mount when a member left it.
#[derive(PartialEq, Eq)]
pub enum Left {
    /// Others go on using it.
    InUse,
    /// Its daemon has exited.
    Ended,
}

impl Membership {
    pub(super) fn new(stream: UnixStream) -> Self {
        Self(BufReader::new(stream))
    }

    /// Waits for the daemon to be ready. Returns its greeting, or nothing if it has gone.
    pub fn await_greeting(&mut self) -> io::Result<Option<String>> {
        let greeting = self.receive();
        match greeting.as_deref().and_then(|line| line.strip_prefix(REFUSED)) {
            Some(reason) => Err(io::Error::other(reason.to_owned())),
            None => Ok(greeting),
        }
    }

    fn receive(&mut self) -> Option<String> {
        self.0.by_ref().lines().next()?.ok()
    }

    /// Sends `notice`, and returns when all that this member wrote is on disk.
    pub fn leave(&mut self, notice: Notice) -> io::Result<Left> {
        // If the daemon has gone, the answer shows that.
        let _ = self.0.get_mut().write_all(&[notice as u8]);
        match self.receive() {
            Some(line) if line == SYNCED => Ok(Left::InUse),
            Some(line) if line == OK => {
                // No more lines come. This returns when the daemon exits.
                self.receive();
                Ok(Left::Ended)
            }
            Some(line) => Err(io::Error::other(line)),
            None => Err(io::Error::other("its daemon has stopped")),
        }
    }
}

impl AsRawFd for Membership {
    fn as_raw_fd(&self) -> RawFd {
        self.0.get_ref().as_raw_fd()
    }
}
