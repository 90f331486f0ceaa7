//! A command's end of the control channel.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{
    AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket, sockopt,
};
use nix::unistd::{geteuid, seteuid};
use zerocopy::FromBytes;

use super::control::{OK, SYNCED, peer_uid};
use crate::device::Image;
use crate::layout::Superblock;
use crate::observe::{self, Description, TraceRequest};
use crate::sys::mounts::Mount;
use crate::sys::proc::socket_names;

/// How long a daemon may take to admit us. That needs no I/O, so a daemon that takes longer
/// must have been suspended.
const PATIENCE: Duration = Duration::from_secs(10);

/// Connects without waiting, since a stranger's socket might never accept.
pub(super) fn dial(name: &str) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let stream = UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, flags, None)?);
    connect(stream.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
    stream.set_nonblocking(false)?;
    Ok(stream)
}

pub struct Client {
    stream: BufReader<UnixStream>,
}

impl Client {
    pub fn connect(mount: &Mount) -> io::Result<Self> {
        // The table of mounts gives the owner's id in the mount's user namespace, which may not be ours.
        let owners = [mount.owner, Some(geteuid().as_raw())];
        Self::connect_to_any(mount.control_sockets()?, &owners)
    }

    /// Connects to a daemon that has `image` mounted for writing, in any mount namespace, if there is one.
    pub fn connect_by_image(image: &Image) -> io::Result<Option<Self>> {
        let identity = image.identity()?;
        // Without /proc no daemon is found, and the locks keep us from its image.
        let mut names = socket_names("sixfs/").unwrap_or_default();
        names.retain(|name| name.split('/').skip(2).take(2).eq([&identity, "rw"]));
        let owner = image.metadata()?.uid();
        let owners = [0, geteuid().as_raw(), owner].map(Some);
        let mut result = Self::connect_to_any(names.clone(), &owners);
        // A daemon in a user namespace cannot tell root from a stranger. So root asks again, as its user.
        let is_refused = result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Other);
        if is_refused && geteuid().is_root() && seteuid(owner.into()).is_ok() {
            result = Self::connect_to_any(names, &owners);
            seteuid(0.into())?;
        }
        match result {
            Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(None),
            result => result.map(Some),
        }
    }

    /// Connects to the first of the sockets `names` that has a live daemon of one of the `owners`.
    fn connect_to_any(names: BTreeSet<String>, owners: &[Option<u32>]) -> io::Result<Self> {
        let mut names = VecDeque::from_iter(names);
        let deadline = Instant::now() + PATIENCE;
        while let Some(name) = names.pop_front()
            && Instant::now() < deadline
        {
            let stream = match dial(&name) {
                Ok(stream) => stream,
                // Other clients have filled the socket's queue, so try it again later.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    names.push_back(name);
                    continue;
                }
                Err(_) => continue,
            };
            if !owners.contains(&Some(peer_uid(&stream)?)) {
                continue;
            }
            match Self::await_greeting(stream) {
                Ok(client) => return Ok(client),
                // The daemon has answered with a refusal.
                Err(error) if error.kind() == io::ErrorKind::Other => return Err(error),
                Err(_) => continue,
            }
        }
        let why = "its daemon is not running, or is in another network namespace";
        Err(io::Error::new(io::ErrorKind::NotConnected, why))
    }

    fn await_greeting(stream: UnixStream) -> io::Result<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut client = Self { stream: BufReader::new(stream) };
        client.expect_ok()?;
        client.stream.get_ref().set_read_timeout(None)?;
        Ok(client)
    }

    pub fn send(&mut self, request: &str) -> io::Result<()> {
        self.stream.get_mut().write_all(format!("{request}\n").as_bytes())
    }

    fn receive(&mut self) -> io::Result<String> {
        match self.stream.by_ref().lines().next() {
            Some(line) => line,
            None => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "its daemon has stopped")),
        }
    }

    /// Sends a request whose answer is only success or a complaint.
    pub fn ask(&mut self, request: &str) -> io::Result<()> {
        self.send(request)?;
        self.expect_ok()
    }

    fn expect_ok(&mut self) -> io::Result<()> {
        let line = self.receive()?;
        if line == OK { Ok(()) } else { Err(io::Error::other(line)) }
    }

    /// Waits for the outcome of an unmount and, if the daemon is ending, until it has let go of
    /// the image.
    pub fn expect_verdict(&mut self) -> io::Result<()> {
        let line = self.receive()?;
        match line.as_str() {
            SYNCED => Ok(()),
            OK => {
                // No more lines come. This returns when the daemon closes the socket.
                let _ = self.receive();
                self.await_exit();
                Ok(())
            }
            _ => Err(io::Error::other(line)),
        }
    }

    /// A process that exits may close its socket before its other files. Linux 6.5 lets us wait for the rest.
    /// The first process of a PID namespace then waits for others, so we give it only a second.
    fn await_exit(&self) {
        if let Ok(daemon) = getsockopt(self.stream.get_ref(), sockopt::PeerPidfd) {
            let _ = poll(&mut [PollFd::new(daemon.as_fd(), PollFlags::POLLIN)], 1000_u16);
        }
    }

    pub fn report(&mut self) -> io::Result<observe::Report> {
        self.send("stats")?;
        Ok(serde_json::from_str(&self.receive()?)?)
    }

    pub fn describe(&mut self) -> io::Result<Description> {
        self.send("info")?;
        Ok(serde_json::from_str(&self.receive()?)?)
    }

    /// The options that the mount was given.
    pub fn options(&mut self) -> io::Result<Vec<String>> {
        self.send("options")?;
        Ok(serde_json::from_str(&self.receive()?)?)
    }

    pub fn superblock(&mut self) -> io::Result<Superblock> {
        self.send("superblock")?;
        self.receive_superblock()
    }

    /// Has the daemon call `Fs::resize`.
    pub fn resize(&mut self, size: Option<u64>, limit: Option<u64>) -> io::Result<Superblock> {
        self.send(&format!("resize {}", serde_json::to_string(&(size, limit))?))?;
        self.receive_superblock()
    }

    fn receive_superblock(&mut self) -> io::Result<Superblock> {
        let reply: Result<Vec<u8>, String> = serde_json::from_str(&self.receive()?)?;
        let bytes = reply.map_err(io::Error::other)?;
        Superblock::read_from_bytes(&bytes).map_err(|_| io::ErrorKind::InvalidData.into())
    }

    /// Starts the event stream.
    pub fn trace(mut self, request: &TraceRequest) -> io::Result<impl BufRead> {
        self.send(&format!("trace {}", serde_json::to_string(request)?))?;
        Ok(self.stream)
    }
}
