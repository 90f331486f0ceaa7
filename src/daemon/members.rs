//! The members of a mount that `sixfs run` has made. The mount ends when the last one has left.
//!
//! Each member is a connection to the daemon, so one that is killed leaves too. The daemon starts by
//! sending a line that says what it serves. A member sends [`Notice`]s, of one byte each, and gets a
//! verdict when it leaves.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};

use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::geteuid;

use super::control::{OK, SYNCED, peer_uid, send_result};
use super::membership::{Membership, Notice, REFUSED};
use crate::error::Result;
use crate::fuse::Connection;

/// The descriptors that a daemon needs besides those of its members.
const OWN_DESCRIPTORS: u64 = 24;

/// What becomes of the mount point when the daemon ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// It is unmounted, unless it is in use.
    Unmount,
    /// It stays as a dead mount, where every call fails.
    LeaveDead,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Active,
    /// It has sent this notice, and waits for its verdict.
    Leaving(Notice),
    Gone,
}

struct Member {
    stream: UnixStream,
    state: State,
}

/// The daemon's end of the connections.
pub struct Members {
    /// `None` if the mount is private.
    listener: Option<UnixListener>,
    greeting: String,
    /// Connections that have yet to be greeted.
    new: Vec<UnixStream>,
    all: Vec<Member>,
}

impl Members {
    /// Returns the members of a mount that is about to be made, and its first member's connection.
    pub fn new(listener: Option<UnixListener>, greeting: String) -> io::Result<(Self, Membership)> {
        let (ours, theirs) = UnixStream::pair()?;
        if let Some(listener) = &listener {
            listener.set_nonblocking(true)?;
        }
        let members = Self { listener, greeting, new: vec![ours], all: Vec::new() };
        Ok((members, Membership::new(theirs)))
    }

    /// The descriptors on which there may be something for `serve` to do.
    pub fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        let streams = self.new.iter().chain(self.all.iter().map(|member| &member.stream));
        streams.map(AsFd::as_fd).chain(self.listener.iter().map(AsFd::as_fd)).collect()
    }

    /// Admits new members, and answers those that leave. It never waits for one. Once no member is
    /// left, it says how the mount is to end, and `finish` must follow.
    pub(super) fn serve(&mut self, connection: &Connection) -> Option<Ending> {
        while let Some(listener) = &self.listener
            && let Ok((stream, _)) = listener.accept()
        {
            self.new.push(stream);
            self.admit_new();
        }
        self.admit_new();
        for member in &mut self.all {
            member.read_notices();
        }
        if self.all.iter().all(|member| member.state != State::Active) {
            return Some(self.ending());
        }
        if self.all.iter().any(|member| matches!(member.state, State::Leaving(_))) {
            let verdict = connection.verdict(connection.fs.sync());
            for member in &mut self.all {
                if let State::Leaving(_) = member.state {
                    // One that has been killed does not need to know.
                    let _ = send_result(&mut member.stream, &verdict, SYNCED);
                    member.state = State::Gone;
                }
            }
        }
        self.all.retain(|member| member.state != State::Gone);
        None
    }

    fn admit_new(&mut self) {
        for stream in std::mem::take(&mut self.new) {
            if let Err(error) = self.admit(stream) {
                log::debug!("cannot admit a run: {error}");
            }
        }
    }

    fn admit(&mut self, mut stream: UnixStream) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        let (most, _) = getrlimit(Resource::RLIMIT_NOFILE)?;
        if peer_uid(&stream)? != geteuid().as_raw() {
            return writeln!(stream, "{REFUSED}it is another user's");
        }
        if !self.all.is_empty() && self.all.len() as u64 + OWN_DESCRIPTORS >= most {
            return writeln!(stream, "{REFUSED}too many runs share it for ulimit -n {most}");
        }
        stream.write_all(format!("{}\n", self.greeting).as_bytes())?;
        self.all.push(Member { stream, state: State::Active });
        Ok(())
    }

    /// The wardens keep a shared mount in use. A private one has none, and need never be unmounted, since
    /// it goes with the last process that can see it. So it is left if its member has been killed, too.
    fn ending(&self) -> Ending {
        let may_have_leftovers = |member: &Member| member.state != State::Leaving(Notice::Leave);
        if self.listener.is_none() && self.all.iter().any(may_have_leftovers) {
            Ending::LeaveDead
        } else {
            Ending::Unmount
        }
    }

    /// Tells the last members how the mount ended.
    pub(super) fn finish(&mut self, result: &Result<()>) {
        for member in &mut self.all {
            // One that has been killed does not need to know.
            let _ = send_result(&mut member.stream, result, OK);
        }
    }
}

impl Member {
    fn read_notices(&mut self) {
        let mut byte = [0];
        while self.state != State::Gone {
            match self.stream.read(&mut byte) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Ok(0) | Err(_) => self.state = State::Gone,
                Ok(_) if byte[0] == Notice::Linger as u8 => {
                    self.state = State::Leaving(Notice::Linger);
                }
                Ok(_) => self.state = State::Leaving(Notice::Leave),
            }
        }
    }
}
