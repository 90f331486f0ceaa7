//! What a file has besides its content: mode, owner, times and extended attributes.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::time::SystemTime;

use capctl::FileCaps;
use nix::errno::Errno;

use super::path::lookup;
use super::{Filesystem, Metadata};
use crate::error::{Error, Result, ensure};
use crate::fs::{
    CAPABILITIES, Change, Fs, Inode, LastLink, SetXattr, check_xattr, is_acl, set_id_bits,
};
use crate::layout::{Ino, Time};

/// The longest value that Linux takes for an extended attribute.
const MAX_XATTR: usize = 64 << 10;
/// For `Fs::drop_privileges`: no bits are to be cleared, and only the capabilities go.
const NO_BITS: u32 = 0;

/// Takes from a file what Linux takes before its content changes. Root keeps the set-id bits.
pub(super) fn drop_privileges(fs: &Fs, ino: Ino) -> Result<()> {
    let bits = set_id_bits(fs.stat(ino)?.mode);
    let keeps_set_id = bits == 0 || nix::unistd::geteuid().is_root();
    fs.drop_privileges(ino, if keeps_set_id { NO_BITS } else { bits })?;
    Ok(())
}

/// Whether `value` is a set of capabilities that Linux would store. Its first word, with the version and
/// the flags, must be one that is still written.
fn is_capability_set(value: &[u8]) -> bool {
    FileCaps::unpack_attrs(value).is_ok_and(|caps| caps.pack_attrs().starts_with(&value[..4]))
}

/// Owners, times and extended attributes are those of a symlink itself, if the path ends with one.
/// [`Filesystem::canonicalize`] gives the path of its target.
impl Filesystem {
    /// Describes what `path` leads to. Symlinks are followed.
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.with_inode(path.as_ref(), LastLink::Follow, |_, ip| Ok(Metadata::of(&ip)))
    }

    /// Like [`Filesystem::metadata`], but a symlink at the end of the path is described itself.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.with_inode(path.as_ref(), LastLink::Keep, |_, ip| Ok(Metadata::of(&ip)))
    }

    /// Sets the permission, set-id and sticky bits, as chmod(2) does. Symlinks are followed.
    pub fn set_mode(&self, path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
        self.with_inode(path.as_ref(), LastLink::Follow, |fs, ip| {
            fs.setattr(ip.ino, &Change { permissions: Some(mode), ..Change::default() })?;
            Ok(())
        })
    }

    /// Sets the owner, the group or both, as lchown(2) does. A file loses its capabilities and its
    /// set-id bits by that, so set those afterwards.
    pub fn set_owner(
        &self,
        path: impl AsRef<Path>,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> io::Result<()> {
        // In Linux the highest number is no id, and means "leave it alone".
        let uid = uid.filter(|&id| id != u32::MAX);
        let gid = gid.filter(|&id| id != u32::MAX);
        self.with_inode(path.as_ref(), LastLink::Keep, |fs, ip| {
            let mut clear = 0;
            if !ip.is_dir() {
                fs.drop_privileges(ip.ino, NO_BITS)?;
                clear = set_id_bits(ip.mode);
            }
            fs.setattr(ip.ino, &Change { uid, gid, clear, ..Change::default() })?;
            Ok(())
        })
    }

    /// Sets the time of the last access, that of the last modification, or both.
    pub fn set_times(
        &self,
        path: impl AsRef<Path>,
        accessed: Option<SystemTime>,
        modified: Option<SystemTime>,
    ) -> io::Result<()> {
        let atime = accessed.map(Time::from);
        let mtime = modified.map(Time::from);
        self.with_inode(path.as_ref(), LastLink::Keep, |fs, ip| {
            fs.setattr(ip.ino, &Change { atime, mtime, ..Change::default() })?;
            Ok(())
        })
    }

    /// The names of the extended attributes, sorted.
    pub fn list_xattrs(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let all = self.with_inode(path.as_ref(), LastLink::Keep, |fs, ip| fs.xattrs(ip.ino))?;
        Ok(all.into_keys().map(OsString::from_vec).collect())
    }

    /// The value of an extended attribute, if the file has it.
    pub fn xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
    ) -> io::Result<Option<Vec<u8>>> {
        let name = name.as_ref().as_bytes();
        self.with_inode(path.as_ref(), LastLink::Keep, |fs, ip| match fs.getxattr(ip.ino, name) {
            Err(Error::Refused(Errno::ENODATA)) => Ok(None),
            value => value.map(Some),
        })
    }

    /// Sets an extended attribute. Its name starts with `user.`, `trusted.` or `security.`, or is one
    /// of the two that Linux has for ACLs. A file's attributes share 4 KiB.
    pub fn set_xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
        value: impl AsRef<[u8]>,
    ) -> io::Result<()> {
        self.change_xattr(path.as_ref(), name.as_ref().as_bytes(), Some(value.as_ref()))
    }

    /// Removes an extended attribute. If the file lacks it, the errno is `ENODATA`.
    pub fn remove_xattr(&self, path: impl AsRef<Path>, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.change_xattr(path.as_ref(), name.as_ref().as_bytes(), None)
    }

    fn change_xattr(&self, path: &Path, name: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        // In Linux an empty ACL removes the old one, and need not find any.
        let value = value.filter(|value| !value.is_empty() || !is_acl(name));
        let how = if value.is_some() || is_acl(name) { SetXattr::Any } else { SetXattr::Present };
        self.with_inode(path, LastLink::Keep, |fs, ip| {
            ensure(!fs.is_read_only(), Errno::EROFS)?;
            if let Some(value) = value {
                ensure(value.len() <= MAX_XATTR, Errno::E2BIG)?;
                ensure(name != CAPABILITIES || is_capability_set(value), Errno::EINVAL)?;
            }
            check_xattr(name, value, ip.mode)?;
            fs.setxattr(ip.ino, name, value, how)
        })
    }

    fn with_inode<T>(
        &self,
        path: &Path,
        last_link: LastLink,
        call: impl FnOnce(&Fs, Inode) -> Result<T>,
    ) -> io::Result<T> {
        self.with_names(|fs| call(fs, lookup(fs, path, last_link)?))
    }
}
