//! A mount's life: mounting, the threads that serve it, the lease, and the end.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use fuser::{MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::mount::MntFlags;
use nix::sys::signal::{SigSet, Signal};

use super::MountOptions;
use super::adapter::{Adapter, Connection};
use super::control::Server;
use super::kernel::Kernel;
use super::mounts;
use super::relay::Relay;
use crate::device::ImageHandle;
use crate::fs::Fs;

/// The kernel's read-ahead, in KiB, where we may raise it from 128.
const KERNEL_READ_AHEAD: &str = "2048";
/// While someone has the image open, we try for the lease again after this long at first.
const FIRST_LEASE_RETRY: Duration = Duration::from_millis(5);
/// The wait doubles with each try, up to this.
const LONGEST_LEASE_RETRY: Duration = Duration::from_secs(1);

/// Where a filesystem is to appear.
pub enum Place {
    Dir(PathBuf),
    /// An open `/dev/fuse` that someone else has mounted, and will unmount.
    Descriptor(OwnedFd),
}

enum Event {
    Stop,
    LeaseBroken,
    Unmounted(io::Result<()>),
}

/// A mount that we made ourselves.
struct OwnMount {
    /// Its `major:minor`.
    device: String,
    control: Arc<Server>,
}

pub struct Daemon {
    connection: Arc<Connection>,
    /// `None` if someone else has mounted the filesystem.
    mount: Option<OwnMount>,
    event_sender: Sender<Event>,
    events: Receiver<Event>,
    /// The image, if it is ours to write and so worth a lease.
    leased: Option<Arc<ImageHandle>>,
    /// How long to wait before trying for the lease again.
    lease_retry: Option<Duration>,
    /// Whether the root belongs to ids that our user namespace lacks, and so cannot be changed.
    pub is_foreign: bool,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work)?;
    Ok(())
}

