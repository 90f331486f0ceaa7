//! `sixfs mount` and the mount(8) helper.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Parser};
use fuser::MountOption;
use nix::sched::{CloneFlags, setns};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use super::options::{self, Options};
use super::{about, inspect, logging};
use crate::device::{Access, Image};
use crate::fuse::control::Client;
use crate::fuse::{Daemon, mounts};
use crate::import;

/// Mount an image, a block device or a V6 disk
#[derive(Args)]
#[command(after_help = options::HELP)]
pub struct Mount {
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, separated by commas
    #[arg(short, long)]
    options: Vec<String>,
    #[arg(skip)]
    sloppy: bool,
    /// The image file or block device
    image: PathBuf,
    /// Where to mount it
    dir: PathBuf,
}

impl Mount {
    /// In the background, a daemon that fails before it is ready exits with `failure`.
    pub fn run(self, failure: u8) -> Result<()> {
        let mut options = Options::parse(&self.options, self.sloppy)?;
        if options.nofail && self.image.try_exists().is_ok_and(|exists| !exists) {
            return Ok(());
        }
        let source = about(&self.image, || Ok(self.image.canonicalize()?))?;
        let dir = about(&self.dir, || {
            let dir = self.dir.canonicalize()?;
            ensure!(dir.metadata()?.is_dir(), "not a directory");
            Ok(dir)
        })?;
        if options.remount {
            return about(&self.dir, || remount(&dir, &options.fuse.kernel));
        }
        let parent = if self.foreground { None } else { Some(Parent::fork(failure)?) };
        match &options.log {
            Some(path) => about(path, || Ok(logging::log_to_file(path)?))?,
            None if self.foreground => logging::log_to_stderr(),
            None => logging::log_to_syslog()?,
        }
        Daemon::prepare()?;
        let logged = parent.is_some() || options.log.is_some();
        let daemon = about(&self.image, || {
            let open = |access| {
                Image::open_at(&source, access, options.offset).map_err(|e| advise(e, access))
            };
            // A V6 disk is never opened for writing.
            let mut image = open(Access::Read)?;
            let v6 = import::is_v6(&image);
            if !v6 && !options.fs.read_only {
                drop(image);
                image = open(Access::Write)?;
            }
            options.set_read_only(options.fs.read_only || v6);
            let handle = image.handle();
            let fs = inspect::open(image, options.fs)?;
            Daemon::start(fs, handle, &source, dir, options.fuse)
        })?;
        parent.map(Parent::release).transpose()?;
        about(&self.image, || daemon.run()).inspect_err(|error| {
            if logged {
                log::error!("{error:#}");
            }
        })
    }
}

/// Changes the kernel's flags. The daemon commits afterwards, so `ro` leaves nothing to write.
pub fn remount(dir: &Path, flags: &[MountOption]) -> Result<()> {
    let mut daemon = Client::connect(&mounts::containing(dir)?.0)?;
    let read_only = flags.contains(&MountOption::RO);
    if !read_only {
        daemon.ask("remount rw")?;
    }
    mounts::remount(dir, flags).context("cannot remount")?;
    if read_only {
        daemon.ask("remount ro")?;
    }
    Ok(())
}

fn advise(error: io::Error, access: Access) -> anyhow::Error {
    let unwritable =
        matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem);
    if unwritable && access == Access::Write {
        anyhow!("cannot open for writing: {error}; try -o ro")
    } else {
        error.into()
    }
}

/// The command that the user ran, which waits until the daemon is ready or has failed.
struct Parent {
    ready: PipeWriter,
    /// Descriptors that the daemon must not keep open, or whoever reads them would wait for it.
    inherited: Vec<RawFd>,
}

impl Parent {
    /// Returns in the child only.
    #[allow(unsafe_code)]
    fn fork(failure: u8) -> Result<Self> {
        let names: Vec<_> =
            std::fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.path()).collect();
        let still_open = names.iter().filter(|path| path.symlink_metadata().is_ok());
        let inherited = still_open
            .filter_map(|path| path.file_name()?.to_str()?.parse().ok())
            .filter(|&fd| fd > 2)
            .collect();
        let (mut readiness, ready) = io::pipe()?;
        // SAFETY: no other thread has been started, so the child's copy of the process is whole.
        let ForkResult::Parent { child } =
            (unsafe { unistd::fork() }).context("cannot start the daemon")?
        else {
            unistd::setsid()?;
            return Ok(Self { ready, inherited });
        };
        drop(ready);
        if readiness.read_exact(&mut [0]).is_ok() {
            std::process::exit(0);
        }
        match waitpid(child, None)? {
            // It has said why.
            WaitStatus::Exited(..) => std::process::exit(failure.into()),
            status => Err(anyhow!("the daemon died while starting: {status:?}")),
        }
    }

    fn release(mut self) -> Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::chdir("/")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        self.inherited
            .into_iter()
            .filter(|&fd| fd != null.as_raw_fd())
            .try_for_each(unistd::close)?;
        // The mount stands even if the parent has been killed.
        let _ = self.ready.write_all(&[0]);
        Ok(())
    }
}

/// Mount a sixfs filesystem, for mount(8)
#[derive(Parser)]
#[command(name = "mount.sixfs", version, after_help = options::HELP)]
pub struct Helper {
    /// The image file or block device
    image: PathBuf,
    /// Where to mount it
    dir: PathBuf,
    /// Mount options, separated by commas
    #[arg(short)]
    options: Vec<String>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    common: HelperFlags,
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
        let pid = name.to_str().and_then(|text| text.parse::<u32>().ok());
        let path = pid.map_or_else(|| name.clone(), |pid| format!("/proc/{pid}/ns/mnt").into());
        about(&path, || Ok(setns(File::open(&path)?, CloneFlags::CLONE_NEWNS)?))
    }
}

/// mount(8) exits with 1 for a wrong invocation, and with 32 for a failure to mount.
pub fn helper_main() -> ExitCode {
    let Helper { image, dir, options, sloppy, fake, common } = super::parse(1);
    let result = if fake {
        Options::parse(&options, sloppy).map(drop)
    } else {
        let mount = Mount { foreground: false, options, sloppy, image, dir };
        common.enter_namespace().and_then(|()| mount.run(32))
    };
    super::exit_code("mount.sixfs", result, 32)
}
