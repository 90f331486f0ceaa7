//! `sixfs umount` and the umount(8) helper: unmounting, and waiting for the daemon.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Parser};
use nix::mount::MntFlags;

use super::about;
use super::mount::remount;
use super::mount::{HELPER_FAILED, HELPER_USAGE};
use super::options::{Options, Unknown};
use crate::daemon::Client;
use crate::error::Escaped;
use crate::sys::mounts;

const UNSURE: &str = "unmounted, but not everything is known to be on disk";

/// Unmount, and wait until everything is on disk
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs umount mnt && cp disk.img backup.img")]
pub struct Umount {
    /// The mount point, or the image
    dir: PathBuf,
}

impl Umount {
    pub fn run(self) -> Result<()> {
        about(&self.dir, || {
            let dir = mounts::of_image(&self.dir)?.map_or(self.dir.clone(), |mount| mount.dir);
            await_verdict(unmount(&dir, MntFlags::empty())?)
        })
    }
}

/// Unmounts `dir`, and returns its daemon if that can be reached. One that is gone and has written
/// nothing is not missed.
fn unmount(dir: &Path, flags: MntFlags) -> Result<io::Result<Option<Client>>> {
    let (mount, dir) = mounts::containing(dir)?;
    ensure!(mount.dir == dir, "not a mount point");
    let daemon = if flags.contains(MntFlags::MNT_FORCE) {
        Err(io::Error::other("it was forced"))
    } else {
        announce_unmount(&mount)
    };
    if daemon.is_err() && flags.is_empty() {
        // The daemon may be alive in another network namespace, where an fsync still reaches it.
        if let Ok(root) = File::open(&dir) {
            let _ = root.sync_all();
        }
    }
    mounts::unmount(&dir, flags).context("cannot unmount")?;
    Ok(if mount.is_read_only { Ok(daemon.ok()) } else { daemon.map(Some) })
}

/// Connects to the daemon, and asks to be told how the coming unmount ends.
fn announce_unmount(mount: &mounts::Mount) -> io::Result<Client> {
    let mut daemon = Client::connect(mount)?;
    daemon.ask("await")?;
    Ok(daemon)
}

fn await_verdict(daemon: io::Result<Option<Client>>) -> Result<()> {
    let verdict = daemon.and_then(|daemon| {
        let Some(mut daemon) = daemon else { return Ok(()) };
        // The daemon may have finished already, with its verdict on the way.
        let _ = daemon.send("unmounted");
        daemon.expect_verdict()
    });
    verdict.map_err(|error| anyhow!("{UNSURE}: {error}"))
}

/// Unmount a sixfs filesystem for umount(8), and wait until everything is on disk
#[derive(Parser)]
#[command(name = "umount.fuse.sixfs", version, after_help = "Example:\n  umount /mnt/disk")]
pub struct Helper {
    /// The mount point
    dir: PathBuf,
    /// Detach it even if it is in use
    #[arg(short)]
    lazy: bool,
    /// Cut off the daemon, and do not wait for it
    #[arg(short)]
    force: bool,
    /// If it cannot be unmounted, make it read-only
    #[arg(short)]
    read_only: bool,
    #[command(flatten)]
    common: super::mount::HelperFlags,
}

pub fn helper_main() -> ExitCode {
    let helper: Helper = super::parse(HELPER_USAGE);
    super::exit_code("umount.fuse.sixfs", about(&helper.dir, || helper.run()), HELPER_FAILED)
}

impl Helper {
    fn run(&self) -> Result<()> {
        self.common.enter_namespace()?;
        let mut flags = MntFlags::empty();
        flags.set(MntFlags::MNT_DETACH, self.lazy);
        flags.set(MntFlags::MNT_FORCE, self.force);
        match unmount(&self.dir, flags) {
            Err(_) if self.read_only => {
                remount(&self.dir, &Options::parse(&["ro".into()], Unknown::Refuse)?)
            }
            // Clearing away a dead mount is a success.
            Ok(Err(error)) => {
                Ok(writeln!(io::stderr(), "{}: {UNSURE}: {error}", Escaped::path(&self.dir))?)
            }
            daemon => await_verdict(daemon?),
        }
    }
}
