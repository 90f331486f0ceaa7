//! Requests that bear on set-id bits, capabilities and trusted attributes. The rules are ext4's.
//!
//! The kernel checks permissions. It leaves it to us to take privileges from a file that changes.

use fuser::{AccessFlags, FileAttr, Request};
use nix::errno::Errno;

use super::adapter::Adapter;
use super::caller::Caller;
use super::ids::OVERFLOW_ID;
use crate::error::{Result, ensure};
use crate::fs::{ACCESS_ACL, CAPABILITIES, Change, DEFAULT_ACL, SetXattr, set_id_bits};
use crate::layout::{Ino, acl};
use crate::sys::mounts::CONTROL_SOCKET;

/// What a setattr request says about the file's set-id bits.
pub enum SetId {
    /// The kernel asks us to clear them.
    Kill,
    Unspecified,
}

impl Adapter {
    pub fn caller(&self, request: &Request) -> Caller {
        Caller::of(request, &self.options)
    }

    /// Whether the caller could have set the file's set-group-id bit.
    fn may_set_gid(&self, request: &Request, file: &FileAttr) -> Result<bool> {
        let ip = self.fs.stat(self.ino(file.ino))?;
        Ok(!self.view.has_lent_group(&ip) && self.caller(request).may_set_gid(file))
    }

    /// The set-id bits that a file loses to a new owner, or to a change by an unprivileged caller.
    fn bits_to_clear(&self, request: &Request, file: &FileAttr) -> Result<u32> {
        if file.kind == fuser::FileType::Directory {
            return Ok(0);
        }
        let mode = u32::from(file.perm);
        let mut bits = set_id_bits(mode);
        if mode & !bits & libc::S_ISGID != 0 && !self.may_set_gid(request, file)? {
            bits |= libc::S_ISGID;
        }
        Ok(bits)
    }

    /// Takes capabilities and set-id bits from a file whose content is about to change. The set-id
    /// bits stay if the caller is privileged, which `keeps_set_id` says.
    pub fn drop_privileges(
        &self,
        request: &Request,
        file: Ino,
        keeps_set_id: impl Fn() -> bool,
    ) -> Result<()> {
        let mut bits = self.bits_to_clear(request, &self.stat(file)?)?;
        if bits != 0 && (self.options.fakeroot || keeps_set_id()) {
            bits = 0;
        }
        let had_privileges = self.fs.drop_privileges(file, bits);
        // After a failure too, the file may have changed.
        if !matches!(had_privileges, Ok(false)) {
            self.kernel().invalidate_attributes(file);
        }
        had_privileges?;
        Ok(())
    }

    /// The set-id bits to clear for a setattr request that names no change.
    ///
    /// The kernel sends such a request when anyone calls chown(-1, -1). It sends the very same
    /// request before a write, and the write will clear the bits itself. If we cannot tell which of
    /// the two it is, the bits are cleared only if the caller is the file's owner and unprivileged.
    fn bits_lost_to_chown(&self, request: &Request, file: Ino) -> Result<u32> {
        let attr = self.stat(file)?;
        let bits = self.bits_to_clear(request, &attr)?;
        if bits == 0 {
            return Ok(0);
        }
        let caller = self.caller(request);
        let is_owner = request.uid() == Some(attr.uid) && self.refuse_if_lent(file).is_ok();
        let is_chown = caller.is_in_chown().unwrap_or(is_owner && !caller.keeps_set_id());
        if !is_chown {
            return Ok(0);
        }
        ensure(is_owner || caller.acts_as_owner(&attr), Errno::EPERM)?;
        Ok(bits)
    }

    pub fn set_attributes(
        &self,
        request: &Request,
        file: Ino,
        change: Change,
        set_id: SetId,
    ) -> Result<FileAttr> {
        let clear = match set_id {
            // With fakeroot a truncation keeps the bits, as root's would. The kernel does not know
            // that.
            SetId::Kill if self.options.fakeroot && change.size.is_some() => 0,
            SetId::Kill => self.bits_to_clear(request, &self.stat(file)?)?,
            SetId::Unspecified if change == Change::default() => {
                self.bits_lost_to_chown(request, file)?
            }
            SetId::Unspecified => 0,
        };
        let mut uid = None;
        let mut gid = None;
        if change.uid.or(change.gid).is_some() {
            let ip = self.fs.stat(file)?;
            let old = self.attr(&ip);
            // A copy that has lost its group is given one back by naming it.
            let old_gid = if ip.gid == OVERFLOW_ID { OVERFLOW_ID } else { old.gid };
            uid = change.uid.and_then(|new| self.view.users.stored_by_chown(new, old.uid));
            gid = change.gid.and_then(|new| self.view.groups.stored_by_chown(new, old_gid));
        }
        let mut permissions = change.permissions;
        if let Some(permissions) = permissions {
            self.guard_mode(file, permissions, None)?;
        }
        if let Some(bits) = &mut permissions
            && *bits & libc::S_ISGID != 0
            && gid.is_none()
            && self.view.has_lent_group(&self.fs.stat(file)?)
        {
            *bits &= !libc::S_ISGID;
        }
        // This may be the kernel, clearing set-id bits before a write. That write must not reach the disk first.
        let mut loses_set_id = false;
        if let Some(permissions) = permissions
            && self.kernel_clears_set_id()
        {
            let lost = self.fs.stat(file)?.mode & !permissions;
            loses_set_id = lost & (libc::S_ISUID | libc::S_ISGID) != 0;
        }
        let result = self.fs.setattr(file, &Change { permissions, uid, gid, clear, ..change });
        let result = self.commit_if(loses_set_id, result);
        let ip = self.finish_inode_change(file, result)?;
        Ok(self.attr(&ip))
    }

