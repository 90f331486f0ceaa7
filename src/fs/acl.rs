//! POSIX ACLs. The kernel enforces them; we keep them in step with the mode, and pass them down.
//!
//! They are stored as extended attributes, in Linux's form: a version, then (tag, rights, id).

use nix::errno::Errno;

use crate::error::{Result, ensure};
use crate::layout::xattr::Xattrs;
use crate::layout::{Dinode, FileType};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// The offsets of the rights that the mode mirrors: the others', the group class's and the owner's.
fn mirrored(acl: &[u8]) -> Option<[usize; 3]> {
    let entries = acl.strip_prefix(&VERSION).filter(|rest| rest.len().is_multiple_of(ENTRY))?;
    let find = |tag| entries.chunks(ENTRY).position(|entry| entry[..2] == [tag, 0]);
    let found = [find(OTHER)?, find(MASK).or(find(GROUP))?, find(OWNER)?];
    Some(found.map(|n| VERSION.len() + n * ENTRY + 2))
}

/// The permission bits that an ACL stands for.
fn permissions(acl: &[u8]) -> Option<u32> {
    Some((0..).zip(mirrored(acl)?).map(|(class, at)| u32::from(acl[at] & 7) << (3 * class)).sum())
}

fn set_permissions(acl: &mut [u8], mode: u32) {
    for (class, at) in (0..).zip(mirrored(acl).into_iter().flatten()) {
        acl[at] = (mode >> (3 * class) & 7) as u8;
    }
}

/// Whether it says more than a mode can.
fn is_extended(acl: &[u8]) -> bool {
    acl.len() > VERSION.len() + 3 * ENTRY
}

/// Checks an attribute that is being set on an inode with `mode`, which an access ACL changes.
/// Returns whether it needs storing.
pub(super) fn admit(name: &[u8], value: &[u8], mode: &mut u32) -> Result<bool> {
    if name != ACCESS_ACL && name != DEFAULT_ACL {
        return Ok(true);
    }
    if value == VERSION {
        return Ok(false);
    }
    let permissions = permissions(value).ok_or(Errno::EINVAL)?;
    if name == DEFAULT_ACL {
        ensure(FileType::from_mode(*mode) == Some(FileType::Directory), Errno::EACCES)?;
        return Ok(true);
    }
    *mode = *mode & !0o777 | permissions;
    Ok(is_extended(value))
}

/// Brings the access ACL in line with a new mode. Returns whether there is one.
pub(super) fn follow_mode(xattrs: &mut Xattrs, mode: u32) -> bool {
    let Some(acl) = xattrs.get_mut(ACCESS_ACL) else { return false };
    set_permissions(acl, mode);
    true
}

/// Limits a new inode's mode by its directory's default ACL, or else by `umask`, and returns the
/// ACLs that it starts with.
pub(super) fn inherit(parent: &Xattrs, new: &mut Dinode, umask: u32) -> Xattrs {
    let mut xattrs = Xattrs::new();
    if new.file_type() == FileType::Symlink {
        return xattrs;
    }
    let default = parent.get(DEFAULT_ACL);
    let allowed = default.and_then(|acl| permissions(acl)).unwrap_or(!umask);
    new.mode &= allowed | !0o777;
    if let Some(acl) = default {
        if new.is_dir() {
            xattrs.insert(DEFAULT_ACL.into(), acl.clone());
        }
        if is_extended(acl) {
            xattrs.insert(ACCESS_ACL.into(), acl.clone());
            follow_mode(&mut xattrs, new.mode);
        }
    }
    xattrs
}
