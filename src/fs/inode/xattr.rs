//! Extended attributes.

use nix::errno::Errno;

use super::acl;
use super::acl::is_acl;
use super::iget::Inode;
use crate::cache::BlockNo;
use crate::error::{Error, Result, ensure};
use crate::fs::Fs;
use crate::fs::alloc::Goal;
use crate::fs::txn::Step;
use crate::layout::xattr::{self, Xattrs};
use crate::layout::{self, FileType, Ino, Kind};

/// A program that is written to loses this attribute. Linux itself removes it before a chown or a
/// truncation. `setattr` must not, as overlayfs sets the owner and size of a file that it copies up.
pub const CAPABILITIES: &[u8] = b"security.capability";

/// What `setxattr` requires of the attribute.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SetXattr {
    Any,
    Absent,
    Present,
}

/// Refuses what Linux would refuse for a file of `mode`, however much room it had: giving an attribute
/// a `value`, or else removing it.
pub fn check_xattr(name: &[u8], value: Option<&[u8]>, mut mode: u32) -> Result<()> {
    let file_type = FileType::from_mode(mode);
    let is_file_or_dir = matches!(file_type, Some(FileType::File | FileType::Directory));
    ensure(is_file_or_dir || !name.starts_with(b"user."), Errno::EPERM)?;
    ensure(file_type != Some(FileType::Symlink) || !is_acl(name), Errno::EOPNOTSUPP)?;
    ensure_known(name)?;
    if let Some(value) = value {
        acl::admit(name, value, &mut mode)?;
    }
    Ok(())
}

fn ensure_known(name: &[u8]) -> Result<()> {
    ensure((1..=255).contains(&name.len()), Errno::ERANGE)?;
    let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    ensure(!spaces.contains(&name) && !name.contains(&0), Errno::EINVAL)?;
    ensure(is_acl(name) || spaces.iter().any(|space| name.starts_with(space)), Errno::EOPNOTSUPP)
}

impl Fs {
    pub fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
        self.read_xattrs(&self.iget(ino)?.inode.read())
    }

    pub fn getxattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        ensure_known(name)?;
        Ok(self.xattrs(ino)?.remove(name).ok_or(Errno::ENODATA)?)
    }

    /// Sets an attribute, or removes it. Setting the access ACL sets the mode too.
    pub fn setxattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        how: SetXattr,
    ) -> Result<()> {
        self.setxattr_and_clear(ino, name, value, how, 0)
    }

    /// `setxattr`, and if that succeeds, clears some `bits` of the mode in the same step.
    pub fn setxattr_and_clear(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        how: SetXattr,
        bits: u32,
    ) -> Result<()> {
        ensure_known(name)?;
        let mut op = self.begin()?;
        op.step_on(ino, |step, ip| {
            let mut all = self.read_xattrs(ip)?;
            let old = all.remove(name);
            ensure(old.is_none() || how != SetXattr::Absent, Errno::EEXIST)?;
            ensure(old.is_some() || how != SetXattr::Present, Errno::ENODATA)?;
            let mut mode = ip.mode & !bits;
            if let Some(value) = value
                && acl::admit(name, value, &mut mode)?
            {
                all.insert(name.into(), value.into());
            }
            if mode == ip.mode && all.get(name) == old.as_ref() {
                return Ok(());
            }
            step.need_blocks(u32::from(ip.xattr == 0 && !all.is_empty()))?;
            step.write_xattrs(ip, &all)?;
            ip.mode = mode;
            ip.ctime = self.now();
            Ok(())
        })?;
        op.secure()
    }

    pub fn read_xattrs(&self, ip: &Inode) -> Result<Xattrs> {
        let Some(block) = BlockNo::new(ip.xattr) else { return Ok(Xattrs::new()) };
        if self.locate_run(block, 1).is_none() {
            return Err(self.bad_inode(ip.ino, "has a bad attribute address"));
        }
        let buf = self.disk().read(block, Kind::Xattr.of(ip.ino.0, 0))?;
        xattr::decode(layout::body(&buf))
            .ok_or_else(|| Error::damaged(block, "malformed attributes"))
    }
}

impl Step<'_> {
    /// Replaces all of an inode's attributes. The caller has made sure of a block if it has none.
    pub fn write_xattrs(&mut self, ip: &mut Inode, all: &Xattrs) -> Result<()> {
        if all.is_empty() {
            return self.free_xattrs(ip);
        }
        let body = xattr::encode(all).ok_or(Errno::ENOSPC)?;
        let block = match BlockNo::new(ip.xattr) {
            Some(block) => {
                self.note_overwrite(block, 1);
                block
            }
            None => {
                ip.blocks = ip.blocks.saturating_add(1);
                self.balloc(Goal::default(), 1)?.0
            }
        };
        let mut buf = self.fs.disk().blank(block, Kind::Xattr.of(ip.ino.0, 0))?;
        *layout::body_mut(&mut buf) = body;
        self.write(buf);
        ip.xattr = block.get();
        Ok(())
    }

    pub fn free_xattrs(&mut self, ip: &mut Inode) -> Result<()> {
        if let Some(block) = BlockNo::new(ip.xattr) {
            // Its label shows that the block is really this inode's.
            self.fs.read_xattrs(ip)?;
            self.bfree(block, 1)?;
            ip.xattr = 0;
            ip.blocks = ip.blocks.saturating_sub(1);
        }
        Ok(())
    }
}
