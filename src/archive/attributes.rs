//! Giving an inode the owner, mode, times and extended attributes of its node.
//!
//! That comes after its content, because adding content would change some of them, and be affected by
//! others. A file has no name until then. But a directory can be seen while it is being filled, when
//! it has both old files and new ones. So meanwhile it grants only what both of its states grant.

use anyhow::Result;

use super::Rules;
use super::changes::Warning;
use super::node::Node;
use super::report::Concern;
use crate::error::Escaped;
use crate::fs::{ACCESS_ACL, Change, Fs, New, is_acl};
use crate::layout::xattr::{self, Xattrs};
use crate::layout::{Ino, Time};

pub(super) struct Attributes<'a> {
    node: &'a Node,
    uid: u32,
    gid: u32,
    /// No time is later than this.
    epoch: Option<Time>,
    /// Whether an old directory keeps the extended attributes that the source does not have. It never
    /// keeps its ACLs, which belong with its mode.
    keeps_xattrs: bool,
}

impl<'a> Attributes<'a> {
    pub fn of(node: &'a Node, rules: &Rules, epoch: Option<Time>) -> Self {
        let (uid, gid) = rules.owner.unwrap_or((node.uid, node.gid));
        Self { node, uid, gid, epoch, keeps_xattrs: !rules.layer }
    }

    fn acl(&self) -> Option<&Vec<u8>> {
        self.node.xattrs.get(ACCESS_ACL)
    }

    /// What a new inode starts with.
    pub fn for_new_inode(&self) -> New<'a> {
        let Self { node, uid, gid, .. } = *self;
        // Without its ACL, the mode would grant too much to the group, and to those whom the ACL bars.
        let mode = if self.acl().is_some() { node.mode & !0o077 } else { node.mode };
        let rdev = node.rdev().unwrap_or(0);
        New { mode, umask: 0, uid, gid, rdev, target: node.target(), bare: true }
    }

    /// Takes from an old directory the permissions that its new attributes do not grant.
    pub fn narrow(&self, fs: &Fs) -> Result<()> {
        let Some(ino) = self.node.stored else { return Ok(()) };
        if self.node.keeps_attributes {
            return Ok(());
        }
        let old = fs.stat(ino)?;
        let old_acl = fs.xattrs(ino)?.remove(ACCESS_ACL);
        let mut granted = old.mode & self.node.mode & 0o777;
        if (old.uid, old.gid, old_acl.as_ref()) != (self.uid, self.gid, self.acl()) {
            // The same bits mean different users in the two states, so only those are safe that all had.
            let has_acl = old_acl.is_some() || self.acl().is_some();
            let for_all = if has_acl { 0 } else { (granted >> 6) & (granted >> 3) & granted };
            let for_owner = if old.uid == self.uid { granted >> 6 } else { for_all };
            granted = (for_owner << 6) | (for_all << 3) | for_all;
        }
        let sticky = self.node.mode & libc::S_ISVTX;
        let permissions = (old.permissions() & !0o777) | sticky | granted;
        if permissions != old.permissions() {
            fs.setattr(ino, &Change { permissions: Some(permissions), ..Change::default() })?;
        }
        Ok(())
    }

    /// Sets them all, in one step.
    pub fn set(&self, fs: &Fs, ino: Ino) -> Result<Warning> {
        let node = self.node;
        if node.keeps_attributes {
            return Ok(None);
        }
        let (atime, mtime) = match self.epoch {
            Some(epoch) => {
                let time = node.mtime.unwrap_or(epoch).min(epoch);
                (Some(time), Some(time))
            }
            None => (node.atime.or(node.mtime), node.mtime),
        };
        let change = Change {
            permissions: Some(node.mode),
            uid: Some(self.uid),
            gid: Some(self.gid),
            atime,
            mtime,
            ..Change::default()
        };
        if node.stored.is_none() || !self.keeps_xattrs {
            fs.set_all_attributes(ino, &change, &node.xattrs)?;
            return Ok(None);
        }
        let (merged, lost) = merge(&fs.xattrs(ino)?, &node.xattrs);
        fs.set_all_attributes(ino, &change, &merged)?;
        if lost.is_empty() {
            return Ok(None);
        }
        let what = format!("its old and new attributes leave no room for {}", lost.join(", "));
        Ok(Some((Concern::LostAttribute, what)))
    }
}

/// Adds `new` attributes to the `old` ones that are not ACLs. Returns those that fit in a block, and the
/// names of the rest. The new ACLs go in first, and then the old attributes.
fn merge(old: &Xattrs, new: &Xattrs) -> (Xattrs, Vec<String>) {
    let mut merged = new.clone();
    merged.retain(|name, _| is_acl(name));
    let mut lost = Vec::new();
    for (name, value) in old.iter().chain(new).filter(|(name, _)| !is_acl(name)) {
        let mut with_it = merged.clone();
        with_it.insert(name.clone(), value.clone());
        if xattr::encode(&with_it).is_some() {
            merged = with_it;
        } else {
            lost.push(Escaped(name).to_string());
        }
    }
    (merged, lost)
}
