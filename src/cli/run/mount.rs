//! Making the mount for a run, or joining one, and leaving it.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::SigSet;
use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs};
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, getgroups};

use super::{FAILED, namespace};
use crate::cli::opened::Opened;
use crate::cli::options::Options;
use crate::cli::process::{Forked, StandardError, Startup};
use crate::cli::{about, exit_code, limits, logging, mount};
use crate::error::Escaped;
use crate::fuse::members::{Left, Members, Membership, Notice};
use crate::fuse::sharing::{Meeting, Venue};
use crate::fuse::{OVERFLOW_ID, Place, mounts};

/// How long a run waits for the last processes of an earlier one, before it replaces their dead mount.
const VACATING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// The mount is in a mount namespace of this run's own.
    Private,
    /// It is an ordinary mount, which other runs may join.
    Shared,
}

/// A mount of which this run is a member.
pub struct Joined {
    pub dir: PathBuf,
    pub scope: Scope,
    pub venue: Venue,
    pub membership: Membership,
    /// The daemon, if it is our child.
    daemon: Option<Pid>,
}

/// What a run asks for.
struct Request<'a> {
    image: &'a Path,
    dir: PathBuf,
    venue: Venue,
    options: Options,
    /// The image and the options in one line, which is the same for runs that may share a mount.
    greeting: String,
}

/// Mounts `image` on `dir`, or joins a shared mount of it. Where namespaces are not allowed, a private
/// mount becomes a shared one. Returns nothing if the daemon has failed, and has said why.
pub fn join(
    image: &Path,
    dir: &Path,
    mut options: Options,
    scope: Scope,
) -> Result<Option<Joined>> {
    let dir = about(dir, || Ok(mounts::resolve(dir)?))?;
    let meta = about(image, || Ok(image.metadata()?))?;
    let greeting = format!("{}:{} {:?} {}", meta.dev(), meta.ino(), dir, options.describe());
    let venue = about(&dir, || Ok(Venue::of(&dir)?))?;
    if scope == Scope::Private && mounts::is_dead(&dir) {
        wait_until_vacated(&venue, &dir);
        venue.tidy(&dir);
    }
    // A private mount cannot be made over a dead one. If that has to stay, only a shared mount can
    // take its place.
    if scope == Scope::Private && !mounts::is_dead(&dir) {
        // In a new user namespace we could not name our groups.
        let groups = getgroups()?;
        if namespace::go_private()? {
            options.fuse.member_of = groups.iter().map(|gid| gid.as_raw()).collect();
            // If we began in a user namespace, this stands for each group that it lacks.
            options.fuse.member_of.retain(|&gid| gid != OVERFLOW_ID);
            return Request { image, dir, venue, options, greeting }.start(None);
        }
    }
    let began = Instant::now();
    match about(&dir, || venue.meet().context("cannot share it"))? {
        Meeting::First(listener) => {
            // Other runs may have been waiting for the image before us, and that time counts.
            options.wait = options.wait.saturating_sub(began.elapsed());
            if let Some(mount) = mounts::on(&dir)
                && !mount.is_dead()
            {
                let source = Escaped::path(&mount.source);
                bail!("{}: {source} is mounted there, and cannot be shared", Escaped::path(&dir));
            }
            Request { image, dir, venue, options, greeting }.start(Some(listener))
        }
        Meeting::Joined(membership, theirs) => {
            let is_same_image = theirs.split(' ').next() == greeting.split(' ').next();
            let difference = if is_same_image { "other options" } else { "another image" };
            ensure!(theirs == greeting, "{}: it is shared with {difference}", Escaped::path(&dir));
            Ok(Some(Joined { dir, scope: Scope::Shared, venue, membership, daemon: None }))
        }
    }
}

