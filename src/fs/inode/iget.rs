//! In-core inodes: `iget` and `iupdate`.
//!
//! The table is a write-through cache of the i-list, so any inode that nobody is using can be
//! dropped from it. Dropping the `Arc` is `iput`.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use zerocopy::FromZeros;

use super::streams::Streams;
use crate::cache::Buf;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::alloc::IlistPlace;
use crate::fs::txn::{Operation, Step};
use crate::layout::dirent::Target;
use crate::layout::{self, Dinode, Ino, Inodes, SUPERBLOCK};

/// About 3 MiB of in-core inodes.
const TABLE_SIZE: usize = 4096;

/// An inode and its number.
#[derive(Clone, Copy, Debug)]
pub struct Inode {
    pub ino: Ino,
    now: Dinode,
    /// What the i-list holds.
    stored: Dinode,
}

impl Inode {
    /// An inode of which only the number and the type are known.
    pub fn blank(Target { ino, file_type }: Target) -> Self {
        let mut dinode = Dinode::new_zeroed();
        dinode.mode = file_type.mode(0);
        dinode.links = 1;
        Self::new(ino, dinode)
    }

    pub fn new(ino: Ino, dinode: Dinode) -> Self {
        Self { ino, now: dinode, stored: dinode }
    }
}

impl Deref for Inode {
    type Target = Dinode;

    fn deref(&self) -> &Dinode {
        &self.now
    }
}

impl DerefMut for Inode {
    fn deref_mut(&mut self) -> &mut Dinode {
        &mut self.now
    }
}

pub struct Incore {
    /// Held across all the steps of a change to a file's content, so that a read sees none or all.
    pub content: RwLock<()>,
    pub inode: RwLock<Inode>,
    pub streams: Mutex<Streams>,
    /// Whether the file has been written since its inode came into the table.
    pub is_written: AtomicBool,
}

pub struct Table(LruCache<Ino, Arc<Incore>>);

impl Default for Table {
    fn default() -> Self {
        Self(LruCache::unbounded())
    }
}

impl Table {
    /// Adds an inode, unless another thread has just done so.
    pub fn insert(&mut self, inode: Inode) -> Arc<Incore> {
        if self.0.len() >= TABLE_SIZE {
            let unused = self.0.iter().rev().find(|(_, core)| Arc::strong_count(core) == 1);
            if let Some(ino) = unused.map(|(&ino, _)| ino) {
                self.0.pop(&ino);
            }
        }
        let new = || {
            let inode = RwLock::new(inode);
            Arc::new(Incore {
                content: RwLock::new(()),
                inode,
                streams: Mutex::default(),
                is_written: AtomicBool::new(false),
            })
        };
        self.0.get_or_insert(inode.ino, new).clone()
    }

    pub fn remove(&mut self, ino: Ino) {
        self.0.pop(&ino);
    }
}

impl Fs {
    pub fn ilist_place(&self, ino: Ino) -> Result<IlistPlace> {
        let place = Ino::new(ino.0).map(|ino| self.geometry().locate_inode(ino));
        let Some((group, bit)) = place.filter(|&(group, _)| self.is_ready(group)) else {
            return Err(Error::damaged(SUPERBLOCK, format_args!("there is no inode {ino}")));
        };
        Ok(IlistPlace::of(&self.geometry(), group, bit))
    }

    /// The block of the i-list that holds `ino`, and the inode's position in it.
    pub fn read_ilist(&self, ino: Ino) -> Result<(Buf<'_>, usize)> {
        let IlistPlace { block, label, position } = self.ilist_place(ino)?;
        let ahead = self.ahead_in_ilist(block, label.owner);
        Ok((self.disk().read_with(block, label, ahead.as_slice())?, position))
    }

    /// The error for an inode that makes no sense.
    pub fn bad_inode(&self, ino: Ino, what: &str) -> Error {
        match self.ilist_place(ino) {
            Ok(place) => Error::damaged(place.block, format_args!("inode {ino} {what}")),
            Err(error) => error,
        }
    }

    /// Returns the in-core inode, reading it if need be.
    pub fn iget(&self, ino: Ino) -> Result<Arc<Incore>> {
        if let Some(core) = self.inodes.lock().0.get(&ino) {
            return Ok(core.clone());
        }
        // Holding the buffer keeps the writer from changing the inode before it is in the table.
        let (buf, position) = self.read_ilist(ino)?;
        let dinode = layout::body::<Inodes>(&buf)[position];
        dinode.check().map_err(|fault| self.bad_inode(ino, fault))?;
        Ok(self.inodes.lock().insert(Inode::new(ino, dinode)))
    }

    /// A copy of the inode as it is now. The writer's next step may change it.
    pub fn peek(&self, ino: Ino) -> Result<Inode> {
        Ok(*self.iget(ino)?.inode.read())
    }
}

impl Step<'_> {
    /// Locks an inode, lets `change` work on it, and stores it. After an error it is as before.
    pub fn update<T>(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Self, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let core = self.fs.iget(ino)?;
        let mut ip = core.inode.write();
        let result = change(self, &mut ip).and_then(|value| {
            self.iupdate(&mut ip)?;
            Ok(value)
        });
        if result.is_err() {
            ip.now = ip.stored;
        }
        result
    }

    /// Copies a locked inode to the i-list.
    pub fn iupdate(&mut self, ip: &mut Inode) -> Result<()> {
        if ip.now != ip.stored {
            let (mut buf, position) = self.fs.read_ilist(ip.ino)?;
            layout::body_mut::<Inodes>(&mut buf)[position] = ip.now;
            self.write(buf);
            ip.stored = ip.now;
        }
        Ok(())
    }

    /// Records that an inode's content has changed.
    pub fn touch(&self, ip: &mut Inode) {
        ip.mtime = self.fs.now();
        ip.ctime = ip.mtime;
    }
}

impl Operation<'_> {
    /// Runs one step on an inode, which is locked meanwhile and stored afterwards.
    pub fn step_on<T>(
        &mut self,
        ino: Ino,
        mut work: impl FnMut(&mut Step<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        self.step(|step| step.update(ino, &mut work))
    }
}
