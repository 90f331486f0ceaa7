//! Making the mount for a run, or joining one, and leaving it.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::SigSet;
use nix::sys::statfs::fstatfs;
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, getegid};
use serde::{Deserialize, Serialize};

use super::{FAILED, namespace};
use crate::cli::opened::Opened;
use crate::cli::options::Options;
use crate::cli::process::{Forked, StandardError, Startup};
use crate::cli::wait::Patience;
use crate::cli::{about, exit_code, limits, logging, mount};
use crate::daemon::Place;
use crate::daemon::members::Members;
use crate::daemon::membership::{Left, Membership, Notice};
use crate::daemon::sharing::{Meeting, Venue};
use crate::error::Escaped;
use crate::fuse::own_groups;
use crate::sys::mounts;
use crate::volume::Content;

/// How long a run waits for the last processes of an earlier one, before it replaces their dead mount.
const VACATING: Duration = Duration::from_secs(1);
/// How often a run that can neither join a mount nor make one looks again.
const RETRY: Duration = Duration::from_millis(100);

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
    terms: Terms,
    patience: Patience,
}

/// What runs must agree on to share a mount. It is the daemon's greeting.
#[derive(Serialize, Deserialize)]
struct Terms {
    /// The image's device and inode.
    image: String,
    /// The kernel lets in only processes that have the mounter's group.
    group: u32,
    options: String,
    /// Whether the run shares with no other.
    alone: bool,
}

impl Terms {
    /// Why these terms cannot share a mount with the `other` ones, if they cannot.
    fn objection(&self, other: &Self) -> Option<&'static str> {
        if self.image != other.image {
            Some("it is shared with another image")
        } else if self.group != other.group {
            Some("it is shared with another primary group")
        } else if self.options != other.options {
            Some("it is shared with other options")
        } else if self.alone || other.alone {
            Some("another run has it; to share it, give both runs --shared")
        } else {
            None
        }
    }
}

/// Mounts `image` on `dir`, or joins a shared mount of it. Where a private mount cannot be made, it
/// makes a shared one. Returns nothing if the daemon has failed, and has said why.
pub fn join(
    image: &Path,
    dir: &Path,
    mut options: Options,
    scope: Scope,
) -> Result<Option<Joined>> {
    let dir = about(dir, || Ok(mounts::resolve(dir)?))?;
    let venue = about(&dir, || Ok(Venue::of(&dir)?))?;
    let meta = about(image, || Ok(image.metadata()?))?;
    // If this fails, the daemon meets the error again, and explains it.
    if let Ok(content) = Content::at(image, options.offset) {
        options.fit_to(&content);
    }
    // A writer that has asked to wait counts on taking turns, whatever kind of mount it gets. A scratch
    // run counts on changes of its own.
    let takes_turns = options.fuse.writes_image() && !options.wait.is_zero();
    let terms = Terms {
        image: format!("{}:{}", meta.dev(), meta.ino()),
        group: getegid().as_raw(),
        options: format!("{dir:?} {}", options.describe()),
        alone: scope == Scope::Private && (takes_turns || options.fuse.scratch),
    };
    let patience = Patience::new(options.wait);
    let mut request = Request { image, dir, venue, options, terms, patience };
    if scope == Scope::Private && request.go_private()? {
        return request.start(None);
    }
    request.share()
}

