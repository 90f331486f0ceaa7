//! Requests that bear on set-id bits, capabilities and trusted attributes. The rules are ext4's.
//!
//! The kernel checks permissions. It leaves it to us to take privileges from a file that changes.

use fuser::{FileAttr, Request};
use nix::errno::Errno;

use super::adapter::Adapter;
use super::caller::Caller;
use crate::error::{Result, ensure};
use crate::fs::{ACCESS_ACL, CAPABILITIES, Change, SetXattr};
use crate::layout::Ino;

impl Adapter {
    pub fn caller(&self, request: &Request) -> Caller {
        Caller::of(request, self.options.fakeroot)
    }

    /// The set-id bits that a file loses to a new owner, or to a change by an unprivileged caller.
    fn doomed_bits(&self, request: &Request, file: &FileAttr) -> u32 {
        let mode = if file.kind == fuser::FileType::Directory { 0 } else { u32::from(file.perm) };
        let set_gid = mode & libc::S_ISGID != 0
            && (mode & libc::S_IXGRP != 0 || !self.caller(request).may_set_gid(file));
        mode & libc::S_ISUID | if set_gid { libc::S_ISGID } else { 0 }
    }

    /// Comes before a change to a file's content. Only a `privileged` caller leaves set-id bits.
    pub fn drop_privileges(
        &self,
        request: &Request,
        file: Ino,
        privileged: impl Fn() -> bool,
    ) -> Result<()> {
        let doomed = self.doomed_bits(request, &self.stat(file)?);
        let result = self.fs.drop_privileges(
            file,
            if doomed == 0 || self.options.fakeroot || privileged() { 0 } else { doomed },
        );
        if !matches!(result, Ok(false)) {
            self.kernel().forget_attributes(file);
        }
        result.map(drop)
    }

    /// The bits that a request to change nothing clears.
    ///
    /// The kernel sends one for chown(-1, -1), by anyone, and the very same before a write, which
    /// will do its own clearing. If we cannot tell which it is, only an owner loses anything.
    fn bits_lost_to_chown(&self, request: &Request, file: Ino) -> Result<u32> {
        let file = self.stat(file)?;
        let doomed = self.doomed_bits(request, &file);
        if doomed == 0 {
            return Ok(0);
        }
        let (caller, owns) = (self.caller(request), request.uid() == Some(file.uid));
        if !caller.is_in_chown().unwrap_or(owns && !caller.keeps_set_id()) {
            return Ok(0);
        }
        ensure(owns || caller.acts_as_owner(&file), Errno::EPERM).map(|()| doomed)
    }

    pub fn change(
        &self,
        request: &Request,
        file: Ino,
        change: Change,
        kill: bool,
    ) -> Result<FileAttr> {
        let clear = match kill {
            // The kernel does not know that this caller's truncation may keep them.
            true if self.options.fakeroot && change.size.is_some() => 0,
            true => self.doomed_bits(request, &self.stat(file)?),
            false if change == Change::default() => self.bits_lost_to_chown(request, file)?,
            false => 0,
        };
        let (uid, gid) = (
            change.uid.map(|id| self.users.stored(id)),
            change.gid.map(|id| self.groups.stored(id)),
        );
        Ok(self.attr(
            &self.changed(file, self.fs.setattr(file, &Change { uid, gid, clear, ..change }))?,
        ))
    }

    /// The names of a file's attributes, each ended by a zero.
    pub fn list_xattrs(&self, request: &Request, file: Ino) -> Result<Vec<u8>> {
        let names = self.fs.xattrs(file)?.into_keys();
        let visible =
            |name: &Vec<u8>| !name.starts_with(b"trusted.") || self.caller(request).is_trusted();
        Ok(names.filter(visible).flat_map(|name| name.into_iter().chain([0])).collect())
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
        // An ACL sets the mode, so chmod's rule on the set-group-id bit applies.
        let attr = self.stat(file)?;
        let doomed = name == ACCESS_ACL
            && u32::from(attr.perm) & libc::S_ISGID != 0
            && !self.caller(request).may_set_gid(&attr);
        let bits = if doomed { libc::S_ISGID } else { 0 };
        self.changed_xattr(file, self.fs.setxattr_and_clear(file, name, Some(value), how, bits))
    }

    pub fn remove_xattr(&self, request: &Request, file: Ino, name: &[u8]) -> Result<()> {
        if name == CAPABILITIES {
            // A chown starts with this, and must not get so far if it is to be refused.
            self.bits_lost_to_chown(request, file)?;
        }
        // Removing an ACL that is not there succeeds.
        let how = if name.starts_with(b"system.") { SetXattr::Any } else { SetXattr::Present };
        // A write that takes the capabilities may follow, and must not reach the disk first.
        self.changed_xattr(
            file,
            self.settle(name == CAPABILITIES, self.fs.setxattr(file, name, None, how)),
        )
    }

    /// The kernel does not expect an attribute to change a file's count of blocks.
    fn changed_xattr(&self, file: Ino, result: Result<()>) -> Result<()> {
        self.kernel().forget_attributes(file);
        self.settle(self.options.sync, result)
    }
}
