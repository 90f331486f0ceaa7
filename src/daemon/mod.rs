//! A mount's life: its start, the signals or the members that it heeds, and its end.

mod client;
mod control;
mod lease;
pub mod members;
pub mod membership;
mod session;
pub mod sharing;
pub mod signals;

use std::io::{self, PipeReader};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Instant;

use anyhow::{Context, Result};
use nix::mount::MntFlags;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::wait::waitpid;

use crate::device::Image;
use crate::error::Escaped;
use crate::fs::Fs;
use crate::fuse::{Adapter, Connection, Kernel, MountOptions, Relay};
use crate::observe::Origin;
use crate::sys::mounts;
pub use client::Client;
use control::Server;
use lease::Lease;
use members::{Ending, Members};
pub use session::Place;
use session::spawn;
use signals::{Order, Signals};

/// The kernel's read-ahead, in KiB, where we may raise it from 128. Streams gain nothing from more.
/// And the kernel reads this much around each fault in a mapped file, used or not.
const KERNEL_READ_AHEAD: &str = "512";
/// The same for a packed image, where what is not used has been fetched and decompressed in vain.
const PACKED_READ_AHEAD: &str = "256";

pub struct Daemon {
    connection: Arc<Connection>,
    /// The mount's `major:minor`, or `None` if someone else has mounted the filesystem.
    device: Option<String>,
    control: Arc<Server>,
    /// This becomes readable when fuser's threads have ended.
    session_end: PipeReader,
    lease: Option<Lease>,
    /// Whether the root belongs to ids that our user namespace lacks, and so cannot be changed.
    pub is_foreign: bool,
}

impl Daemon {
    /// Mounts `fs`, recovers it, and starts serving. `given` is the options as the user spelled them.
    /// SIGIO must be blocked.
    pub fn start(
        fs: Fs,
        image: Option<&Image>,
        origin: Origin,
        place: Place,
        options: MountOptions,
        given: Vec<String>,
    ) -> Result<Self> {
        let writable = !options.is_read_only();
        let fs = Arc::new(fs);
        let adapter = Adapter::new(fs.clone(), options.clone())?;
        let connection_slot = adapter.connection.clone();
        let numbers = adapter.numbers;
        let is_foreign = writable && adapter.is_foreign();
        let is_owned_by_root =
            adapter.stat(numbers.root).is_ok_and(|root| root.uid == 0 && root.gid == 0);
        let dir = match &place {
            Place::Dir(dir) => Some(dir.clone()),
            Place::Descriptor(_) => None,
        };
        let session = session::open(adapter, place, options.config(&origin.name))?;
        // Only now that the mount has worked may the image change. Requests wait meanwhile.
        fs.recover().context("cannot recover")?;

        let writes_image = options.writes_image();
        let handle = image.map(Image::handle);
        let leases = writes_image && !options.no_lease;
        let lease = handle.clone().filter(|_| leases).map(Lease::take);
        let closing_fs = fs.clone();
        let on_close = move || {
            let Some(handle) = &handle else { return };
            handle.mark_finishing();
            if leases {
                // The lease may have been yielded. If someone has the image open, nothing can help.
                let _ = handle.take_lease();
            }
            if writes_image {
                // We may be about to die with a container. `close` will meet any error again.
                let _ = closing_fs.sync();
            }
        };
        let channel = session.as_fd().try_clone_to_owned()?;
        let descriptors = [session.as_fd().as_raw_fd(), channel.as_raw_fd()];
        let relay = Arc::new(Relay::new(channel, &options, on_close));
        let kernel = Kernel { notifier: session.notifier(), numbers };
        let read_ahead = if fs.has_clusters() { PACKED_READ_AHEAD } else { KERNEL_READ_AHEAD };
        let device = dir.as_deref().map(|dir| tune_mount(dir, read_ahead)).transpose()?;
        let socket = Server::new_name(device.as_deref(), image, writes_image)?;
        let unlisted_socket = device.is_none().then(|| socket.clone());
        let lost_pages = OnceLock::new();
        let (pending_times, times) = mpsc::channel();
        let connection =
            Arc::new(Connection { fs, relay, kernel, unlisted_socket, lost_pages, pending_times });
        connection_slot.get_or_init(|| connection.clone());
        let control = Server::start(&socket, connection.clone(), origin, given)?;

        let fs = connection.fs.clone();
        spawn("committer", move || fs.commit_in_background())?;
        let served = connection.clone();
        spawn("collector", move || times.iter().for_each(|time| time.answer(&served)))?;
        if options.threads() > 1 {
            let relay = connection.relay.clone();
            spawn("watchman", move || relay.keep_watch())?;
        }
        // This goes first, so that it is done by the time that a script finds the mount working.
        let stat_child = match dir.filter(|_| !is_owned_by_root) {
            Some(dir) => {
                Some(session::stat_root(&dir, descriptors).context("cannot start a process")?)
            }
            None => None,
        };
        let session_end = session::start(session, options.threads())?;
        if let Some(child) = stat_child {
            waitpid(child, None)?;
        }
        Ok(Self { connection, device, control, session_end, lease, is_foreign })
    }

