//! The control channel: how `stats`, `top`, `trace` and `umount` talk to a daemon.
//!
//! It is an abstract Unix socket, named after the mount's device number, so it leaves no file
//! anywhere. Anyone can connect to such a socket or take such a name, so each end checks who the
//! other is. Requests and replies are lines of text.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::socket::{
    AddressFamily, SockFlag, SockType, UnixAddr, connect, getsockopt, socket, sockopt,
};
use nix::unistd::geteuid;
use parking_lot::Mutex;

use super::adapter::Connection;
use super::ids::{IDENTITY, OVERFLOW_ID, id_map};
use super::mounts::Mount;
use crate::observe::{self, TraceFormat};

pub(super) const OK: &str = "ok";
/// Everything is on disk, but the filesystem is still mounted somewhere else.
pub(super) const SYNCED: &str = "synced";
const REFUSAL: &str = "permission denied: only the mount's owner and root may ask\n";
/// How long a daemon may take to admit us. That needs no I/O, so a daemon that takes longer
/// must have been suspended.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(getsockopt(stream, sockopt::PeerCredentials)?.uid())
}

/// Whether the peer is root or our own user.
fn is_admitted(stream: &UnixStream) -> io::Result<bool> {
    let peer = getsockopt(stream, sockopt::PeerCredentials)?;
    if ![0, geteuid().as_raw()].contains(&peer.uid()) {
        return Ok(false);
    }
    if peer.uid() != OVERFLOW_ID {
        return Ok(true);
    }
    // In a user namespace, every user that the namespace lacks appears with the overflow id. Our
    // own user has that id too, so the peer can be told from a stranger only if it is in our
    // namespace.
    let Some(our_map) = id_map("/proc/self", "uid_map") else { return Ok(true) };
    if our_map == [IDENTITY] {
        return Ok(true);
    }
    Ok(id_map(&format!("/proc/{}", peer.pid()), "uid_map") == Some(our_map))
}

/// How the name of a mount's socket starts.
fn prefix(mount: &Mount) -> String {
    format!("sixfs/{}/", mount.device)
}

/// Sends one line: the word for `success`, or the error.
pub(super) fn send_result(
    stream: &mut UnixStream,
    result: &crate::error::Result<()>,
    success: &str,
) -> io::Result<()> {
    let line = match result {
        Ok(()) => format!("{success}\n"),
        Err(error) => format!("{error}\n"),
    };
    stream.write_all(line.as_bytes())
}

pub(super) struct Server {
    connection: Arc<Connection>,
    /// Clients that are unmounting, and want to hear how it ends.
    waiting: Mutex<Vec<UnixStream>>,
}

impl Server {
    pub fn start(mount: &Mount, connection: Arc<Connection>) -> io::Result<Arc<Self>> {
        // The device number may still be in use by a daemon that is finishing.
        let name = format!("{}{}", prefix(mount), uuid::Uuid::new_v4().simple());
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let server = Arc::new(Self { connection, waiting: Mutex::default() });
        let this = server.clone();
        std::thread::Builder::new().name("control".into()).spawn(move || this.listen(&listener))?;
        Ok(server)
    }

    fn listen(self: Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            if let Err(error) = stream.and_then(|stream| self.admit(stream)) {
                log::debug!("control channel: {error}");
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }

    /// Starts a thread for a new client, or turns the client away.
    fn admit(self: &Arc<Self>, mut stream: UnixStream) -> io::Result<()> {
        if !is_admitted(&stream)? {
            // An error here would make `listen` pause, and so let a stranger keep us busy.
            let _ = stream.write_all(REFUSAL.as_bytes());
            return Ok(());
        }
        let this = self.clone();
        let copy = stream.try_clone()?;
        if let Err(error) = std::thread::Builder::new().spawn(move || this.serve_client(copy)) {
            writeln!(stream, "its daemon cannot start a thread: {error}; see ulimit -u")?;
        }
        Ok(())
    }

    fn serve_client(&self, mut stream: UnixStream) -> io::Result<()> {
        let Connection { fs, relay, .. } = &*self.connection;
        if !relay.is_connected() {
            return Ok(());
        }
        writeln!(stream, "{OK}")?;
        for request in BufReader::new(stream.try_clone()?).lines() {
            match request?.as_str() {
                "stats" => {
                    writeln!(stream, "{}", serde_json::to_string(&observe::Report::of(fs))?)?
                }
                "trace" => return observe::stream_events(fs, TraceFormat::Text, stream),
                "trace json" => return observe::stream_events(fs, TraceFormat::Json, stream),
                "await" => {
                    self.waiting.lock().push(stream.try_clone()?);
                    writeln!(stream, "{OK}")?;
                }
                "unmounted" if relay.is_connected() => {
                    self.connection.collect_mapped_pages();
                    let result = self.connection.verdict(fs.sync());
                    send_result(&mut stream, &result, SYNCED)?;
                }
                // The daemon is ending, and `finish` will answer.
                "unmounted" => {}
                request @ ("remount ro" | "remount rw") => {
                    let result = fs.remount(request == "remount ro");
                    send_result(&mut stream, &result, OK)?;
                }
                _ => writeln!(stream, "unknown request")?,
            }
        }
        Ok(())
    }

    /// Tells the waiting clients how the unmount ended.
    pub fn finish(&self, result: &crate::error::Result<()>) {
        for stream in self.waiting.lock().iter_mut() {
            // A client that has left does not need to know.
            let _ = send_result(stream, result, OK);
        }
    }
}

/// Connects without waiting, since a stranger's socket might never accept.
fn dial(name: &str) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let stream = UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, flags, None)?);
    connect(stream.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
    stream.set_nonblocking(false)?;
    Ok(stream)
}

/// The names of the abstract sockets that start with `prefix`, in order and without repeats.
pub(super) fn socket_names(prefix: &str) -> io::Result<VecDeque<String>> {
    let table = std::fs::read("/proc/net/unix")?;
    let mut names = BTreeSet::new();
    for line in String::from_utf8_lossy(&table).lines() {
        if let Some((_, name)) = line.split_once(" @")
            && name.starts_with(prefix)
        {
            names.insert(name.to_owned());
        }
    }
    Ok(names.into_iter().collect())
}

pub struct Client {
    stream: BufReader<UnixStream>,
}

impl Client {
    pub fn connect(mount: &Mount) -> io::Result<Self> {
        let mut names = socket_names(&prefix(mount))?;
        let deadline = Instant::now() + PATIENCE;
        // The table of mounts gives the owner's id in the mount's user namespace, which may not be ours.
        let owners = [mount.owner, Some(geteuid().as_raw())];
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
        Err(io::Error::new(io::ErrorKind::NotConnected, "its daemon is not running"))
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
                Ok(())
            }
            _ => Err(io::Error::other(line)),
        }
    }

    pub fn report(&mut self) -> io::Result<observe::Report> {
        self.send("stats")?;
        Ok(serde_json::from_str(&self.receive()?)?)
    }

    /// Starts the event stream.
    pub fn trace(mut self, format: TraceFormat) -> io::Result<impl BufRead> {
        self.send(match format {
            TraceFormat::Text => "trace",
            TraceFormat::Json => "trace json",
        })?;
        Ok(self.stream)
    }
}
