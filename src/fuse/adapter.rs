//! The filesystem in the kernel's terms. `names`, `content` and `privilege` add the rules that each
//! kind of request brings with it.

use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use anyhow::Context;
use fuser::{FileAttr, FileType, FopenFlags, Generation, INodeNo, ReplyEmpty};
use nix::unistd::{getegid, geteuid};
use parking_lot::Mutex;

use super::ids::{Ids, Numbers};
use super::kernel::{self, Kernel};
use super::relay::{Relay, Turn};
use super::reply::{Attr, Entry, Reply, TTL};
use super::{Admit, MountOptions};
use crate::error::{Error, Escaped, Result};
use crate::fs::{Atime, Fs, Inode};
use crate::layout::{self, BLOCK, Ino};

/// What exists only once the filesystem is mounted.
pub struct Connection {
    pub fs: Arc<Fs>,
    pub relay: Arc<Relay>,
    pub kernel: Kernel,
    /// Why pages of a mapped file were lost. The kernel tells only those who still have it open.
    pub lost_pages: OnceLock<Error>,
}

impl Connection {
    /// Adds to the outcome of the last commit whether anything was lost before it.
    pub fn verdict(&self, commit: Result<()>) -> Result<()> {
        let lost = |cause| Error::Unusable(format!("pages of a mapped file were lost: {cause}"));
        commit.and(self.lost_pages.get().map(lost).map_or(Ok(()), Err))
    }
}

pub struct Adapter {
    pub fs: Arc<Fs>,
    pub options: MountOptions,
    pub numbers: Numbers,
    pub users: Ids,
    pub groups: Ids,
    /// Set between the mount and the first request.
    pub connection: Arc<OnceLock<Arc<Connection>>>,
    /// While a thread is syncing, the fsyncs that have come since it began.
    fsyncs: Mutex<Option<Vec<ReplyEmpty>>>,
}

pub fn kind(file_type: layout::FileType) -> FileType {
    match file_type {
        layout::FileType::Fifo => FileType::NamedPipe,
        layout::FileType::Char => FileType::CharDevice,
        layout::FileType::Directory => FileType::Directory,
        layout::FileType::Block => FileType::BlockDevice,
        layout::FileType::File => FileType::RegularFile,
        layout::FileType::Symlink => FileType::Symlink,
        layout::FileType::Socket => FileType::Socket,
    }
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, options: MountOptions) -> anyhow::Result<Self> {
        let path = options.subdir.as_deref().unwrap_or("/");
        let root = fs.namei(format!("{path}/").as_bytes(), true);
        let root = root.with_context(|| Escaped(path.as_bytes()).to_string())?;
        let MountOptions { uid, gid, fakeroot, .. } = options;
        let users = Ids::new("uid_map", geteuid().as_raw(), root.uid, uid, fakeroot);
        let groups = Ids::new("gid_map", getegid().as_raw(), root.gid, gid, fakeroot);
        let (numbers, (connection, fsyncs)) = (Numbers { root: root.ino }, Default::default());
        Ok(Self { fs, options, numbers, users, groups, connection, fsyncs })
    }

    /// Whether the root belongs to ids that our user namespace lacks.
    pub fn is_foreign(&self) -> bool {
        let known =
            |root: FileAttr| self.users.is_known(root.uid) && self.groups.is_known(root.gid);
        !self.stat(self.numbers.root).is_ok_and(known)
    }

    /// With `allow_root`, the kernel lets everyone in and only we turn them away. So it must ask us
    /// at each open, and at each step through the root.
    pub fn guards_the_door(&self) -> bool {
        self.options.admit == Admit::Root
    }

    pub fn ino(&self, node: INodeNo) -> Ino {
        self.numbers.ino(node)
    }

    pub fn turn(&self) -> Turn<'_> {
        self.connection.wait().relay.begin()
    }

    pub fn kernel(&self) -> &Kernel {
        &self.connection.wait().kernel
    }

    /// Serves one request.
    pub fn serve<R: Reply>(&self, reply: R, work: impl FnOnce() -> Result<R::Value>) {
        self.serve_into(reply, |_| work());
    }

    /// Serves one whose `work` adds to the reply as it goes.
    pub fn serve_into<R: Reply>(
        &self,
        mut reply: R,
        work: impl FnOnce(&mut R) -> Result<R::Value>,
    ) {
        let turn = self.turn();
        let result = work(&mut reply);
        turn.before_reply(0);
        reply.send(result);
    }

    pub fn attr(&self, ip: &Inode) -> FileAttr {
        FileAttr {
            ino: self.numbers.node(ip.ino),
            size: ip.size,
            blocks: u64::from(ip.blocks) * (BLOCK as u64 / 512),
            atime: ip.atime.into(),
            mtime: ip.mtime.into(),
            ctime: ip.ctime.into(),
            crtime: ip.btime.into(),
            kind: kind(ip.file_type()),
            perm: ip.permissions() as u16,
            nlink: ip.links,
            uid: self.users.shown(ip.uid),
            gid: self.groups.shown(ip.gid),
            rdev: ip.rdev,
            blksize: BLOCK as u32,
            flags: 0,
        }
    }

    pub fn stat(&self, file: Ino) -> Result<FileAttr> {
        Ok(self.attr(&self.fs.stat(file)?))
    }

    pub fn dated(&self, attr: FileAttr) -> Attr {
        Attr(
            attr,
            if self.guards_the_door() && attr.ino == INodeNo::ROOT { Duration::ZERO } else { TTL },
        )
    }

    pub fn entry(&self, ip: &Inode) -> Entry {
        Entry(self.attr(ip), Generation(ip.generation.into()))
    }

    pub fn open_flags(&self) -> FopenFlags {
        if self.options.direct_io {
            FopenFlags::FOPEN_DIRECT_IO
        } else if self.fs.atime() == Atime::Always {
            // Only a read that reaches us can update the access time.
            FopenFlags::empty()
        } else {
            FopenFlags::FOPEN_KEEP_CACHE
        }
    }

    /// Whether the kernel may do without open and release.
    pub fn skips_open(&self) -> bool {
        static SAFE: LazyLock<bool> = LazyLock::new(kernel::can_skip_open);
        *SAFE && self.open_flags() == FopenFlags::FOPEN_KEEP_CACHE && !self.guards_the_door()
    }

    /// One thread answers all fsyncs, so that any number of them leaves the other threads free.
    pub fn sync_and_reply(&self, reply: ReplyEmpty) {
        let turn = self.turn();
        let mut batch = match &mut *self.fsyncs.lock() {
            Some(waiting) => return waiting.push(reply),
            idle => {
                *idle = Some(Vec::new());
                vec![reply]
            }
        };
        while !batch.is_empty() {
            let result = self.fs.sync();
            turn.before_reply(0);
            batch.into_iter().for_each(|reply| reply.send(result.clone()));
            let mut waiting = self.fsyncs.lock();
            batch = waiting.take().unwrap_or_default();
            *waiting = (!batch.is_empty()).then(Vec::new);
        }
    }

    /// Commits a change at once if `now`.
    pub fn settle<T>(&self, now: bool, result: Result<T>) -> Result<T> {
        result.and_then(|value| if now { self.fs.sync().map(|()| value) } else { Ok(value) })
    }

    /// Ends a change to an inode. One that has failed may be done in part, or done and not durable.
    pub fn changed<T>(&self, file: Ino, result: Result<T>) -> Result<T> {
        self.settle(self.options.sync, result)
            .inspect_err(|_| self.kernel().forget_attributes(file))
    }
}
