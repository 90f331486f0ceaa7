//! The control channel: how `info`, `stats`, `top`, `trace`, `resize` and `umount` talk to a daemon.
//!
//! It is an abstract Unix socket, so it leaves no file anywhere. Its name is `sixfs/MOUNT/IMAGE/ACCESS/UNIQUE`,
//! so a daemon can be found by its mount's device number or by its image. Anyone can connect to such a
//! socket or take such a name, so each end checks who the other is. Requests and replies are lines of
//! text. This is the daemon's end, and `client.rs` is the other.

use std::io::{self, BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use parking_lot::Mutex;
use zerocopy::IntoBytes;

use crate::device::Image;
use crate::fs::Fs;
use crate::fuse::Connection;
use crate::fuse::OVERFLOW_ID;
use crate::layout::Superblock;
use crate::observe::{self, Origin};
use crate::sys::proc::{IDENTITY, Process};

pub(super) const OK: &str = "ok";
/// Everything is on disk, but the filesystem is still mounted somewhere else.
pub(super) const SYNCED: &str = "synced";
const REFUSAL: &str = "permission denied: only the mount's owner and root may ask\n";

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
    let Some(our_map) = Process::This.id_map("uid_map") else { return Ok(true) };
    if our_map == [IDENTITY] {
        return Ok(true);
    }
    Ok(Process::Other(peer.pid()).id_map("uid_map") == Some(our_map))
}

/// Answers `resize [SIZE, LIMIT]`, in which either may be null.
fn resize(fs: &Fs, arguments: &str) -> Result<Superblock, String> {
    let (size, limit) = serde_json::from_str(arguments).map_err(|error| error.to_string())?;
    fs.resize(size, limit).map_err(|error| error.to_string())
}

/// Sends one line: the bytes of a superblock, or what has gone wrong, in JSON.
fn send_superblock(stream: &mut UnixStream, result: Result<Superblock, String>) -> io::Result<()> {
    writeln!(stream, "{}", serde_json::to_string(&result.map(|sb| sb.as_bytes().to_vec()))?)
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
    origin: Origin,
    /// The mount options that were given.
    options: Vec<String>,
    /// Clients that are unmounting, and want to hear how it ends.
    waiting: Mutex<Vec<UnixStream>>,
}

impl Server {
    /// A name for the socket. `device` is the mount's, if we have made it.
    pub fn new_name(
        device: Option<&str>,
        image: Option<&Image>,
        writes_image: bool,
    ) -> io::Result<String> {
        // The device number may still be in use by a daemon that is finishing.
        let unique = uuid::Uuid::new_v4().simple();
        let access = if writes_image { "rw" } else { "ro" };
        let identity = image.map_or(Ok("-".into()), Image::identity)?;
        Ok(format!("sixfs/{}/{identity}/{access}/{unique}", device.unwrap_or("-")))
    }

    pub fn start(
        name: &str,
        connection: Arc<Connection>,
        origin: Origin,
        options: Vec<String>,
    ) -> io::Result<Arc<Self>> {
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let server = Arc::new(Self { connection, origin, options, waiting: Mutex::default() });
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
                "stats" => writeln!(
                    stream,
                    "{}",
                    serde_json::to_string(&observe::Report::of(fs, &self.origin))?
                )?,
                "info" => {
                    writeln!(stream, "{}", serde_json::to_string(&self.origin.describe(fs))?)?
                }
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
                "options" => writeln!(stream, "{}", serde_json::to_string(&self.options)?)?,
                "superblock" => send_superblock(&mut stream, Ok(fs.superblock()))?,
                request => match request.split_once(' ') {
                    Some(("resize", arguments)) => {
                        send_superblock(&mut stream, resize(fs, arguments))?
                    }
                    Some(("trace", which)) => {
                        return observe::stream_events(fs, &serde_json::from_str(which)?, stream);
                    }
                    _ => writeln!(stream, "unknown request")?,
                },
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
