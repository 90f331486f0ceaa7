//! A new file that takes the place of an old one in a single step, or not at all.
//!
//! Where the host allows, the file has no name until it is whole, so not even a kill leaves part of it
//! behind. Elsewhere, as on NFS, it is written under a hidden name.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::linkat;
use tempfile::{Builder, TempPath};

use crate::device::sync_name;
use crate::sys::proc::descriptor_path;

/// How the hidden name starts.
const PREFIX: &str = ".sixfs-pack-";

pub struct Replacement {
    pub file: File,
    path: PathBuf,
    hidden_name: Option<TempPath>,
    /// Whether there is a file to replace. If not, one that appears meanwhile is left alone.
    replaces: bool,
}

impl Replacement {
    /// Starts the file that is to be at `path`. It gets the mode and the owner of the `old` one.
    pub fn create(path: &Path, old: Option<&Metadata>) -> io::Result<Self> {
        // Until it has the old file's rights, nobody else may open it.
        let mode = if old.is_some() { 0o600 } else { 0o666 };
        let (file, hidden_name) = match open_nameless(directory_of(path), mode) {
            Some(file) => (file, None),
            None => {
                let create = |name: &Path| {
                    File::options().write(true).create_new(true).mode(mode).open(name)
                };
                let (file, name) =
                    Builder::new().prefix(PREFIX).make_in(directory_of(path), create)?.into_parts();
                (file, Some(name))
            }
        };
        if let Some(old) = old {
            copy_rights(old, &file)?;
        }
        Ok(Self { file, path: path.into(), hidden_name, replaces: old.is_some() })
    }

    /// Gives the file its name. Its content is durable before that, and the name is on return.
    pub fn publish(self) -> io::Result<()> {
        let dir = directory_of(&self.path);
        self.file.sync_all()?;
        let hidden_name = match self.hidden_name {
            Some(name) => name,
            // A link cannot replace a file, so the file gets a name from which it can be renamed.
            None => {
                let link = |name: &Path| {
                    let follow = AtFlags::AT_SYMLINK_FOLLOW;
                    Ok(linkat(
                        AT_FDCWD,
                        &descriptor_path(self.file.as_raw_fd()),
                        AT_FDCWD,
                        name,
                        follow,
                    )?)
                };
                Builder::new().prefix(PREFIX).make_in(dir, link)?.into_temp_path()
            }
        };
        if self.replaces {
            hidden_name.persist(&self.path)?;
        } else {
            hidden_name.persist_noclobber(&self.path)?;
        }
        sync_name(&self.path)
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|dir| *dir != "").unwrap_or(Path::new("."))
}

/// Makes a file in `dir` that has no name, if the host can, and one can be given to it later.
fn open_nameless(dir: &Path, mode: u32) -> Option<File> {
    let file =
        File::options().write(true).mode(mode).custom_flags(libc::O_TMPFILE).open(dir).ok()?;
    descriptor_path(file.as_raw_fd()).exists().then_some(file)
}

fn copy_rights(old: &Metadata, file: &File) -> io::Result<()> {
    // Only root can give a file away, but others may be able to keep its group.
    let has_group = fchown(file, Some(old.uid()), Some(old.gid())).is_ok()
        || fchown(file, None, Some(old.gid())).is_ok();
    let mut mode = old.mode() & 0o777;
    if !has_group {
        // Our own group gets no more than all others had.
        mode &= 0o707 | (mode & 0o007) << 3;
    }
    file.set_permissions(Permissions::from_mode(mode))
}
