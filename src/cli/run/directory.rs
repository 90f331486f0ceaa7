//! The mount point of a private run, which need not exist. All of this happens in the run's namespace.
//!
//! A mount needs a directory, and what the command makes beside it must reach the host. So where the user
//! may write, the directory is made on the host, and the last run that uses it removes it. Anywhere else
//! its parent is covered with a *stand-in*: a read-only tmpfs that has the new directory, and a bind mount
//! of each old entry.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MsFlags, mount};
use nix::unistd::geteuid;

use crate::cli::mount_point::{TEMPORARY, is_temporary};
use crate::error::Escaped;
use crate::sys::proc::descriptor_path;
use crate::sys::{mounts, open_path};

/// A file in a directory that runs have made. Removing a directory ends every mount on it, and this keeps
/// other runs from doing so, even on other machines.
pub struct Claim(PathBuf);

/// The longest part of the absolute path `dir` that can be reached.
fn existing_part(dir: &Path) -> &Path {
    dir.ancestors().find(|part| open_path(part).is_ok()).unwrap_or(dir)
}

pub fn exists(dir: &Path) -> bool {
    existing_part(dir) == dir
}

/// The canonical form that `dir` has, or will have once it is made.
pub fn resolve(dir: &Path) -> Result<PathBuf> {
    let dir = std::path::absolute(dir)?;
    let base = existing_part(&dir);
    let missing = dir.strip_prefix(base)?;
    ensure!(!missing.iter().any(|name| name == ".."), "it leads through a missing directory");
    let mut resolved = mounts::resolve(base)?;
    resolved.extend(missing);
    Ok(resolved)
}

/// Makes `dir` a directory that FUSE can mount on.
pub fn provide(dir: &Path) -> Result<Option<Claim>> {
    // Its last run would remove it from under us.
    let is_anothers = |dir: &Path| {
        is_temporary(dir) && dir.metadata().is_ok_and(|meta| meta.uid() != geteuid().as_raw())
    };
    ensure!(
        mounts::on(dir).is_some() || !is_anothers(existing_part(dir)),
        "another user's run has made it for itself; choose another directory, \
         or have it removed once that run has ended, and made anew"
    );
    // A user namespace may not remove our copy of a mount that was there, and FUSE cannot mount over one
    // that is dead, or over a directory that is closed to us.
    let is_closed = |error: io::Error| error.kind() == ErrorKind::PermissionDenied;
    if mounts::on(dir).is_some() || exists(dir) && fs::read_dir(dir).is_err_and(is_closed) {
        mount_tmpfs(dir, MsFlags::MS_RDONLY)?;
        return Ok(None);
    }
    loop {
        match DirBuilder::new().recursive(true).mode(TEMPORARY).create(dir) {
            Ok(()) if is_temporary(dir) => {}
            Ok(()) if exists(dir) => return Ok(None),
            Ok(()) => continue,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("it is, or leads through, a file or a symlink to nothing");
            }
            Err(error) if is_refusal(&error) => return make_in_stand_in(dir).map(|()| None),
            Err(error) => return Err(error).context("cannot make it"),
        }
        let claim = dir.join(format!(".sixfs-run-{}", uuid::Uuid::new_v4().simple()));
        match File::create_new(&claim) {
            Ok(_) => return Ok(Some(Claim(claim))),
            // Its last run has just removed it.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                return Err(error).context("cannot make it");
            }
        }
    }
}

fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}

impl Claim {
    /// Removes the directories that runs have made, unless they are still needed. While our own mount is
    /// there, it hides the claim, and so nothing is removed.
    pub fn release(self) {
        if fs::remove_file(&self.0).is_ok() {
            for dir in self.0.ancestors().skip(1) {
                if !is_temporary(dir) || fs::remove_dir(dir).is_err() {
                    break;
                }
            }
        }
    }
}

fn mount_tmpfs(dir: &Path, flags: MsFlags) -> nix::Result<()> {
    mount(Some("none"), dir, Some("tmpfs"), flags, Some("mode=755"))
}

/// Covers the existing part of `dir` with a stand-in, and makes the rest in that.
fn make_in_stand_in(dir: &Path) -> Result<()> {
    let base = existing_part(dir);
    let here = std::env::current_dir();
    let original = open_path(base)?;
    let entries = match fs::read_dir(descriptor_path(original.as_raw_fd())) {
        Ok(entries) => entries.collect::<io::Result<Vec<_>>>()?,
        // Nothing in it can be reached now, so nothing will be missed.
        Err(_) if open_path(&base.join(".")).is_err() => Vec::new(),
        Err(error) => {
            let base = Escaped::path(base);
            return Err(error).context(format!("cannot make it without hiding what is in {base}"));
        }
    };

    mount_tmpfs(base, MsFlags::empty())?;
    // A path that starts at the root does not enter a mount on the root, but `..` does.
    let is_root = base.parent().is_none();
    let stand_in = if is_root { Path::new("/..") } else { base };
    for entry in entries {
        match bind(&entry, &stand_in.join(entry.file_name())) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            result => result.with_context(|| {
                format!("cannot keep {} visible", Escaped::path(&base.join(entry.file_name())))
            })?,
        }
    }
    fs::create_dir_all(stand_in.join(dir.strip_prefix(base)?))?;
    let read_only = MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY;
    mount(None::<&str>, stand_in, None::<&str>, read_only, None::<&str>)?;
    if is_root {
        std::os::unix::fs::chroot(stand_in)?;
    }
    if let Ok(here) = here {
        // If its path cannot be followed, the working directory stays the one that is covered.
        let _ = std::env::set_current_dir(here);
    }
    Ok(())
}

/// Makes an `entry` appear at `place`, with all that is mounted below it.
fn bind(entry: &fs::DirEntry, place: &Path) -> io::Result<()> {
    let kind = entry.file_type()?;
    if kind.is_symlink() {
        return symlink(fs::read_link(entry.path())?, place);
    }
    if kind.is_dir() { fs::create_dir(place) } else { fs::write(place, "") }?;
    let flags = MsFlags::MS_BIND | MsFlags::MS_REC;
    Ok(mount(Some(&entry.path()), place, None::<&str>, flags, None::<&str>)?)
}
