//! A new file that takes the place of an old one in a single step, or not at all.
//!
//! Where the host allows, the file has no name until it is whole, so not even a kill leaves part of it
//! behind. Elsewhere, as on NFS, it is written under a hidden name.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::linkat;
use tempfile::{Builder, TempPath};

use super::rights::Rights;
use crate::device::{Temporary, sync_name};
use crate::sys::proc::descriptor_path;

/// How the hidden name starts.
pub const PREFIX: &str = ".sixfs-pack-";

pub struct Replacement {
    pub file: File,
    path: PathBuf,
    hidden_name: Option<TempPath>,
    /// Whether there is a file to replace. If not, one that appears meanwhile is left alone.
    replaces: bool,
}

impl Replacement {
    /// Starts the file that is to be at `path`. It gets the rights of the `old` one, and is open to no
    /// more people than its `source`.
    pub fn create(path: &Path, old: Option<&Rights>, source: Option<&Rights>) -> io::Result<Self> {
        let source = source.filter(|source| !source.is_public());
        let rights = old.cloned().or(source.map(Rights::for_copy));
        // Until it has its rights, nobody else may open it.
        let mode = if rights.is_some() { 0o600 } else { 0o666 };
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
        if let Some(rights) = rights {
            rights.give_to(&file, source)?;
        }
        Ok(Self { file, path: path.into(), hidden_name, replaces: old.is_some() })
    }

    /// A file without a name beside it.
    pub fn temporary(&self) -> Temporary {
        Temporary::new_in(directory_of(&self.path))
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
