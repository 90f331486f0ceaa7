//! `sixfs mount` and the mount(8) helper.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Child, ExitCode};

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser};
use fuser::MountOption;
use nix::mount::MsFlags;
use nix::sched::{CloneFlags, setns};
use nix::unistd::geteuid;

use super::opened::Opened;
use super::options::{self, Options, Unknown};
use super::process::{Forked, Guard, StandardError, Startup};
use super::wait::Patience;
use super::{about, logging, mount_point};
use crate::daemon::Client;
use crate::daemon::Place;
use crate::daemon::signals::Signals;
use crate::sys::mounts;
use crate::sys::proc::{self, Process};
use crate::volume::is_url;

/// Mount a plain or packed image, a block device or a V6 disk
#[derive(Args)]
#[command(after_help = options::HELP, args_override_self = true)]
pub struct Mount {
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    #[command(flatten)]
    request: Request,
}

/// What to mount, where and how.
#[derive(Args)]
pub struct Request {
    /// The image: a file, a block device, or the URL of a packed one
    image: PathBuf,
    /// Where to mount it: a directory, or /dev/fd/N for a /dev/fuse that is mounted already
    dir: PathBuf,
    /// Mount options, separated by commas
    #[arg(short, long)]
    options: Vec<String>,
    /// Read-only, as with -o ro
    #[arg(short, overrides_with = "write")]
    read_only: bool,
    /// For reading and writing, as with -o rw
    #[arg(short)]
    write: bool,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    #[command(flatten)]
    common: HelperFlags,
}

impl Request {
    fn options(&self) -> Result<Options> {
        let mut lists = self.options.clone();
        if self.read_only {
            lists.push("ro".into());
        }
        if self.write {
            lists.push("rw".into());
        }
        Options::parse(&lists, if self.sloppy { Unknown::Ignore } else { Unknown::Refuse })
    }
}

impl Mount {
    /// In the background, a daemon that fails before it is ready exits with `failure`.
    pub fn run(self, failure: u8) -> Result<()> {
        let options = self.request.options()?;
        let Request { image, dir, common, .. } = &self.request;
        common.enter_namespace()?;
        if options.remount {
            return about(dir, || remount(&dir.canonicalize()?, &options));
        }
        if options.nofail && !is_url(image) && image.try_exists().is_ok_and(|exists| !exists) {
            return Ok(());
        }
        let place = match descriptor(dir) {
            Some(fd) => Place::Descriptor(fd),
            None => mount_point::check(dir)?,
        };
        refuse_flags_out_of_reach(&place, &options)?;
        options.read_secrets(image)?;
        options.unlock(image)?;
        self.serve(place, options, failure)
    }

    /// Becomes the daemon, and serves the mount until it ends.
    fn serve(&self, place: Place, options: Options, failure: u8) -> Result<()> {
        let image = &self.request.image;
        let fuse_fd = match &place {
            Place::Descriptor(fd) => Some(fd.as_raw_fd()),
            Place::Dir(_) => None,
        };
        Signals::block_warnings()?;
        let mut startup = None;
        if !self.foreground {
            match Startup::fork(fuse_fd.as_slice())? {
                Forked::Daemon(daemon) => startup = Some(daemon),
                Forked::Parent(daemon) => match daemon.wait_until_ready()? {
                    Some(_) => return Ok(()),
                    None => std::process::exit(failure.into()),
                },
            }
        }
        match &options.log {
            Some(path) => about(path, || Ok(logging::log_to_file(path)?))?,
            None if self.foreground => logging::log_to_stderr(),
            None => logging::log_to_syslog()?,
        }
        let logs_to_stderr = self.foreground && options.log.is_none();
        let auto_unmount = options.auto_unmount;
        let patience = Patience::new(options.wait);
        let opened = Opened::new(image, place, options, patience)?;
        if startup.is_some() {
            Startup::outlive_parent()?;
        }
        let signals = Signals::take_over()?;
        let daemon = opened.mount()?;

        let start_guard = || -> Result<Option<Child>> {
            if auto_unmount { Guard::start(&daemon) } else { Ok(None) }
        };
        let _guard = match startup {
            Some(startup) => startup.release(StandardError::Close, start_guard)?,
            None => start_guard()?,
        };

        let result = about(image, || daemon.run(&signals));
        // Our caller prints the error to standard error, so it must not be logged there too.
        if let Err(error) = &result
            && !logs_to_stderr
        {
            log::error!("{error:#}");
        }
        result
    }
}

