//! Keeping the ids that an editor cannot see.
//!
//! An editor writes a new file, gives it the owner, the group and the ACL that the old one shows, and puts
//! it in that one's place. If our [view](super::view) hides some of those ids, the edit would change who may
//! read the file. So a *fresh* file takes the hidden ids of its *predecessor*: the file that it replaces, or
//! the one that was just moved aside to free its name. Its mode stays its own. A file is fresh from when it is
//! made until it has been renamed or has inherited.
//!
//! A copy, such as an editor's swap file, has no predecessor, and we cannot tell which group it should have. So if
//! it is opened to readers who may have been meant to be a hidden group, it gets no group.

use std::num::NonZero;
use std::time::{Duration, Instant};

use lru::LruCache;

use super::adapter::Adapter;
use super::ids::OVERFLOW_ID;
use crate::error::Result;
use crate::fs::{ACCESS_ACL, Change, Inode, Name};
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

pub struct Succession {
    fresh: LruCache<Ino, ()>,
    /// The files that have been moved aside, by the names that they had, and when that was.
    aside: LruCache<Key, (Predecessor, Instant)>,
    /// The files that have been given a time, as one is when a copy is made onto it.
    dated: LruCache<Ino, ()>,
    mounted: Time,
}

impl Succession {
    pub fn new(mounted: Time) -> Self {
        Self {
            fresh: LruCache::sparse(REMEMBERED),
            aside: LruCache::sparse(REMEMBERED),
            dated: LruCache::sparse(REMEMBERED),
            mounted,
        }
    }

    fn may_be_copy(&self, ip: &Inode) -> bool {
        // A directory gets its mode after all its files, however many those are.
        let is_new =
            if ip.is_dir() { ip.btime > self.mounted } else { self.fresh.contains(&ip.ino) };
        is_new || self.dated.contains(&ip.ino)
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
        let is_fresh = self.succession.lock().fresh.pop(&moved.ip.ino).is_some();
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
            self.succession.lock().fresh.put(new.ino, ());
            return Ok(new);
        };
        // Its number may have been that of a fresh file.
        self.succession.lock().fresh.pop(&new.ino);
        if let Err(error) = self.inherit(&new, &old) {
            self.fs.forget(new.ino, 1)?;
            self.fs.unlink(name.0, name.1)?;
            return Err(error);
        }
        self.fs.stat(new.ino)
    }

    /// Call it before `file` is given `permissions`. If it may be a copy, it loses our group.
    pub fn close_if_copy(&self, file: Ino, permissions: u32) -> Result<()> {
        if !self.view.may_be_for_another_group(permissions) {
            return Ok(());
        }
        let ip = self.fs.stat(file)?;
        let is_copy = self.succession.lock().may_be_copy(&ip);
        let groups = &self.view.groups;
        let is_own = ip.uid == self.view.users.stored(self.view.users.ours);
        if !is_copy || !is_own || ip.gid != groups.stored(groups.ours) {
            return Ok(());
        }
        // What is put in a set-group-id directory is meant for its group.
        let parent = self.fs.stat(Ino(ip.parent));
        if parent.is_ok_and(|dir| dir.mode & libc::S_ISGID != 0 && dir.gid == ip.gid) {
            return Ok(());
        }
        self.fs.setattr(file, &Change { gid: Some(OVERFLOW_ID), ..Change::default() })?;
        Ok(())
    }

    /// Call it before `file` is given a time. A copy gets its time before its mode, or after.
    pub fn close_if_dated_copy(&self, file: Ino) -> Result<()> {
        if !self.view.hides_ids() {
            return Ok(());
        }
        self.succession.lock().dated.put(file, ());
        self.close_if_copy(file, self.fs.stat(file)?.permissions())
    }

    /// Gives `heir` those stored ids of `old` in which the two seem not to differ.
    fn inherit(&self, heir: &Inode, old: &Predecessor) -> Result<()> {
        let was = self.view.show(&self.fs, &old.ip);
        let is = self.view.show(&self.fs, heir);
        // As on any filesystem, an edit makes another user's file the editor's.
        let uid = if was.uid == is.uid && !was.is_lent { old.ip.uid } else { heir.uid };
        // A copy that has lost our group does not get it back from a file that the group could not read.
        let stays_closed = heir.gid == OVERFLOW_ID && old.ip.mode & libc::S_IRGRP == 0;
        let gid = if was.gid == is.gid && !stays_closed { old.ip.gid } else { heir.gid };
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
