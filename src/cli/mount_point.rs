//! Checking the directory that is to be mounted on, and clearing it of a dead mount.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::mount::MntFlags;
use nix::time::ClockId;
use nix::unistd::geteuid;
use walkdir::WalkDir;

use super::about;
use super::wait::Patience;
use crate::daemon::Place;
use crate::error::Escaped;
use crate::layout::Time;
use crate::sys::mounts;
use crate::sys::proc::descriptor_path;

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
pub fn clear(dir: &Path, patience: Patience) -> Result<Option<Bared>> {
    about(dir, || {
        let mut bared_at = None;
        while mounts::is_dead(dir) {
            // This is the clock that gives files their times.
            bared_at = Some(ClockId::CLOCK_REALTIME_COARSE.now()?);
            match mounts::unmount(dir, MntFlags::empty()) {
                Err(_) if patience.has_time_left() => std::thread::sleep(RETRY),
                result => result.context(
                    "cannot clear a dead mount; end the processes that use it, and then umount it",
                )?,
            }
        }
        // If it had covered a live mount, nothing is bare.
        let Some(since) = bared_at.filter(|_| mounts::on(dir).is_none()) else { return Ok(None) };
        let since = Time::new(since.tv_sec(), since.tv_nsec() as u32);
        Ok(Some(Bared { path: dir.into(), dir: File::open(dir)?, since }))
    })
}

/// A directory that a dead mount has covered. Linux lets no user exchange two mounts in one step, and a
/// program that has nothing open there may write to it in between.
pub struct Bared {
    path: PathBuf,
    dir: File,
    since: Time,
}

impl Bared {
    /// Fails if anything in it has changed. Call it once the new mount covers it.
    pub fn ensure_untouched(self) -> Result<()> {
        // This path does not enter the mount. What we cannot list, the user's programs hardly write to.
        let bare = descriptor_path(self.dir.as_raw_fd()).join(".");
        for entry in
            WalkDir::new(&bare).same_file_system(true).contents_first(true).into_iter().flatten()
        {
            let Ok(meta) = entry.metadata() else { continue };
            // Some hosts keep only whole seconds.
            let nanos = if meta.ctime_nsec() == 0 { 999_999_999 } else { meta.ctime_nsec() as u32 };
            ensure!(
                Time::new(meta.ctime(), nanos) < self.since,
                "{}: a program changed this on the host while a dead mount was being replaced; \
                 end that program, unmount, and move what it wrote",
                Escaped::path(&self.path.join(entry.path().strip_prefix(&bare)?))
            );
        }
        Ok(())
    }
}