/// Refuses the options that only root can obey, and those that only the maker of the mount can.
fn refuse_flags_out_of_reach(place: &Place, options: &Options) -> Result<()> {
    let has = |flag| options.fuse.kernel.contains(&flag);
    let is_privileged = has(MountOption::Suid) || has(MountOption::Dev);
    match place {
        Place::Dir(_) => {
            ensure!(!is_privileged || geteuid().is_root(), "only root can use suid and dev")
        }
        Place::Descriptor(_) => ensure!(
            !(is_privileged
                || has(MountOption::NoExec)
                || options.fuse.fsname.is_some()
                || options.auto_unmount),
            "suid, dev, noexec, fsname and auto_unmount are for whoever has mounted the descriptor"
        ),
    }
    Ok(())
}

/// Takes over the open `/dev/fuse` that `path` names, if it has libfuse's form for that.
#[allow(unsafe_code)]
fn descriptor(path: &Path) -> Option<OwnedFd> {
    let number: RawFd = path.to_str()?.strip_prefix("/dev/fd/")?.parse().ok()?;
    let meta = proc::descriptor_path(number).metadata().ok()?;
    let is_fuse = meta.file_type().is_char_device() && meta.rdev() == libc::makedev(10, 229);
    if !is_fuse {
        return None;
    }
    // SAFETY: it is open, and we have opened no /dev/fuse, so it was inherited and has no other owner.
    Some(unsafe { OwnedFd::from_raw_fd(number) })
}

/// Changes the kernel's flags. The daemon commits afterwards, so `ro` leaves nothing to write.
pub fn remount(dir: &Path, options: &Options) -> Result<()> {
    let (mount, _) = mounts::containing(dir)?;
    let mut daemon = Client::connect(&mount)?;
    options.check_remount(&daemon.options()?)?;
    let flags = &options.fuse.kernel;
    let read_only = flags.contains(&MountOption::RO);
    if !read_only {
        daemon.ask("remount rw")?;
    }
    set_flags(dir, flags).context("cannot remount")?;
    if read_only {
        daemon.ask("remount ro")?;
    }
    Ok(())
}

/// Gives the mount on `dir` exactly the flags that a new one with `options` would have.
fn set_flags(dir: &Path, options: &[MountOption]) -> nix::Result<()> {
    let mut flags = MsFlags::MS_REMOUNT | MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
    for option in options {
        match option {
            MountOption::RO => flags.insert(MsFlags::MS_RDONLY),
            MountOption::Suid => flags.remove(MsFlags::MS_NOSUID),
            MountOption::Dev => flags.remove(MsFlags::MS_NODEV),
            MountOption::NoExec => flags.insert(MsFlags::MS_NOEXEC),
            MountOption::NoAtime => flags.insert(MsFlags::MS_NOATIME),
            MountOption::Sync => flags.insert(MsFlags::MS_SYNCHRONOUS),
            _ => {}
        }
    }
    nix::mount::mount(None::<&str>, dir, None::<&str>, flags, None::<&str>)
}

/// Mount a sixfs filesystem, for mount(8)
#[derive(Parser)]
#[command(name = "mount.sixfs", version, after_help = options::HELP)]
pub struct Helper {
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    request: Request,
}

/// What util-linux passes to both of its helpers.
#[derive(Args)]
pub struct HelperFlags {
    /// Work in this mount namespace, given as a file or a process id
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    /// Accepted: no mtab is written in any case
    #[arg(short)]
    no_mtab: bool,
    /// Accepted
    #[arg(short)]
    verbose: bool,
    /// Accepted: the type is always sixfs
    #[arg(short, value_name = "TYPE")]
    type_name: Option<String>,
}

impl HelperFlags {
    pub fn enter_namespace(&self) -> Result<()> {
        let Some(name) = &self.namespace else { return Ok(()) };
        let pid = name.to_str().and_then(|text| text.parse().ok());
        let path = match pid {
            Some(pid) => Process::Other(pid).path("ns/mnt"),
            None => name.clone(),
        };
        let here = std::env::current_dir();
        about(&path, || Ok(setns(File::open(&path)?, CloneFlags::CLONE_NEWNS)?))?;
        // setns has moved us to the root directory. If we cannot go back, only relative paths
        // suffer.
        if let Ok(here) = here {
            let _ = std::env::set_current_dir(here);
        }
        Ok(())
    }
}

/// The exit codes of mount(8) and umount(8), for a wrong invocation and for a failure.
pub const HELPER_USAGE: u8 = 1;
pub const HELPER_FAILED: u8 = 32;

pub fn helper_main() -> ExitCode {
    let Helper { fake, request } = super::parse(HELPER_USAGE);
    let result = if fake {
        request.options().map(drop)
    } else {
        Mount { foreground: false, request }.run(HELPER_FAILED)
    };
    super::exit_code("mount.sixfs", result, HELPER_FAILED)
}