/// Waits a little, if a dead mount is all that keeps an earlier run's processes from the bare directory.
fn wait_until_vacated(venue: &Venue, dir: &Path) {
    let began = Instant::now();
    while mounts::is_dead(dir) && venue.is_occupied() && began.elapsed() < VACATING {
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Request<'_> {
    /// Tries the image's lock, and lets go of it again. Returns whether it is time to start the daemon,
    /// which it is unless the image is in use. If it is in use and no time is left to wait, this fails.
    fn probe_image(&self) -> Result<bool> {
        match self.patience.is_free(self.image, self.options.access(), self.options.offset) {
            Ok(is_free) => Ok(is_free),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                about(self.image, || Err(error.into()))
            }
            // The daemon meets this error again, and explains it.
            Err(_) => Ok(true),
        }
    }

    /// Moves into a namespace of our own, if that is allowed. Returns whether it was.
    fn go_private(&mut self) -> Result<bool> {
        if !namespace::is_allowed()? {
            return Ok(false);
        }
        // The namespace gets a copy of every mount, and that could keep alive the one that we wait for.
        while !self.probe_image()? {
            std::thread::sleep(RETRY);
        }
        if mounts::is_dead(&self.dir) {
            // Inside the namespace, it could only be covered.
            self.venue.tidy(&self.dir);
        }
        // In a new user namespace we could not name our groups.
        self.options.fuse.member_of = Some(own_groups());
        namespace::enter().context("cannot make a mount namespace")?;
        Ok(true)
    }

    /// Joins the shared mount on the directory, or makes it.
    fn share(self) -> Result<Option<Joined>> {
        let dir = self.dir.clone();
        let venue = self.venue.clone();
        // The image is probed between two meetings. So a run mounts only when it is first for the second time.
        let mut was_free = false;
        let listener = loop {
            match about(&dir, || venue.meet().context("cannot share it"))? {
                Meeting::First(listener) if was_free => break listener,
                Meeting::First(listener) => {
                    // The listener would hold up the other runs, for long if we were suspended.
                    drop(listener);
                    was_free = self.probe_image()?;
                    if was_free {
                        continue;
                    }
                }
                Meeting::Joined(membership, greeting) => {
                    if self.may_join(&greeting)? {
                        let scope = Scope::Shared;
                        return Ok(Some(Joined { dir, scope, venue, membership, daemon: None }));
                    }
                }
            }
            was_free = false;
            std::thread::sleep(RETRY);
        };
        if let Some(mount) = mounts::on(&dir)
            && !mount.is_dead()
        {
            let source = Escaped::path(&mount.source);
            bail!("{}: {source} is mounted there, and cannot be shared", Escaped::path(&dir));
        }
        let joined = self.start(Some(listener));
        // A daemon that was killed while it started may have mounted already.
        if !matches!(joined, Ok(Some(_))) && mounts::is_dead(&dir) {
            venue.tidy(&dir);
        }
        joined
    }

    /// Whether it can share the mount whose daemon has sent `greeting`. If not, it fails, unless it is
    /// to wait for that mount to end.
    fn may_join(&self, greeting: &str) -> Result<bool> {
        let theirs: Terms = serde_json::from_str(greeting).context("another sixfs has it")?;
        let Some(objection) = self.terms.objection(&theirs) else { return Ok(true) };
        if self.terms.image != theirs.image || !self.patience.has_wait_left() {
            bail!("{}: {objection}", Escaped::path(&self.dir));
        }
        Ok(false)
    }

    /// Starts the daemon, and waits until it is ready. With a `listener`, the mount is shared.
    fn start(self, listener: Option<UnixListener>) -> Result<Option<Joined>> {
        let scope = if listener.is_some() { Scope::Shared } else { Scope::Private };
        let shared = listener.map(|listener| (self.venue.clone(), listener));
        let (members, mut membership) = Members::new(shared, serde_json::to_string(&self.terms)?)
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
        let opened = Opened::new(self.image, Place::Dir(self.dir.clone()), options, self.patience)?;
        match scope {
            Scope::Private => about(&self.dir, || Ok(namespace::cover_copy(&self.dir)?))?,
            // The directory is bare between a dead mount and ours, so that is left to the last moment.
            Scope::Shared => wait_until_vacated(&self.venue, &self.dir),
        }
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
            // The daemon is asked for this, whatever the kernel has cached.
            fstatfs(&root)?;
            let number = root.metadata()?.dev();
            let device = format!("{}:{}", libc::major(number), libc::minor(number));
            if mounts::on(&self.dir).is_none_or(|mount| mount.device != device) {
                bail!("the mount has gone");
            }
            Ok((root, device))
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
