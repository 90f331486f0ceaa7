//! Keeping the ids that an editor cannot see.
//!
//! An editor writes a new file, gives it the owner, the group and the ACL that the old one shows, and puts
//! it in that one's place. If our [view](super::view) hides some of those ids, the edit would change who may
//! read the file. So a file that this mount has made takes the hidden ids of its *predecessor*: the file that
//! it replaces, or the one that was just moved aside to free its name. Its mode stays its own.

use std::num::NonZero;

use lru::LruCache;
use parking_lot::Mutex;

use super::adapter::Adapter;
use crate::error::Result;
use crate::fs::{ACCESS_ACL, Change, Inode, Name};
use crate::layout::{FileType, Ino, Time};

/// So many editors can be between their two steps at once.
const REMEMBERED: NonZero<usize> = NonZero::new(256).unwrap();

struct Predecessor {
    ip: Inode,
    acl: Option<Vec<u8>>,
}

pub struct Predecessors {
    mounted: Time,
    /// The files that have been moved aside, by the names that they had.
    aside: Mutex<LruCache<(Ino, Vec<u8>), Predecessor>>,
}

impl Predecessors {
    pub fn new(mounted: Time) -> Self {
        Self { mounted, aside: Mutex::new(LruCache::new(REMEMBERED)) }
    }

    fn take(&self, (dir, name): Name<'_>) -> Option<Predecessor> {
        self.aside.lock().pop(&(dir, name.to_vec()))
    }
}

impl Adapter {
    /// The regular file that has this name, if any.
    fn as_predecessor(&self, (dir, name): Name<'_>) -> Result<Option<Predecessor>> {
        let found = self.fs.find(dir, name)?.filter(|ip| ip.file_type() == FileType::File);
        let Some(ip) = found else { return Ok(None) };
        Ok(Some(Predecessor { ip, acl: self.fs.xattrs(ip.ino)?.remove(ACCESS_ACL) }))
    }

    /// Renames by calling `rename`. Before that, the file takes the hidden ids that go with its new name.
    pub fn rename_as_heir(
        &self,
        from: Name<'_>,
        to: Name<'_>,
        rename: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if !self.view.hides_ids() {
            return rename();
        }
        let Some(moved) = self.as_predecessor(from)? else { return rename() };
        let old = self.as_predecessor(to)?.or_else(|| self.predecessors.take(to));
        if let Some(old) = old.filter(|_| moved.ip.btime >= self.predecessors.mounted) {
            self.inherit(&moved.ip, &old)?;
        }
        rename()?;
        if from.0 == to.0 {
            self.predecessors.aside.lock().put((from.0, from.1.to_vec()), moved);
        }
        Ok(())
    }

    /// Gives a `new` file the hidden ids that go with its `name`. If that fails, the file goes again.
    pub fn begin_as_heir(&self, name: Name<'_>, new: Inode) -> Result<Inode> {
        if !self.view.hides_ids() || new.file_type() != FileType::File {
            return Ok(new);
        }
        let Some(old) = self.predecessors.take(name) else { return Ok(new) };
        if let Err(error) = self.inherit(&new, &old) {
            self.fs.forget(new.ino, 1)?;
            self.fs.unlink(name.0, name.1)?;
            return Err(error);
        }
        self.fs.stat(new.ino)
    }

    /// Gives `heir` those stored ids of `old` in which the two seem not to differ.
    fn inherit(&self, heir: &Inode, old: &Predecessor) -> Result<()> {
        let was = self.view.show(&self.fs, &old.ip);
        let is = self.view.show(&self.fs, heir);
        // As on any filesystem, an edit makes another user's file the editor's.
        let uid = if was.uid == is.uid && !was.is_lent { old.ip.uid } else { heir.uid };
        let gid = if was.gid == is.gid { old.ip.gid } else { heir.gid };
        let own_xattrs = self.fs.xattrs(heir.ino)?;
        let mut xattrs = own_xattrs.clone();
        if let Some(stored) = &old.acl {
            let seen = self.view.show_acl(&old.ip, stored);
            match own_xattrs.get(ACCESS_ACL).map(|own| self.view.show_acl(heir, own)) {
                Some(own) if own != seen => {
                    xattrs.insert(ACCESS_ACL.into(), self.view.store_acl(stored, &own))
                }
                None if seen == *stored => None,
                _ => xattrs.insert(ACCESS_ACL.into(), stored.clone()),
            };
        }
        if (uid, gid, &xattrs) == (heir.uid, heir.gid, &own_xattrs) {
            return Ok(());
        }
        let clear = if self.view.has_lent_group(&old.ip) { libc::S_ISGID } else { 0 };
        let ids = Change { uid: Some(uid), gid: Some(gid), clear, ..Change::default() };
        // An ACL sets the mode, so that is set again.
        let mode = Change { permissions: Some(heir.permissions()), clear, ..Change::default() };
        let result = self.fs.set_all_attributes(heir.ino, &ids, &xattrs);
        let result = result.and_then(|()| self.fs.setattr(heir.ino, &mode));
        self.kernel().invalidate_attributes(heir.ino);
        result.map(drop)
    }
}
