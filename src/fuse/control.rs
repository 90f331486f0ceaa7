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
use super::ids::{IDENTITY, id_map};
use super::mounts::Mount;
use crate::observe;

const OK: &str = "ok";
/// Everything is on disk, but the filesystem is still mounted somewhere else.
const SYNCED: &str = "synced";
const REFUSAL: &str = "permission denied: only the mount's owner and root may ask\n";
/// How long a daemon may take to admit us. That needs no I/O, so one that takes longer is stopped.
const PATIENCE: Duration = Duration::from_secs(10);

fn peer(stream: &UnixStream) -> io::Result<u32> {
    Ok(getsockopt(stream, sockopt::PeerCredentials)?.uid())
}

/// Whether the peer is root or our own user. In a user namespace, all users that it lacks have one
/// id, and if that is ours too, only those in the namespace can be told from strangers.
fn is_admitted(stream: &UnixStream) -> io::Result<bool> {
    const OVERFLOW: u32 = 65534;
    let peer = getsockopt(stream, sockopt::PeerCredentials)?;
    let map = |process: &str| id_map(process, "uid_map");
    let is_itself = || {
        let ours = map("/proc/self");
        ours.as_deref().is_none_or(|ours| ours == [IDENTITY])
            || map(&format!("/proc/{}", peer.pid())) == ours
    };
    Ok([0, geteuid().as_raw()].contains(&peer.uid()) && (peer.uid() != OVERFLOW || is_itself()))
}

fn prefix(mount: &Mount) -> String {
    format!("sixfs/{}/", mount.device)
}

fn verdict(result: &crate::error::Result<()>, success: &str) -> String {
    result.as_ref().map_or_else(|error| format!("{error}\n"), |()| format!("{success}\n"))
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
            let admitted = stream.and_then(|mut stream| {
                if !is_admitted(&stream)? {
                    // Whether a stranger hears this must cost nothing, or they could keep us busy.
                    let _ = stream.write_all(REFUSAL.as_bytes());
                    return Ok(());
                }
                let this = self.clone();
                std::thread::Builder::new().spawn(move || this.converse(stream)).map(drop)
            });
            if let Err(error) = admitted {
                log::debug!("control channel: {error}");
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }

    fn converse(&self, mut stream: UnixStream) -> io::Result<()> {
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
                "trace" => return observe::stream_events(fs, false, stream),
                "trace json" => return observe::stream_events(fs, true, stream),
                "await" => {
                    self.waiting.lock().push(stream.try_clone()?);
                    writeln!(stream, "{OK}")?;
                }
                "unmounted" if relay.is_connected() => stream
                    .write_all(verdict(&self.connection.verdict(fs.sync()), SYNCED).as_bytes())?,
                "unmounted" => {}
                request @ ("remount ro" | "remount rw") => {
                    let result = fs.remount(request == "remount ro");
                    stream.write_all(verdict(&result, OK).as_bytes())?;
                }
                _ => writeln!(stream, "unknown request")?,
            }
        }
        Ok(())
    }

    /// Tells those who wait how the unmount ended.
    pub fn finish(&self, result: &crate::error::Result<()>) {
        for stream in self.waiting.lock().iter_mut() {
            // One that has left does not need to know.
            let _ = stream.write_all(verdict(result, OK).as_bytes());
        }
    }
}

/// Connects without waiting, since a stranger's socket might never accept.
fn dial(name: &str) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let stream = UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, flags, None)?);
    connect(stream.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
    stream.set_nonblocking(false).map(|()| stream)
}

pub struct Client(BufReader<UnixStream>);

impl Client {
    pub fn connect(mount: &Mount) -> io::Result<Self> {
        let (sockets, prefix) = (std::fs::read("/proc/net/unix")?, prefix(mount));
        let sockets = String::from_utf8_lossy(&sockets);
        let names = sockets.lines().filter_map(|line| Some(line.split_once(" @")?.1));
        let names = BTreeSet::from_iter(names.filter(|name| name.starts_with(&prefix)));
        let (mut names, deadline) = (VecDeque::from_iter(names), Instant::now() + PATIENCE);
        // The table of mounts gives the owner's id in the mount's user namespace, which may not be ours.
        let owners = [mount.owner, Some(geteuid().as_raw())];
        while let Some(name) = names.pop_front().filter(|_| Instant::now() < deadline) {
            match dial(name) {
                // Others have filled its queue.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => names.push_back(name),
                Ok(stream) if owners.contains(&Some(peer(&stream)?)) => match Self::greeted(stream)
                {
                    Err(error) if error.kind() != io::ErrorKind::Other => {}
                    result => return result,
                },
                _ => {}
            }
        }
        Err(io::Error::new(io::ErrorKind::NotConnected, "its daemon is not running"))
    }

    fn greeted(stream: UnixStream) -> io::Result<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut client = Self(BufReader::new(stream));
        client.expect_ok()?;
        client.0.get_ref().set_read_timeout(None).map(|()| client)
    }

    pub fn send(&mut self, request: &str) -> io::Result<()> {
        self.0.get_mut().write_all(format!("{request}\n").as_bytes())
    }

    fn receive(&mut self) -> io::Result<String> {
        let gone = || io::Error::new(io::ErrorKind::UnexpectedEof, "its daemon has stopped");
        self.0.by_ref().lines().next().ok_or_else(gone)?
    }

    /// Sends a request whose answer is only success or a complaint.
    pub fn ask(&mut self, request: &str) -> io::Result<()> {
        self.send(request).and_then(|()| self.expect_ok())
    }

    fn expect_ok(&mut self) -> io::Result<()> {
        self.receive()
            .and_then(|line| if line == OK { Ok(()) } else { Err(io::Error::other(line)) })
    }

    /// Waits for the outcome of an unmount and, if the daemon is ending, until it has let go of
    /// the image.
    pub fn expect_verdict(&mut self) -> io::Result<()> {
        match self.receive()? {
            line if line == SYNCED => Ok(()),
            line if line == OK => self.receive().map(drop).or(Ok(())),
            line => Err(io::Error::other(line)),
        }
    }

    pub fn report(&mut self) -> io::Result<observe::Report> {
        self.send("stats")?;
        Ok(serde_json::from_str(&self.receive()?)?)
    }

    /// Starts the event stream.
    pub fn trace(mut self, json: bool) -> io::Result<impl BufRead> {
        self.send(if json { "trace json" } else { "trace" }).map(|()| self.0)
    }
}
