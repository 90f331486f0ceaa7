//! `sixfs rm`.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::Args;
use nix::errno::Errno;

use super::about;
use super::change::Target;
use crate::fs::namei::split_last;
use crate::library::Filesystem;

/// Remove files or trees from an unmounted image
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs rm -r disk.img /var/cache /tmp/build")]
#[command(args_override_self = true)]
pub struct Rm {
    /// Remove directories, and all that is in them
    #[arg(short, short_alias = 'R')]
    recursive: bool,
    /// Ignore paths that do not exist
    #[arg(short)]
    force: bool,
    #[command(flatten)]
    target: Target,
    /// Paths in the image. If any is wrong, none is removed.
    #[arg(required_unless_present = "force")]
    paths: Vec<OsString>,
}

impl Rm {
    pub fn run(self) -> Result<()> {
        self.target.change(None, |fs, _| {
            let mut doomed = Vec::new();
            for path in self.paths.iter().map(Path::new) {
                doomed.extend(about(path, || self.check(fs, path))?);
            }
            for path in doomed {
                about(&path, || Ok(remove(fs, &path)?))?;
            }
            Ok(())
        })
    }

    /// Refuses a `path` that may not be removed. Returns its name by a path without symlinks, which no
    /// earlier removal can redirect. With -f, a path that does not exist gives `None`.
    fn check(&self, fs: &Filesystem, path: &Path) -> Result<Option<PathBuf>> {
        let found = match fs.symlink_metadata(path) {
            Err(error) if self.force && is_missing(&error) => return Ok(None),
            found => found?,
        };
        let (dir, name) = split_last(path.as_os_str().as_bytes());
        ensure!(!matches!(name, b"" | b"." | b".."), "the root, . and .. cannot be removed");
        let dir = fs.canonicalize(Path::new("/").join(OsStr::from_bytes(dir)))?;
        let direct = dir.join(OsStr::from_bytes(name));
        if found.is_dir() {
            // A slash at the end of the path may have led through a symlink.
            ensure!(fs.symlink_metadata(&direct)?.is_dir(), Errno::ENOTDIR.desc());
            if !self.recursive {
                bail!("{}; use -r", Errno::EISDIR.desc());
            }
        }
        Ok(Some(direct))
    }
}

/// Whether `error` says that a path does not exist. As for GNU rm, one that leads through a file does not.
fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// Removes `path` and all below it, unless it has gone with an earlier one.
fn remove(fs: &Filesystem, path: &Path) -> io::Result<()> {
    match fs.symlink_metadata(path) {
        Ok(found) if found.is_dir() => fs.remove_dir_all(path),
        Ok(_) => fs.remove_file(path),
        Err(error) if is_missing(&error) => Ok(()),
        Err(error) => Err(error),
    }
}
