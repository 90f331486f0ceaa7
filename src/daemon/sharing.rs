//! How a user's runs find their shared mount on a directory, without racing.
//!
//! Its daemon listens on an abstract socket that is named after the user and the directory. That name
//! is also a lock. Whoever binds it starts the daemon, and the daemon keeps it until it exits. Others
//! connect and wait: either they are greeted, or the socket closes and they try again.
//!
//! For as long as any process of a run is alive, a second socket shows that the directory is
//! *occupied*. An occupied directory is not unmounted, even if its daemon has ended.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use nix::mount::MntFlags;
use nix::unistd::geteuid;

use super::control::peer_uid;
use super::membership::Membership;
use crate::sys::mounts;
use crate::sys::proc::{Process, socket_names};

/// A socket that is bound and refuses connections is about to listen or to close. It is tried this
/// many times, with this pause.
const TRIES: u32 = 1000;
const PAUSE: Duration = Duration::from_millis(10);

/// The place where one user's runs on one directory meet.
#[derive(Clone)]
pub struct Venue {
    name: String,
}

/// What a run finds there.
pub enum Meeting {
    /// There is no daemon, and no other run can start one while this socket is open.
    First(UnixListener),
    /// It has joined a daemon, which has sent this greeting.
    Joined(Membership, String),
}

impl Venue {
    /// `dir` must be canonical.
    pub fn of(dir: &Path) -> io::Result<Self> {
        // The same path is another place in another mount namespace.
        let namespace = Process::This.path("ns/mnt").metadata()?.ino();
        let mut hasher = DefaultHasher::new();
        dir.hash(&mut hasher);
        Ok(Self { name: format!("sixfs/run/{}/{namespace}/{:016x}", geteuid(), hasher.finish()) })
    }

    /// Joins the shared mount, or takes the right to make it. It waits for a daemon that is starting
    /// or ending.
    pub fn meet(&self) -> io::Result<Meeting> {
        let address = SocketAddr::from_abstract_name(&self.name)?;
        for _ in 0..TRIES {
            match UnixListener::bind_addr(&address) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {}
                bound => return bound.map(Meeting::First),
            }
            let Ok(stream) = UnixStream::connect_addr(&address) else {
                std::thread::sleep(PAUSE);
                continue;
            };
            if peer_uid(&stream)? != geteuid().as_raw() {
                break;
            }
            let mut membership = Membership::new(stream);
            if let Some(greeting) = membership.await_greeting()? {
                return Ok(Meeting::Joined(membership, greeting));
            }
        }
        Err(io::Error::other("another program has the socket through which runs share it"))
    }

    /// Marks the directory as occupied, for as long as the result is open.
    pub fn occupy(&self) -> io::Result<UnixListener> {
        let name = format!("{}/{}", self.name, uuid::Uuid::new_v4().simple());
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)
    }

    pub fn is_occupied(&self) -> bool {
        socket_names(&format!("{}/", self.name)).is_ok_and(|names| !names.is_empty())
    }

    /// Has the mount on `dir` removed, if no run needs it any more.
    pub fn tidy(&self, dir: &Path) {
        match self.meet() {
            Ok(Meeting::First(_lock)) if !self.is_occupied() && mounts::is_dead(dir) => {
                // If this fails, the next mount there tries again.
                let _ = mounts::unmount(dir, MntFlags::MNT_DETACH);
            }
            // A daemon thinks again each time that a member leaves.
            Ok(Meeting::Joined(membership, _)) => drop(membership),
            Ok(Meeting::First(_)) | Err(_) => {}
        }
    }
}
