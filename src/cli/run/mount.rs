//! Making the mount for a run, or joining one, and leaving it.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::SigSet;
use nix::sys::statfs::fstatfs;
use nix::sys::wait::waitpid;
use nix::unistd::Pid;

use super::directory::{self, Claim};
use super::terms::Terms;
use super::{FAILED, namespace};
use crate::cli::opened::Opened;
use crate::cli::options::Options;
use crate::cli::process::{Forked, StandardError, Startup};
use crate::cli::wait::Patience;
use crate::cli::{about, exit_code, limits, logging, mount_point};
use crate::daemon::Place;
use crate::daemon::members::Members;
use crate::daemon::membership::{Left, Membership, Notice};
use crate::daemon::sharing::{Meeting, Venue};
use crate::error::Escaped;
use crate::fuse::own_groups;
use crate::sys::mounts;
use crate::volume::Kind;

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
    writes_image: bool,
    claim: Option<Claim>,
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

/// Mounts `image` on `dir`, or joins a shared mount of it. Where a private mount cannot be made, it
/// makes a shared one. Returns nothing if the daemon has failed, and has said why.
pub fn join(
    image: &Path,
    dir: &Path,
    mut options: Options,
    scope: Scope,
) -> Result<Option<Joined>> {
    let dir = about(dir, || directory::resolve(dir))?;
    let venue = about(&dir, || Ok(Venue::of(&dir)?))?;
    // If this fails, the daemon meets the error again, and explains it.
    if let Ok(kind) = Kind::at(image, options.offset) {
        options.fit_to(kind);
    }
    let terms = about(image, || Ok(Terms::new(image, &dir, &options, scope)?))?;
    let patience = Patience::new(options.wait);
    let mut request = Request { image, dir, venue, options, terms, patience };
    if scope == Scope::Private && request.go_private()? {
        return request.start_private();
    }
    request.share()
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

    /// Makes the mount in our own namespace.
    fn start_private(self) -> Result<Option<Joined>> {
        let claim = about(&self.dir, || directory::provide(&self.dir))?;
        let mut joined = self.start(None);
        match &mut joined {
            Ok(Some(joined)) => joined.claim = claim,
            _ => claim.into_iter().for_each(Claim::release),
        }
        joined
    }

    /// Joins the shared mount on the directory, or makes it.
    fn share(mut self) -> Result<Option<Joined>> {
        let dir = self.dir.clone();
        let venue = self.venue.clone();
        ensure!(
            directory::exists(&dir),
            "{}: No such file or directory; only a run without --shared can make it, where user \
             namespaces are allowed",
            Escaped::path(&dir)
        );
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
                    let theirs: Terms =
                        serde_json::from_str(&greeting).context("another sixfs has it")?;
                    let Some(objection) = self.terms.objection(&theirs) else {
                        return Ok(Some(self.into_joined(Scope::Shared, membership, None)));
                    };
                    drop(membership);
                    // Another step's mount has the directory, but a reader can have one of its own.
                    let is_reader = self.options.fuse.is_read_only();
                    if theirs.step != self.terms.step && is_reader && self.go_private()? {
                        return self.start_private();
                    }
                    if theirs.image != self.terms.image || !self.patience.has_wait_left() {
                        bail!("{}: {objection}", Escaped::path(&dir));
                    }
                }
            }
            was_free = false;
            std::thread::sleep(RETRY);
        };
        mount_point::check(&dir)?;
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

    fn into_joined(self, scope: Scope, membership: Membership, daemon: Option<Pid>) -> Joined {
        let Self { dir, venue, options, .. } = self;
        let writes_image = options.fuse.writes_image();
        Joined { dir, scope, venue, membership, daemon, writes_image, claim: None }
    }

    /// Starts the daemon, and waits until it is ready. With a `listener`, the mount is shared.
    fn start(self, listener: Option<UnixListener>) -> Result<Option<Joined>> {
        self.options.unlock(self.image)?;
        let scope = if listener.is_some() { Scope::Shared } else { Scope::Private };
        let (members, mut membership) = Members::new(listener, serde_json::to_string(&self.terms)?)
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
        Ok(Some(self.into_joined(scope, membership, Some(daemon))))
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
        let opened = Opened::new(self.image, Place::Dir(self.dir), options, self.patience)?;
        Startup::outlive_parent()?;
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
            let root = crate::sys::open_path(&self.dir)?;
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
        if let Some(claim) = self.claim.take() {
            claim.release();
        }
        let has_ended = !matches!(left, Ok(Left::InUse));
        if self.scope == Scope::Shared && has_ended && mounts::is_dead(&self.dir) {
            self.venue.tidy(&self.dir);
        }
        if self.writes_image {
            left.context("not everything is on disk")?
        } else {
            left?
        };
        Ok(())
    }
}
