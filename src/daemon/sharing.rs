//! How a user's runs find their shared mount on a directory, without racing.
//!
//! Its daemon listens on an abstract socket that is named after the user and the directory. That name
//! is also a lock. Whoever binds it starts the daemon, and the daemon keeps it until it exits. Others
//! connect and wait: either they are greeted, or the socket closes and they try again.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::Path;
use std::time::Duration;

use nix::mount::MntFlags;
use nix::unistd::geteuid;

use super::client::dial;
use super::control::peer_uid;
use super::membership::Membership;
use crate::sys::mounts;
use crate::sys::proc::Process;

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
            let Ok(stream) = dial(&self.name) else {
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

    /// Removes a dead mount from `dir`, unless it is in use.
    pub fn tidy(&self, dir: &Path) {
        // A daemon that we meet instead has a member, and unmounts when that leaves.
        if let Ok(Meeting::First(_lock)) = self.meet()
            && mounts::is_dead(dir)
        {
            // If this fails, its last warden or the next mount there tries again.
            let _ = mounts::unmount(dir, MntFlags::empty());
        }
    }
}