impl Daemon {
    /// Checks that FUSE can be used, and takes over SIGIO. Call it before any thread starts.
    pub fn prepare(place: &Place) -> Result<()> {
        let advice = |error: io::Error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                anyhow!("no right to use /dev/fuse: it should have mode 666")
            }
            _ => anyhow!(
                "cannot open /dev/fuse ({error}): load the fuse module, or pass the device to the container"
            ),
        };
        if let Place::Dir(_) = place {
            std::fs::File::options().read(true).write(true).open("/dev/fuse").map_err(advice)?;
        }
        Ok(SigSet::from(Signal::SIGIO).thread_block()?)
    }

    /// Mounts `fs`, recovers it, and starts serving. `source` is what `df` shows.
    pub fn start(
        fs: Fs,
        image: Arc<ImageHandle>,
        source: &Path,
        place: Place,
        options: MountOptions,
    ) -> Result<Self> {
        let writable = !options.kernel.contains(&MountOption::RO);
        let fs = Arc::new(fs);
        let adapter = Adapter::new(fs.clone(), options.clone())?;
        let connection_slot = adapter.connection.clone();
        let numbers = adapter.numbers;
        let is_foreign = writable && adapter.is_foreign();
        let dir = match &place {
            Place::Dir(dir) => Some(dir.clone()),
            Place::Descriptor(_) => None,
        };
        let session = open_session(adapter, place, options.config(source))?;
        // Only now that the mount has worked may the image change. Requests wait meanwhile.
        fs.recover().context("cannot recover")?;

        let leased = if writable { Some(image.clone()) } else { None };
        let closing_fs = fs.clone();
        let on_close = move || {
            image.mark_finishing();
            if writable {
                // The lease may have been yielded. If someone has the image open, nothing can help.
                let _ = image.take_lease();
            }
            // We may be about to die with a container. `close` will meet any error again.
            let _ = closing_fs.sync();
        };
        let relay = Arc::new(Relay::new(session.as_fd().try_clone_to_owned()?, &options, on_close));
        let kernel = Kernel { notifier: session.notifier(), numbers };
        let connection = Arc::new(Connection { fs, relay, kernel, lost_pages: OnceLock::new() });
        connection_slot.get_or_init(|| connection.clone());
        let mount = match dir {
            Some(dir) => Some(OwnMount::set_up(&dir, &connection)?),
            None => None,
        };

        let (event_sender, events) = channel();
        let mut daemon =
            Self { connection, mount, event_sender, events, leased, lease_retry: None, is_foreign };
        daemon.take_lease();
        daemon.start_threads(session)?;
        Ok(daemon)
    }

    fn start_threads(&self, session: Session<Adapter>) -> io::Result<()> {
        let fs = self.connection.fs.clone();
        spawn("committer", move || fs.commit_in_background())?;

        let relay = self.connection.relay.clone();
        spawn("watchman", move || relay.keep_watch())?;

        let sender = self.event_sender.clone();
        spawn("lease", move || {
            while SigSet::from(Signal::SIGIO).wait().is_ok() {
                if sender.send(Event::LeaseBroken).is_err() {
                    break;
                }
            }
        })?;

        let sender = self.event_sender.clone();
        spawn("session", move || {
            let result = session.run();
            // Nobody receives this if the daemon has been stopped.
            let _ = sender.send(Event::Unmounted(result));
        })
    }

    /// The mount's `major:minor`, if we mounted it.
    pub fn device(&self) -> Option<&str> {
        self.mount.as_ref().map(|mount| mount.device.as_str())
    }

    /// Returns a way for another thread to end `run`.
    pub fn stopper(&self) -> impl FnOnce() + Send + use<> {
        let sender = self.event_sender.clone();
        move || {
            // Nobody receives this if `run` has ended already.
            let _ = sender.send(Event::Stop);
        }
    }

    /// Serves until the filesystem is unmounted or it is stopped, then puts everything on disk.
    pub fn run(mut self) -> Result<()> {
        self.handle_events();
        self.connection.relay.close();
        let result = self.connection.verdict(self.connection.fs.close());
        if let Some(mount) = self.mount {
            mount.control.finish(&result);
        }
        result.context("not everything is on disk")
    }

    /// Looks after the lease until the mount ends.
    fn handle_events(&mut self) {
        loop {
            match self.events.recv_timeout(self.lease_retry.unwrap_or(Duration::MAX)) {
                Err(RecvTimeoutError::Timeout) => self.take_lease(),
                Ok(Event::LeaseBroken) => self.yield_lease(),
                Ok(Event::Stop) => {
                    if let Err(error) = self.unmount() {
                        log::error!("cannot unmount: {error}");
                    }
                    self.connection.collect_mapped_pages();
                    return;
                }
                Ok(Event::Unmounted(Err(error))) => {
                    log::error!("FUSE failed: {error}");
                    return;
                }
                Ok(Event::Unmounted(Ok(()))) | Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Tries for the lease. If someone has the image open, it sets the time of the next try.
    fn take_lease(&mut self) {
        let Some(image) = &self.leased else { return };
        if image.take_lease() != Err(Errno::EAGAIN) {
            self.lease_retry = None;
            return;
        }
        self.lease_retry = match self.lease_retry {
            None => Some(FIRST_LEASE_RETRY),
            Some(last) => Some((last * 2).min(LONGEST_LEASE_RETRY)),
        };
    }

    /// Commits, and lets in another program that is opening the image. After an unmount the lease
    /// is kept, so that the program waits until we exit.
    fn yield_lease(&mut self) {
        let Some(image) = &self.leased else { return };
        if !self.connection.relay.is_connected() {
            return;
        }
        if let Err(error) = self.connection.fs.sync() {
            log::error!("cannot commit: {error}");
        }
        image.yield_lease();
        self.lease_retry = Some(FIRST_LEASE_RETRY);
    }

    /// Unmounts the filesystem wherever it is now: it may have been moved, or bound elsewhere.
    fn unmount(&self) -> io::Result<()> {
        let Some(device) = self.device() else { return Ok(()) };
        if !self.connection.relay.is_connected() {
            return Ok(());
        }
        for mounts::Mount { dir, .. } in mounts::of(device)? {
            if mounts::unmount(&dir, MntFlags::empty()).is_err() {
                // The mount is in use.
                mounts::unmount(&dir, MntFlags::MNT_DETACH)?;
            }
        }
        Ok(())
    }
}

/// Connects `adapter` to the kernel. If `place` is a directory, this mounts the filesystem there.
fn open_session(adapter: Adapter, place: Place, config: fuser::Config) -> Result<Session<Adapter>> {
    let session = match place {
        Place::Dir(dir) => Session::new(adapter, &dir, &config),
        Place::Descriptor(fd) => {
            // Whoever mounted it has told the kernel whom to let in.
            let acl = if config.acl == SessionACL::Owner { SessionACL::All } else { config.acl };
            Session::from_fd(adapter, fd, acl, config)
        }
    };
    session.map_err(explain_mount_error)
}

fn explain_mount_error(error: io::Error) -> anyhow::Error {
    let message = error.to_string();
    let message = message.trim();
    // fusermount3 is missing, or serves only users who are in /etc/passwd.
    if message.contains("no FUSE mount helper") || message.contains("determine username") {
        anyhow!(
            "cannot mount: {message}; in a user namespace, as with sixfs run, that is not needed"
        )
    } else {
        anyhow!("cannot mount: {message}")
    }
}

impl OwnMount {
    /// Raises the kernel's read-ahead for our new mount on `dir`, and opens its control channel.
    fn set_up(dir: &Path, connection: &Arc<Connection>) -> Result<Self> {
        let newest = mounts::all()?.into_iter().rfind(|mount| mount.dir == dir && mount.is_sixfs);
        let mount = newest.context("the mount is missing from /proc/self/mountinfo")?;
        // Only root may change this. For other users, our own read-ahead still keeps the disk busy.
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", mount.device);
        let _ = std::fs::write(setting, KERNEL_READ_AHEAD);
        let control = Server::start(&mount, connection.clone())?;
        Ok(Self { device: mount.device, control })
    }
}
