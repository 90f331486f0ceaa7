//! A mount's life: mounting, the threads that serve it, signals, the lease, and the end.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use fuser::{MountOption, Session, SessionACL};
use nix::errno::Errno;
use nix::mount::MntFlags;
use nix::sys::signal::{SigSet, Signal};

use super::adapter::{Adapter, Connection};
use super::control::Server;
use super::kernel::Kernel;
use super::mounts::{self, Mount};
use super::relay::Relay;
use crate::device::ImageHandle;
use crate::fs::Fs;

/// Enough for several clients to wait for the disk while others are served from the cache.
const THREADS: usize = 20;
/// The kernel's read-ahead, in KiB, where we may raise it from 128.
const KERNEL_READ_AHEAD: &str = "2048";
/// How soon, and at the latest, to try for the lease again while someone has the image open.
const LEASE_RETRY: (Duration, Duration) = (Duration::from_millis(5), Duration::from_secs(1));

#[derive(Clone, Default)]
pub struct MountOptions {
    /// Flags for the kernel, such as `ro` and `suid`.
    pub kernel: Vec<MountOption>,
    pub allow_other: bool,
    pub direct_io: bool,
    pub no_poll: bool,
    pub sync: bool,
    pub dirsync: bool,
    /// The owner that every file is shown to have.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

enum Event {
    Signal(Signal),
    Unmounted(io::Result<()>),
}

pub struct Daemon {
    connection: Arc<Connection>,
    mount: Mount,
    control: Arc<Server>,
    events: Receiver<Event>,
    /// The image, if it is ours to write and so worth a lease.
    leased: Option<Arc<ImageHandle>>,
    /// When to try for the lease again.
    retry: Option<Duration>,
}

fn signals() -> SigSet {
    [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGIO].into_iter().collect()
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

impl Daemon {
    /// Checks that FUSE can be used, and takes over the signals. Call it before any thread starts.
    pub fn prepare() -> Result<()> {
        let advice = |error: io::Error| match error.kind() {
            io::ErrorKind::PermissionDenied => {
                anyhow!("no right to use /dev/fuse: it should have mode 666")
            }
            _ => anyhow!(
                "cannot open /dev/fuse ({error}): load the fuse module, or pass the device to the container"
            ),
        };
        std::fs::File::options().read(true).write(true).open("/dev/fuse").map_err(advice)?;
        Ok(signals().thread_block()?)
    }

    /// Mounts `fs` on `dir`, recovers it, and starts serving. `source` is what `df` shows.
    pub fn start(
        fs: Fs,
        image: Arc<ImageHandle>,
        source: &Path,
        dir: PathBuf,
        options: MountOptions,
    ) -> Result<Self> {
        let (config, writable) =
            (config(source, &options), !options.kernel.contains(&MountOption::RO));
        let (fs, poll) = (Arc::new(fs), !options.no_poll);
        let adapter = Adapter::new(fs.clone(), options);
        let slot = adapter.connection.clone();
        let session = Session::new(adapter, &dir, &config)
            .map_err(|e| anyhow!("cannot mount: {}", e.to_string().trim()))?;
        // Only now that the mount has worked may the image change. Requests wait meanwhile.
        fs.recover().context("cannot recover")?;

        let here = mounts::all()?.into_iter().rfind(|mount| mount.dir == dir && mount.is_sixfs);
        let mount = here.context("the mount is missing from /proc/self/mountinfo")?;
        // Only root may. For others, our own read-ahead still keeps the disk busy.
        let _ = std::fs::write(
            format!("/sys/class/bdi/{}/read_ahead_kb", mount.device),
            KERNEL_READ_AHEAD,
        );
        let leased = writable.then(|| image.clone());
        let committed = fs.clone();
        let on_close = move || {
            image.mark_finishing();
            // In case it had been yielded. If someone has the image open, nothing can help.
            let _ = writable.then(|| image.take_lease());
            // We may be about to die with a container. `close` will meet any error again.
            let _ = committed.sync();
        };
        let relay = Arc::new(Relay::new(session.as_fd().try_clone_to_owned()?, poll, on_close));
        let (kernel, lost_pages) = (Kernel(session.notifier()), Default::default());
        let connection = Arc::new(Connection { fs, relay, kernel, lost_pages });
        slot.get_or_init(|| connection.clone());
        let control = Server::start(&mount, connection.clone())?;

        let (sender, events) = channel();
        let mut daemon = Self { connection, mount, control, events, leased, retry: None };
        daemon.take_lease();
        daemon.start_threads(session, sender)?;
        Ok(daemon)
    }

    fn start_threads(&self, session: Session<Adapter>, events: Sender<Event>) -> io::Result<()> {
        let Connection { fs, relay, .. } = &*self.connection;
        let (fs, relay, signalled) = (fs.clone(), relay.clone(), events.clone());
        spawn("committer", move || fs.commit_in_background())?;
        spawn("watchman", move || relay.keep_watch())?;
        spawn("signals", move || {
            while signals().wait().is_ok_and(|signal| signalled.send(Event::Signal(signal)).is_ok())
            {
            }
        })?;
        spawn("session", move || _ = events.send(Event::Unmounted(session.run())))
    }

    /// Serves until the filesystem is unmounted or a signal says to, then puts everything on disk.
    pub fn run(mut self) -> Result<()> {
        loop {
            match self.events.recv_timeout(self.retry.unwrap_or(Duration::MAX)) {
                Err(RecvTimeoutError::Timeout) => self.take_lease(),
                Ok(Event::Signal(Signal::SIGIO)) => self.yield_lease(),
                Ok(Event::Signal(_)) => break self.unmount(),
                Ok(Event::Unmounted(Err(error))) => break log::error!("FUSE failed: {error}"),
                Ok(Event::Unmounted(Ok(()))) | Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        self.connection.relay.close();
        let result = self.connection.verdict(self.connection.fs.close());
        self.control.finish(&result);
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

    fn unmount(&self) {
        let dir = &self.mount.dir;
        let ours = mounts::containing(dir).is_ok_and(|(top, _)| top.device == self.mount.device);
        if ours
            && self.connection.relay.is_connected()
            && mounts::unmount(dir, MntFlags::empty()).is_err()
        {
            // It is in use. Collect what the kernel has of mapped files, and leave all the same.
            let synced = std::fs::File::open(dir).and_then(|root| Ok(nix::unistd::syncfs(root)?));
            if let Err(error) = mounts::unmount(dir, MntFlags::MNT_DETACH).and(synced) {
                log::error!("cannot unmount: {error}");
            }
        }
    }
}

fn config(source: &Path, options: &MountOptions) -> fuser::Config {
    let mut config = fuser::Config::default();
    config.mount_options = options.kernel.clone();
    config.mount_options.extend([
        MountOption::FSName(source.to_string_lossy().into()),
        // As root, fuser drops `MountOption::Subtype`.
        MountOption::CUSTOM("subtype=sixfs".into()),
        MountOption::DefaultPermissions,
    ]);
    config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(THREADS);
    config
}
