//! Who may open a file of the host, and giving a new file no more than that.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use nix::unistd::geteuid;
use xattr::FileExt;

use crate::fs::ACCESS_ACL;
use crate::layout::acl::{self, Entry, NAMED_GROUP, NAMED_USER, OTHER, OWNING_GROUP};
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
        self.of_everyone() & acl::READ != 0
    }

    /// The rights of a copy that we make.
    pub fn for_copy(&self) -> Self {
        Self { uid: geteuid().as_raw(), mode: 0o666 & !umask(), ..self.clone() }
    }

    /// The rights that the file at `path` passes on to what replaces it. Nobody has been let in on purpose to a
    /// file that `is_blank`, so a private `source` goes to neither its owner nor those whom its ACL names.
    pub fn of_replaced(path: &Path, is_blank: bool, source: Option<&Self>) -> io::Result<Self> {
        let old = Self::of(path)?;
        if !is_blank || source.is_none_or(Self::is_public) {
            return Ok(old);
        }
        let group = if old.acl.is_some() { 0 } else { 0o070 };
        Ok(Self {
            uid: geteuid().as_raw(),
            gid: old.gid,
            mode: old.mode & (0o707 | group),
            acl: None,
        })
    }

    /// The rights of a source, if it is one file, even on standard input.
    pub fn of_source(path: &Path) -> io::Result<Option<Self>> {
        let file = if path == "-" { Path::new("/dev/stdin") } else { path };
        super::is_one_file(file).then(|| Self::of(file)).transpose()
    }

    /// The rights that all entries with one of these `tags` give.
    fn shared_by(&self, tags: &[u16]) -> u16 {
        // With an ACL, the group's bits are the mask.
        let named = self.acl.iter().flatten().filter(|entry| tags.contains(&entry.tag));
        named.fold((self.mode >> 3 & 0o7) as u16, |rights, entry| rights & entry.rights)
    }

    fn of_everyone(&self) -> u16 {
        self.shared_by(&[NAMED_USER, OWNING_GROUP, NAMED_GROUP]) & self.mode as u16
    }

    /// The most that a file of group `gid` may grant to that group and to all others, as bits of a mode.
    fn most_for(&self, gid: u32) -> u32 {
        let of_group = if gid == self.gid {
            self.shared_by(&[NAMED_USER, OWNING_GROUP])
        } else {
            self.of_everyone()
        };
        (of_group << 3 | self.of_everyone()).into()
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
