//! POSIX ACLs. The kernel enforces them; we keep them in step with the mode, and pass them down.

use nix::errno::Errno;

use crate::error::{Result, ensure};
use crate::layout::acl::{self, Entry, mirrored, permissions};
use crate::layout::xattr::Xattrs;
use crate::layout::{Dinode, FileType};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// Whether the attribute called `name` is an ACL.
pub fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

/// Whether it says more than a mode can.
fn is_extended(entries: &[Entry]) -> bool {
    entries.len() > 3
}

/// Checks an attribute that is being set on an inode with `mode`, which an access ACL changes.
/// Returns whether it needs storing.
pub fn admit(name: &[u8], value: &[u8], mode: &mut u32) -> Result<bool> {
    if !is_acl(name) {
        return Ok(true);
    }
    let entries = acl::decode(value).ok_or(Errno::EINVAL)?;
    if entries.is_empty() {
        return Ok(false);
    }
    ensure(acl::is_valid(&entries), Errno::EINVAL)?;
    let permissions = permissions(&entries).ok_or(Errno::EINVAL)?;
    if name == DEFAULT_ACL {
        ensure(FileType::from_mode(*mode) == Some(FileType::Directory), Errno::EACCES)?;
        return Ok(true);
    }
    *mode = *mode & !0o777 | permissions;
    Ok(is_extended(&entries))
}

/// Brings the access ACL in line with a new mode. Returns whether there is one.
pub fn follow_mode(xattrs: &mut Xattrs, mode: u32) -> bool {
    let Some(value) = xattrs.get_mut(ACCESS_ACL) else { return false };
    if let Some(mut entries) = acl::decode(value)
        && let Some(positions) = mirrored(&entries)
    {
        for (class, position) in positions.into_iter().enumerate() {
            entries[position].rights = (mode >> (3 * class) & 7) as u16;
        }
        *value = acl::encode(&entries);
    }
    true
}

/// Limits a new inode's mode by its directory's default ACL, or else by `umask`, and returns the
/// ACLs that it starts with.
pub fn inherit(parent: &Xattrs, new: &mut Dinode, umask: u32) -> Xattrs {
    let mut xattrs = Xattrs::new();
    if new.file_type() == FileType::Symlink {
        return xattrs;
    }
    let default = parent.get(DEFAULT_ACL);
    let entries = default.and_then(|value| acl::decode(value)).unwrap_or_default();
    new.mode &= permissions(&entries).unwrap_or(!umask) | !0o777;
    if let Some(value) = default {
        if new.is_dir() {
            xattrs.insert(DEFAULT_ACL.into(), value.clone());
        }
        if is_extended(&entries) {
            xattrs.insert(ACCESS_ACL.into(), value.clone());
            follow_mode(&mut xattrs, new.mode);
        }
    }
    xattrs
}