    /// The mount's `major:minor`, if we mounted it.
    pub fn device(&self) -> Option<&str> {
        self.device.as_deref()
    }

    /// Serves until the filesystem is unmounted or a signal stops it, then puts everything on disk.
    pub fn run(mut self, signals: &Signals) -> Result<()> {
        while self.wait(vec![signals.as_fd()]) {
            match signals.next_order() {
                Some(Order::Stop) => {
                    self.stop(Ending::Unmount);
                    break;
                }
                Some(Order::Suspend(signal)) => {
                    self.yield_lease(Lease::yield_for_suspension);
                    // If that fails, we only go on running.
                    let _ = signals::suspend(signal);
                }
                Some(Order::YieldLease) => self.yield_lease(Lease::yield_to_opener),
                Some(Order::Resume) | None => {
                    if let Some(lease) = &mut self.lease {
                        lease.try_again();
                    }
                }
            }
        }
        self.close().context("not everything is on disk")
    }

    /// Serves until the filesystem is unmounted or all `members` have left, then puts everything on disk.
    pub fn run_for(self, members: &mut Members) -> Result<()> {
        loop {
            if let Some(ending) = members.serve(&self.connection) {
                self.stop(ending);
                break;
            }
            if !self.wait(members.descriptors()) {
                break;
            }
        }
        let result = self.close();
        members.finish(&result);
        result.context("not everything is on disk")
    }

    /// Puts everything on disk at once. The mount stays, and is dead when this process has ended.
    pub fn leave_dead(self) -> Result<()> {
        self.stop(Ending::LeaveDead);
        self.close().context("not everything is on disk")
    }

    /// Waits until one of `descriptors` can be read, or it is time to try for the lease. Returns
    /// whether the filesystem is still being served.
    fn wait(&self, descriptors: Vec<BorrowedFd<'_>>) -> bool {
        let mut timeout = PollTimeout::NONE;
        if let Some(next_try) = self.lease.as_ref().and_then(|lease| lease.next_try) {
            let left = next_try.saturating_duration_since(Instant::now());
            timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
        }
        let all = [self.session_end.as_fd()].into_iter().chain(descriptors);
        let mut all = Vec::from_iter(all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        // After an interruption the caller finds nothing to do, and waits again.
        let _ = poll(&mut all, timeout);
        all[0].any() != Some(true)
    }

    fn commit(&self) {
        if let Err(error) = self.connection.fs.sync() {
            log::error!("cannot commit: {error}");
        }
    }

    /// Commits, and lets in other programs that open the image. After an unmount the lease is kept,
    /// so that they wait until we exit.
    fn yield_lease(&mut self, how: fn(&mut Lease)) {
        if self.connection.relay.is_connected() {
            self.commit();
            if let Some(lease) = &mut self.lease {
                how(lease);
            }
        }
    }

    /// Gets all that the kernel has yet to write, while we still serve.
    fn stop(&self, ending: Ending) {
        if ending == Ending::Unmount
            && let Err(error) = self.unmount()
        {
            log::error!("cannot unmount: {error}");
        }
        self.connection.collect_mapped_pages();
    }

    fn close(self) -> crate::error::Result<()> {
        self.connection.relay.close();
        let fs = &self.connection.fs;
        // What a scratch mount has not written yet need never be.
        let result = self.connection.verdict(if fs.is_scratch() { Ok(()) } else { fs.close() });
        self.control.finish(&result);
        result
    }

    /// Unmounts the filesystem wherever it is now: it may have been moved, or bound elsewhere.
    /// Where it is in use, it stays.
    fn unmount(&self) -> io::Result<()> {
        let Some(device) = self.device() else { return Ok(()) };
        if !self.connection.relay.is_connected() {
            return Ok(());
        }
        for mounts::Mount { dir, .. } in mounts::of(device)? {
            if let Err(error) = mounts::unmount(&dir, MntFlags::empty()) {
                log::warn!("{} stays as a dead mount: {error}", Escaped::path(&dir));
            }
        }
        Ok(())
    }
}

/// Raises the kernel's read-ahead for our new mount on `dir`, and returns its `major:minor`.
fn tune_mount(dir: &Path, read_ahead: &str) -> Result<String> {
    let found = mounts::holding(dir)?.filter(|mount| mount.dir == dir && mount.is_sixfs);
    let mount = found.context("the mount is missing from /proc/self/mountinfo")?;
    // Only root may change this. For other users, our own read-ahead still keeps the disk busy.
    let setting = format!("/sys/class/bdi/{}/read_ahead_kb", mount.device);
    let _ = std::fs::write(setting, read_ahead);
    Ok(mount.device)
}
