//! Who may open a file of the host, and giving a new file no more than that.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use nix::unistd::geteuid;
use xattr::FileExt;

use crate::fs::ACCESS_ACL;
use crate::layout::acl::{self, Entry, OTHER, OWNING_GROUP};
use crate::sys::proc::umask;

#[derive(Clone)]
pub struct Rights {
    uid: u32,
    gid: u32,
    mode: u32,
    acl: Option<Vec<Entry>>,
}

fn acl_name() -> &'static std::ffi::OsStr {
    OsStrExt::from_bytes(ACCESS_ACL)
}

/// Takes a host without ACLs for one on which the file has none.
fn without_acls<T: Default>(error: io::Error) -> io::Result<T> {
    match error.raw_os_error() {
        Some(libc::EOPNOTSUPP | libc::ENODATA) => Ok(T::default()),
        _ => Err(error),
    }
}

impl Rights {
    pub fn of(path: &Path) -> io::Result<Self> {
        let meta = path.metadata()?;
        let acl = xattr::get_deref(path, acl_name()).or_else(without_acls)?;
        let acl =
            acl.map(|bytes| acl::decode(&bytes).ok_or(io::ErrorKind::InvalidData)).transpose()?;
        Ok(Self { uid: meta.uid(), gid: meta.gid(), mode: meta.mode() & 0o777, acl })
    }

    pub fn is_public(&self) -> bool {
        self.mode & 0o044 == 0o044 && self.acl.is_none()
    }

    /// The rights of a copy that we make.
    pub fn for_copy(&self) -> Self {
        Self { uid: geteuid().as_raw(), gid: self.gid, mode: 0o666 & !umask(), acl: None }
    }

    /// The most that a file of group `gid` may grant to that group and to all others, as bits of a mode.
    fn most_for(&self, gid: u32) -> u32 {
        let for_both = self.mode >> 3 & self.mode & 0o7;
        match self.acl {
            Some(_) => 0,
            None if gid == self.gid => self.mode & 0o77,
            None => for_both << 3 | for_both,
        }
    }

    /// Gives them to `file`, as far as we can. Its group and all others get no more than `source` gives
    /// them. Whom an ACL names has been let in on purpose, and stays.
    pub fn give_to(mut self, file: &File, source: Option<&Self>) -> io::Result<()> {
        // Only root can give a file away, but others may be able to keep its group.
        let _ = fchown(file, Some(self.uid), Some(self.gid))
            .or_else(|_| fchown(file, None, Some(self.gid)));
        let gid = file.metadata()?.gid();
        let mut most = if gid == self.gid { 0o77 } else { self.most_for(gid) };
        most &= source.map_or(0o77, |source| source.most_for(gid));
        let Some(entries) = &mut self.acl else {
            // Its directory may have given it one.
            file.remove_xattr(acl_name()).or_else(without_acls)?;
            return file.set_permissions(Permissions::from_mode(self.mode & (0o700 | most)));
        };
        for entry in entries.iter_mut() {
            match entry.tag {
                OWNING_GROUP => entry.rights &= (most >> 3) as u16,
                OTHER => entry.rights &= (most & 0o7) as u16,
                _ => {}
            }
        }
        file.set_xattr(acl_name(), &acl::encode(entries))
    }
}
