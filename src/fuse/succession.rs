//! Keeping the ids that an editor cannot see.
//!
//! An editor writes a new file, gives it the owner, the group and the ACL that the old one shows, and puts
//! it in that one's place. If our [view](super::view) hides some of those ids, the edit would change who may
//! read the file. So a *fresh* file takes the hidden ids of its *predecessor*: the file that it replaces, or
//! the one that was just moved aside to free its name. Its mode stays its own. A file is fresh from when it is
//! made until it has been renamed or has inherited.

use std::num::NonZero;
use std::time::{Duration, Instant};

use lru::LruCache;

use super::adapter::Adapter;
use super::ids::OVERFLOW_ID;
use crate::error::Result;
use crate::fs::{ACCESS_ACL, Change, Inode, Name};
use crate::layout::acl::group_rights;
use crate::layout::{FileType, Ino, Time};

/// So many editors can be at work at once.
const REMEMBERED: NonZero<usize> = NonZero::new(4096).unwrap();
/// An editor fills the name that it has freed within this time.
const ASIDE_FOR: Duration = Duration::from_secs(60);

struct Predecessor {
    ip: Inode,
    acl: Option<Vec<u8>>,
}

/// A directory's number and generation, and a name in it.
type Key = (Ino, u32, Vec<u8>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Fresh,
    /// It has inherited from a file whose group had these rights, and has not been given a mode since.
    Heir {
        group_had: u32,
    },
    /// Any other file that has been made since the mount.
    New,
    Old,
}

pub struct Succession {
    stages: LruCache<Ino, Stage>,
    /// The files that have been moved aside, by the names that they had, and when that was.
    aside: LruCache<Key, (Predecessor, Instant)>,
    mounted: Time,
}

impl Succession {
    pub fn new(mounted: Time) -> Self {
        Self { stages: LruCache::sparse(REMEMBERED), aside: LruCache::sparse(REMEMBERED), mounted }
    }

    pub fn stage(&self, ip: &Inode) -> Stage {
        match ip.file_type() {
            _ if ip.btime <= self.mounted => Stage::Old,
            // A copy of a directory gets its mode after all its files, however many those are.
            FileType::Directory => Stage::Fresh,
            FileType::File => self.stages.peek(&ip.ino).copied().unwrap_or(Stage::New),
            _ => Stage::New,
        }
    }

    /// The stage of a file that is about to be given a mode.
    pub fn stage_at_chmod(&mut self, ip: &Inode) -> Stage {
        let stage = self.stage(ip);
        if matches!(stage, Stage::Heir { .. }) {
            self.stages.pop(&ip.ino);
        }
        stage
    }
}

impl Adapter {
    fn key(&self, (dir, name): Name<'_>) -> Result<Key> {
        Ok((dir, self.fs.stat(dir)?.generation, name.into()))
    }

    /// The file that has just been moved aside to free `name`, if any.
    fn take_aside(&self, name: Name<'_>) -> Result<Option<Predecessor>> {
        let key = self.key(name)?;
        let found = self.succession.lock().aside.pop(&key);
        Ok(found.filter(|(_, when)| when.elapsed() < ASIDE_FOR).map(|(old, _)| old))
    }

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
        let old = self.as_predecessor(to)?.or(self.take_aside(to)?);
        let is_fresh = self.succession.lock().stages.pop(&moved.ip.ino) == Some(Stage::Fresh);
        if let Some(old) = old.filter(|_| is_fresh) {
            self.inherit(&moved.ip, &old)?;
        }
        let key = self.key(from)?;
        rename()?;
        self.succession.lock().aside.put(key, (moved, Instant::now()));
        Ok(())
    }

    /// Gives a `new` file the hidden ids that go with its `name`. If that fails, the file goes again.
    pub fn begin_as_heir(&self, name: Name<'_>, new: Inode) -> Result<Inode> {
        if !self.view.hides_ids() || new.file_type() != FileType::File {
            return Ok(new);
        }
        let Some(old) = self.take_aside(name)? else {
            self.succession.lock().stages.put(new.ino, Stage::Fresh);
            return Ok(new);
        };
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
        let group_had = group_rights(old.ip.mode, old.acl.as_deref());
        self.succession.lock().stages.put(heir.ino, Stage::Heir { group_had });
        // A copy that has lost our group does not get one back that would gain by it.
        let group_gets = group_rights(heir.mode, xattrs.get(ACCESS_ACL).map(Vec::as_slice));
        let stays_closed = heir.gid == OVERFLOW_ID && group_gets & !group_had != 0;
        let gid = if was.gid == is.gid && !stays_closed { old.ip.gid } else { heir.gid };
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