    /// The `mode` of a new file in `dir`. A program cannot be set-group-id for a group that is lent.
    pub fn limit_new_mode(&self, dir: Ino, mode: u32) -> Result<u32> {
        let runs_as_group = libc::S_ISGID | libc::S_IXGRP;
        if mode & runs_as_group == runs_as_group {
            let dir = self.fs.stat(dir)?;
            if dir.mode & libc::S_ISGID != 0 && self.view.has_lent_group(&dir) {
                return Ok(mode & !libc::S_ISGID);
            }
        }
        Ok(mode)
    }

    /// Refuses what only a file's owner may do, if the kernel wrongly takes the user for that.
    pub fn refuse_if_lent(&self, file: Ino) -> Result<()> {
        if self.view.is_plain() {
            return Ok(());
        }
        ensure(!self.view.show(&self.fs, &self.fs.stat(file)?).is_lent, Errno::EPERM)
    }

    /// Refuses a change to the attribute `name` of a lent file, if only its owner may make that.
    fn refuse_xattr_if_lent(&self, file: Ino, name: &[u8]) -> Result<()> {
        if self.view.is_plain() {
            return Ok(());
        }
        let ip = self.fs.stat(file)?;
        let is_sticky_dir = ip.is_dir() && ip.mode & libc::S_ISVTX != 0;
        let anyone_may = name.starts_with(b"user.") && !is_sticky_dir;
        ensure(anyone_may || !self.view.show(&self.fs, &ip).is_lent, Errno::EPERM)
    }

    /// Root may do anything, except execute a file that nobody may.
    pub fn check_access_as_root(&self, file: Ino, wanted: AccessFlags) -> Result<()> {
        let ip = self.fs.stat(file)?;
        let is_executable = ip.is_dir() || ip.mode & 0o111 != 0;
        ensure(is_executable || !wanted.contains(AccessFlags::X_OK), Errno::EACCES)
    }

    /// Whether the attribute `name` holds ids that the kernel knows by other numbers.
    fn needs_translation(&self, name: &[u8]) -> bool {
        (name == ACCESS_ACL || name == DEFAULT_ACL) && !self.view.is_plain()
    }

    pub fn get_xattr(&self, file: Ino, name: &[u8]) -> Result<Vec<u8>> {
        if name == CONTROL_SOCKET.as_bytes()
            && let Some(socket) = &self.connection.wait().unlisted_socket
        {
            return Ok(socket.clone().into());
        }
        let value = self.fs.getxattr(file, name)?;
        if !self.needs_translation(name) {
            return Ok(value);
        }
        Ok(self.view.show_acl(&self.fs.stat(file)?, &value))
    }

    /// The names of a file's attributes, each ended by a zero.
    pub fn list_xattrs(&self, request: &Request, file: Ino) -> Result<Vec<u8>> {
        // overlayfs copies a file up with its mounter's rights, and we can see only those of the caller.
        // A listed name does not let anyone read the value.
        let is_root = request.uid() == Some(0) && self.view.is_plain();
        let mut list = Vec::new();
        for name in self.fs.xattrs(file)?.into_keys() {
            if !name.starts_with(b"trusted.") || is_root || self.caller(request).is_trusted() {
                list.extend(name);
                list.push(0);
            }
        }
        Ok(list)
    }

    pub fn set_xattr(
        &self,
        request: &Request,
        file: Ino,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> Result<()> {
        let how = match flags {
            0 => SetXattr::Any,
            libc::XATTR_CREATE => SetXattr::Absent,
            libc::XATTR_REPLACE => SetXattr::Present,
            _ => return Err(Errno::EINVAL.into()),
        };
        self.refuse_xattr_if_lent(file, name)?;
        let mut value = value.to_vec();
        if self.needs_translation(name) {
            let old = self.fs.xattrs(file)?.remove(name).unwrap_or_default();
            value = self.view.store_acl(&old, &value);
        }
        // An ACL sets the mode, so chmod's rules on copies and on the set-group-id bit apply.
        if name == ACCESS_ACL
            && let Some(permissions) = acl::decode(&value).as_deref().and_then(acl::permissions)
        {
            self.guard_mode(file, permissions, Some(&value))?;
        }
        let attr = self.stat(file)?;
        let loses_set_gid = name == ACCESS_ACL
            && u32::from(attr.perm) & libc::S_ISGID != 0
            && !self.may_set_gid(request, &attr)?;
        let bits = if loses_set_gid { libc::S_ISGID } else { 0 };
        let result = self.fs.setxattr_and_clear(file, name, Some(&value), how, bits);
        self.finish_xattr_change(file, result)
    }

    pub fn remove_xattr(&self, request: &Request, file: Ino, name: &[u8]) -> Result<()> {
        if name == CAPABILITIES {
            // The kernel starts a chown by removing the capabilities. If we are going to refuse
            // that chown, we must refuse it here, before they are gone.
            self.bits_lost_to_chown(request, file)?;
        } else {
            self.refuse_xattr_if_lent(file, name)?;
        }
        // Removing an ACL that is not there succeeds.
        let how = if name.starts_with(b"system.") { SetXattr::Any } else { SetXattr::Present };
        let result = self.fs.setxattr(file, name, None, how);
        // The kernel also removes the capabilities before a write. That write must not reach the
        // disk before the removal does.
        let result = self.commit_if(name == CAPABILITIES, result);
        self.finish_xattr_change(file, result)
    }

    /// Ends a change to an extended attribute. It can change the file's count of blocks, which the
    /// kernel does not expect.
    fn finish_xattr_change(&self, file: Ino, result: Result<()>) -> Result<()> {
        self.kernel().invalidate_attributes(file);
        self.commit_if(self.options.sync, result)
    }
}