/// Waits a little, if a dead mount is all that keeps an earlier run's processes from the bare directory.
fn wait_until_vacated(venue: &Venue, dir: &Path) {
    let began = Instant::now();
    while mounts::is_dead(dir) && venue.is_occupied() && began.elapsed() < VACATING {
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Request<'_> {
    /// Starts the daemon, and waits until it is ready. With a `listener`, the mount is shared.
    fn start(self, listener: Option<UnixListener>) -> Result<Option<Joined>> {
        let scope = if listener.is_some() { Scope::Shared } else { Scope::Private };
        let shared = listener.map(|listener| (self.venue.clone(), listener));
        let (members, mut membership) = Members::new(shared, self.greeting.clone())
            .map_err(|error| limits::explain("the daemon", error))?;
        let kept = Vec::from_iter(members.descriptors().iter().map(AsRawFd::as_raw_fd));
        let daemon = match Startup::fork(&kept)? {
            Forked::Daemon(startup) => {
                let result = self.serve(startup, members, scope);
                let failed = result.is_err();
                exit_code("sixfs", result, FAILED);
                std::process::exit(failed.into());
            }
            Forked::Parent(daemon) => daemon,
        };
        drop(members);
        let Some(daemon) = daemon.wait_until_ready()? else { return Ok(None) };
        membership.await_greeting()?.context("the daemon has stopped")?;
        Ok(Some(Joined {
            dir: self.dir,
            scope,
            venue: self.venue,
            membership,
            daemon: Some(daemon),
        }))
    }

    /// The daemon's life. Its members hear how it ends, so only a failure to start is returned.
    fn serve(self, startup: Startup, mut members: Members, scope: Scope) -> Result<()> {
        // It ends when its members have left, and no signal that is meant for the job may end it sooner.
        SigSet::all().thread_block()?;
        let mut standard_error = StandardError::Close;
        match &self.options.log {
            Some(path) => about(path, || Ok(logging::log_to_file(path)?))?,
            // Whoever reads this run's standard error must not have to wait for the other runs.
            None if scope == Scope::Shared => logging::log_to_syslog()?,
            None => {
                logging::log_to_stderr();
                standard_error = StandardError::Keep;
            }
        }
        let mut options = self.options;
        // A scheduler may stop every process of a job, and a stopped daemon could not yield a lease.
        options.fuse.no_lease = true;
        let opened = Opened::new(self.image, Place::Dir(self.dir.clone()), options)?;
        // The directory is bare between the dead mount and ours, so that is left to the last moment.
        wait_until_vacated(&self.venue, &self.dir);
        Startup::outlive_parent()?;
        mount::mount_point(&self.dir)?;
        let daemon = opened.mount()?;
        startup.release(standard_error, || Ok(()))?;
        if let Err(error) = daemon.run_for(&mut members)
            && scope == Scope::Shared
        {
            // The last members may have been killed.
            log::error!("{error:#}");
        }
        // The members wait for their sockets to close, and take that to mean that the image is free.
        std::mem::forget(members);
        Ok(())
    }
}

impl Joined {
    /// Checks that the mount is there and answers, and returns its root and its `major:minor`. While
    /// the root is open, only a lazy unmount can remove the mount.
    pub fn pin(&self) -> Result<(File, String)> {
        about(&self.dir, || {
            let root = File::options().read(true).custom_flags(libc::O_PATH).open(&self.dir)?;
            let is_fuse = fstatfs(&root)?.filesystem_type() == FUSE_SUPER_MAGIC;
            match mounts::on(&self.dir) {
                Some(mount) if is_fuse => Ok((root, mount.device)),
                _ => bail!("the mount has gone"),
            }
        })
    }

    /// Returns when all that this run wrote is on disk.
    pub fn leave(&mut self, notice: Notice) -> Result<()> {
        let left = self.membership.leave(notice);
        if let (Ok(Left::Ended), Some(daemon)) = (&left, self.daemon) {
            waitpid(daemon, None)?;
        }
        if left.is_err() && self.scope == Scope::Shared {
            self.venue.tidy(&self.dir);
        }
        left.context("not everything is on disk")?;
        Ok(())
    }
}
