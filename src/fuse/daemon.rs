//! A mount's life: mounting, the threads that serve it, the lease, and the end.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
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
/// How soon, and at the latest, to try for the lease again while someone has the image open.
const LEASE_RETRY: (Duration, Duration) = (Duration::from_millis(5), Duration::from_secs(1));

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

pub struct Daemon {
    connection: Arc<Connection>,
    /// The mount's device number and its control channel, if we mounted it.
    mount: Option<(String, Arc<Server>)>,
    events: (Sender<Event>, Receiver<Event>),
    /// The image, if it is ours to write and so worth a lease.
    leased: Option<Arc<ImageHandle>>,
    /// When to try for the lease again.
    retry: Option<Duration>,
    /// Whether the root belongs to ids that our user namespace lacks, and so cannot be changed.
    pub is_foreign: bool,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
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
        let (config, writable) =
            (options.config(source), !options.kernel.contains(&MountOption::RO));
        let (fs, poll) = (Arc::new(fs), !options.no_poll);
        let adapter = Adapter::new(fs.clone(), options)?;
        let (slot, numbers) = (adapter.connection.clone(), adapter.numbers);
        let is_foreign = writable && adapter.is_foreign();
        let (session, dir) = match place {
            Place::Dir(dir) => (Session::new(adapter, &dir, &config), Some(dir)),
            Place::Descriptor(fd) => {
                // Whoever mounted it has told the kernel whom to let in.
                let acl =
                    if config.acl == SessionACL::Owner { SessionACL::All } else { config.acl };
                (Session::from_fd(adapter, fd, acl, config), None)
            }
        };
        let session = session.map_err(|error| match error.to_string().trim() {
            // fusermount3 is missing, or serves only users who are in /etc/passwd.
            said if said.contains("no FUSE mount helper") || said.contains("determine username") => {
                anyhow!("cannot mount: {said}; in a user namespace, as with sixfs run, that is not needed")
            }
            said => anyhow!("cannot mount: {said}"),
        })?;
        // Only now that the mount has worked may the image change. Requests wait meanwhile.
        fs.recover().context("cannot recover")?;

        let (leased, committed) = (writable.then(|| image.clone()), fs.clone());
        let on_close = move || {
            image.mark_finishing();
            // In case it had been yielded. If someone has the image open, nothing can help.
            let _ = writable.then(|| image.take_lease());
            // We may be about to die with a container. `close` will meet any error again.
            let _ = committed.sync();
        };
        let relay = Arc::new(Relay::new(session.as_fd().try_clone_to_owned()?, poll, on_close));
        let (kernel, lost_pages) = (Kernel(session.notifier(), numbers), Default::default());
        let connection = Arc::new(Connection { fs, relay, kernel, lost_pages });
        slot.get_or_init(|| connection.clone());
        let mount = dir.map(|dir| settle_in(&dir, &connection)).transpose()?;

        let mut daemon =
            Self { connection, mount, events: channel(), leased, retry: None, is_foreign };
        daemon.take_lease();
        daemon.start_threads(session)?;
        Ok(daemon)
    }

    fn start_threads(&self, session: Session<Adapter>) -> io::Result<()> {
        let (fs, relay) = (self.connection.fs.clone(), self.connection.relay.clone());
        let (events, broken) = (self.events.0.clone(), self.events.0.clone());
        spawn("committer", move || fs.commit_in_background())?;
        spawn("watchman", move || relay.keep_watch())?;
        spawn("lease", move || {
            while SigSet::from(Signal::SIGIO).wait().is_ok()
                && broken.send(Event::LeaseBroken).is_ok()
            {}
        })?;
        spawn("session", move || _ = events.send(Event::Unmounted(session.run())))
    }

    /// The mount's `major:minor`, if we mounted it.
    pub fn device(&self) -> Option<&str> {
        self.mount.as_ref().map(|(device, _)| &**device)
    }

    /// Returns a way for another thread to end `run`.
    pub fn stopper(&self) -> impl FnOnce() + Send + use<> {
        let events = self.events.0.clone();
        move || _ = events.send(Event::Stop)
    }

    /// Serves until the filesystem is unmounted or it is stopped, then puts everything on disk.
    pub fn run(mut self) -> Result<()> {
        loop {
            match self.events.1.recv_timeout(self.retry.unwrap_or(Duration::MAX)) {
                Err(RecvTimeoutError::Timeout) => self.take_lease(),
                Ok(Event::LeaseBroken) => self.yield_lease(),
                Ok(Event::Stop) => {
                    break self.unmount().unwrap_or_else(|e| log::error!("cannot unmount: {e}"));
                }
                Ok(Event::Unmounted(Err(error))) => break log::error!("FUSE failed: {error}"),
                Ok(Event::Unmounted(Ok(()))) | Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        self.connection.relay.close();
        let result = self.connection.verdict(self.connection.fs.close());
        self.mount.inspect(|(_, control)| control.finish(&result));
        result.context("not everything is on disk")
    }

    fn take_lease(&mut self) {
        let busy =
            self.leased.as_ref().is_some_and(|image| image.take_lease() == Err(Errno::EAGAIN));
        let longer = self.retry.map_or(LEASE_RETRY.0, |last| (last * 2).min(LEASE_RETRY.1));
        self.retry = busy.then_some(longer);
    }

    /// Another program is opening the image. After an unmount it waits until we exit.
    fn yield_lease(&mut self) {
        let Some(image) = self.leased.as_ref().filter(|_| self.connection.relay.is_connected())
        else {
            return;
        };
        if let Err(error) = self.connection.fs.sync() {
            log::error!("cannot commit: {error}");
        }
        image.yield_lease();
        self.retry = Some(LEASE_RETRY.0);
    }

    /// Unmounts it wherever it is now: it may have been moved, or bound elsewhere.
    fn unmount(&self) -> io::Result<()> {
        let Some(device) = self.device().filter(|_| self.connection.relay.is_connected()) else {
            return Ok(());
        };
        for mounts::Mount { dir, .. } in mounts::of(device)? {
            if mounts::unmount(&dir, MntFlags::empty()).is_err() {
                // It is in use. Collect what the kernel has of mapped files, and leave all the same.
                let synced =
                    std::fs::File::open(&dir).and_then(|root| Ok(nix::unistd::syncfs(root)?));
                mounts::unmount(&dir, MntFlags::MNT_DETACH).and(synced)?;
            }
        }
        Ok(())
    }
}

/// Tunes our new mount on `dir`, and opens its control channel.
fn settle_in(dir: &Path, connection: &Arc<Connection>) -> Result<(String, Arc<Server>)> {
    let here = mounts::all()?.into_iter().rfind(|mount| mount.dir == dir && mount.is_sixfs);
    let mount = here.context("the mount is missing from /proc/self/mountinfo")?;
    // Only root may. For others, our own read-ahead still keeps the disk busy.
    let _ =
        std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mount.device), KERNEL_READ_AHEAD);
    let control = Server::start(&mount, connection.clone())?;
    Ok((mount.device, control))
}
