//! Checking the directory that is to be mounted on, and clearing it of a dead mount.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use nix::mount::MntFlags;
use nix::unistd::geteuid;

use super::about;
use super::wait::Patience;
use crate::daemon::Place;
use crate::error::Escaped;
use crate::layout::Time;
use crate::sys::mounts;
use crate::sys::proc::descriptor_path;

/// The pause between two tries to unmount.
const RETRY: Duration = Duration::from_millis(50);
/// The time that Linux gives a file may be this much behind the clock.
const CLOCK_TICK: Duration = Duration::from_millis(10);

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
            bared_at = Some(SystemTime::now() - CLOCK_TICK);
            match mounts::unmount(dir, MntFlags::empty()) {
                Err(_) if patience.has_time_left() => std::thread::sleep(RETRY),
                result => result.context(
                    "cannot clear a dead mount; end the processes that use it, and then umount it",
                )?,
            }
        }
        // If it had covered a live mount, nothing is bare.
        let bared_at = bared_at.filter(|_| mounts::on(dir).is_none());
        Ok(bared_at.map(|time| Bared::since(dir, time.into())).transpose()?)
    })
}

/// A directory that a dead mount has covered. Linux lets no user exchange two mounts in one step, and a
/// program that has nothing open there may write to it in between.
pub struct Bared {
    path: PathBuf,
    dir: File,
    /// What it held before.
    old: Entries,
}

/// Names, and when their files were last changed.
type Entries = BTreeSet<(OsString, Time)>;

impl Bared {
    fn since(path: &Path, time: Time) -> io::Result<Self> {
        let dir = File::open(path)?;
        let mut old = entries_of(&dir)?;
        old.retain(|&(_, changed)| changed < time);
        Ok(Self { path: path.into(), dir, old })
    }

    /// Fails if anything has landed in it. Call it once the new mount covers it.
    pub fn ensure_untouched(self) -> Result<()> {
        about(&self.path, || match entries_of(&self.dir)?.difference(&self.old).next() {
            None => Ok(()),
            Some((name, _)) => bail!(
                "while its dead mount was being replaced, a program wrote {} to the directory below; \
                 end that program, unmount, and move what it wrote",
                Escaped(name.as_encoded_bytes())
            ),
        })
    }
}

/// What `dir` itself holds, whatever is mounted on it.
fn entries_of(dir: &File) -> io::Result<Entries> {
    let mut entries = Entries::new();
    for entry in descriptor_path(dir.as_raw_fd()).read_dir()? {
        let entry = entry?;
        let meta = entry.metadata()?;
        entries.insert((entry.file_name(), Time::new(meta.ctime(), meta.ctime_nsec() as u32)));
    }
    Ok(entries)
}
