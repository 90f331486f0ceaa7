//! Checking the directory that is to be mounted on, and clearing it of a dead mount.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::mount::MntFlags;
use nix::unistd::geteuid;

use super::about;
use super::wait::Patience;
use crate::daemon::Place;
use crate::sys::mounts;

/// The pause between two tries to unmount.
const RETRY: Duration = Duration::from_millis(50);

/// The mode by which a directory is known that private runs have made for themselves.
pub const TEMPORARY: u32 = 0o1700;

pub fn is_temporary(dir: &Path) -> bool {
    dir.metadata().is_ok_and(|meta| meta.mode() & 0o1777 == TEMPORARY)
}

/// Refuses what cannot take an ordinary mount.
pub fn check(dir: &Path) -> Result<Place> {
    about(dir, || {
        let dir = mounts::resolve(dir)?;
        match mounts::on(&dir) {
            Some(mount) => {
                let may_unmount = geteuid().is_root() || mount.owner == Some(geteuid().as_raw());
                let is_closed = || {
                    dir.metadata().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
                };
                ensure!(
                    if mount.is_dead() { may_unmount } else { !is_closed() },
                    "another user has a mount there, or another group, so choose another directory"
                );
            }
            None => {
                ensure!(dir.metadata()?.is_dir(), "not a directory");
                ensure!(
                    !is_temporary(&dir),
                    "a private run has made it and will remove it, so choose another directory"
                );
            }
        }
        Ok(Place::Dir(dir))
    })
}

/// Unmounts the dead mounts on `dir`, and waits while they are in use. The directory is then bare until we
/// mount, so this is left to the last moment.
pub fn clear(dir: &Path, patience: Patience) -> Result<()> {
    about(dir, || {
        while mounts::is_dead(dir) {
            match mounts::unmount(dir, MntFlags::empty()) {
                Err(_) if patience.has_time_left() => std::thread::sleep(RETRY),
                result => result.context(
                    "cannot clear a dead mount; end the processes that use it, and then umount it",
                )?,
            }
        }
        Ok(())
    })
}
