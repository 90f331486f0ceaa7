//! The filesystem in the kernel's terms. `names`, `content` and `privilege` add the rules that each
//! kind of request brings with it.

use std::sync::atomic::AtomicUsize;
use std::sync::mpsc::Sender;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;
use fuser::{FileAttr, FileType, FopenFlags, Generation, INodeNo, InitFlags, ReplyEmpty};
use parking_lot::Mutex;

use super::ids::Numbers;
use super::kernel::Kernel;
use super::relay::{Relay, Turn};
use super::reply::{Attr, Entry, Reply, TTL};
use super::succession::Succession;
use super::times::PendingTime;
use super::view::View;
use super::{Admit, MountOptions};
use crate::error::{Error, Escaped, Result};
use crate::fs::{Atime, Fs, Inode, LastLink};
use crate::layout::{self, BLOCK, Ino, MAX_FILE_SIZE};

/// What exists only once the filesystem is mounted.
pub struct Connection {
    pub fs: Arc<Fs>,
    pub relay: Arc<Relay>,
    pub kernel: Kernel,
    /// The name of the control socket, if that cannot be found by the mount's device number.
    pub unlisted_socket: Option<String>,
    /// The error that lost pages of a mapped file. It is kept for the unmount, because the kernel
    /// reports it only to programs that still have the file open.
    pub lost_pages: OnceLock<Error>,
    /// The way to the collector: a thread that answers these when no other can be spared.
    pub pending_times: Sender<PendingTime>,
}

impl Connection {
    /// Has the kernel write the dirty pages of mapped files, if the filesystem is still in use. We may
    /// have no path to it: it can be detached, under overlayfs, in another mount namespace, or
    /// mounted by someone else. So each inode that the kernel knows is named in turn.
    pub fn collect_mapped_pages(&self) {
        if !self.fs.is_read_only() && self.relay.is_connected() {
            for ino in self.fs.held() {
                self.kernel.invalidate_pages(ino, &(0..MAX_FILE_SIZE));
            }
        }
    }

    /// Says whether everything is on disk: the last `commit` succeeded, and no page was lost
    /// before it.
    pub fn verdict(&self, commit: Result<()>) -> Result<()> {
        commit?;
        if let Some(cause) = self.lost_pages.get() {
            return Err(Error::Unusable(format!("pages of a mapped file were lost: {cause}")));
        }
        Ok(())
    }
}

pub struct Adapter {
    pub fs: Arc<Fs>,
    pub options: MountOptions,
    /// What has been agreed with the kernel.
    pub features: InitFlags,
    pub numbers: Numbers,
    pub view: View,
    pub succession: Mutex<Succession>,
    /// How many threads are making the kernel send its pages, for a time that has been set.
    pub time_setters: AtomicUsize,
    /// Set between the mount and the first request.
    pub connection: Arc<OnceLock<Arc<Connection>>>,
    /// The fsyncs that have arrived since the current sync began, or `None` if no thread is
    /// syncing.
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
        let root = fs.namei(format!("{path}/").as_bytes(), LastLink::Follow);
        let root = root.with_context(|| Escaped(path.as_bytes()).to_string())?;
        let view = View::new(&root, &options);
        Ok(Self {
            succession: Succession::new(fs.now()).into(),
            time_setters: AtomicUsize::new(0),
            fs,
            options,
            features: InitFlags::empty(),
            numbers: Numbers { root: root.ino },
            view,
            connection: Arc::default(),
            fsyncs: Mutex::default(),
        })
    }

    /// Whether the root belongs to ids that our user namespace lacks.
    pub fn is_foreign(&self) -> bool {
        let Ok(root) = self.stat(self.numbers.root) else { return true };
        !self.view.users.is_known(root.uid) || !self.view.groups.is_known(root.gid)
    }

    /// Whether the daemon, and not the kernel, keeps other users out. With `allow_root` the kernel
    /// lets everyone in, so it must be made to ask us at each open and at each step through the
    /// root.
    pub fn checks_admission(&self) -> bool {
        self.options.admit == Admit::Root
    }

    pub fn ino(&self, node: INodeNo) -> Ino {
        self.numbers.ino(node)
    }

    /// Tells the relay that this thread is serving a request, until the result is dropped.
    pub fn begin_turn(&self) -> Turn<'_> {
        self.connection.wait().relay.begin()
    }

    pub fn kernel(&self) -> &Kernel {
        &self.connection.wait().kernel
    }

    /// Serves one request.
    pub fn serve<R: Reply>(&self, reply: R, work: impl FnOnce() -> Result<R::Value>) {
        self.serve_into(reply, |_| work());
    }

    /// Serves a request whose `work` adds to the reply as it goes.
    pub fn serve_into<R: Reply>(
        &self,
        mut reply: R,
        work: impl FnOnce(&mut R) -> Result<R::Value>,
    ) {
        let mut turn = self.begin_turn();
        let result = work(&mut reply);
        turn.before_reply(0);
        reply.send(result);
    }

    pub fn attr(&self, ip: &Inode) -> FileAttr {
        let shown = self.view.show(&self.fs, ip);
        // Nobody reads a file that looks empty, and tar skips one that looks all holes. But only a read
        // can report that its content is lost.
        let size = ip.size.max((ip.unverified != 0).into());
        let is_damaged = ip.unverified != 0 || ip.lost_below != 0;
        let least_blocks = if is_damaged { size.div_ceil(BLOCK as u64) } else { 0 };
        FileAttr {
            ino: self.numbers.node(ip.ino),
            size,
            blocks: u64::from(ip.blocks).max(least_blocks) * (BLOCK as u64 / 512),
            atime: ip.atime.into(),
            mtime: ip.mtime.into(),
            ctime: ip.ctime.into(),
            crtime: ip.btime.into(),
            kind: kind(ip.file_type()),
            perm: shown.permissions as u16,
            nlink: ip.links,
            uid: shown.uid,
            gid: shown.gid,
            rdev: ip.rdev,
            blksize: BLOCK as u32,
            flags: 0,
        }
    }

    pub fn stat(&self, file: Ino) -> Result<FileAttr> {
        Ok(self.attr(&self.fs.stat(file)?))
    }

    /// Adds to `attr` how long the kernel may cache it.
    pub fn with_ttl(&self, attr: FileAttr) -> Attr {
        let must_ask_again = self.checks_admission() && attr.ino == INodeNo::ROOT;
        let ttl = if must_ask_again { Duration::ZERO } else { TTL };
        Attr { attr, ttl }
    }

    pub fn entry(&self, ip: &Inode) -> Entry {
        Entry { attr: self.attr(ip), generation: Generation(ip.generation.into()) }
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
        self.features.contains(InitFlags::FUSE_NO_OPEN_SUPPORT)
            && self.open_flags() == FopenFlags::FOPEN_KEEP_CACHE
            && !self.checks_admission()
    }

    pub fn skips_opendir(&self) -> bool {
        self.features.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) && !self.checks_admission()
    }

    /// Whether the kernel takes set-id bits away by itself, with a change of mode.
    pub fn kernel_clears_set_id(&self) -> bool {
        !self.features.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    }

    /// Serves an fsync. If another thread is syncing, the reply is left for that thread to send
    /// after its next sync. So any number of fsyncs occupies only one thread.
    pub fn sync_and_reply(&self, reply: ReplyEmpty) {
        let mut turn = self.begin_turn();
        let mut fsyncs = self.fsyncs.lock();
        if let Some(waiting) = &mut *fsyncs {
            waiting.push(reply);
            return;
        }
        *fsyncs = Some(Vec::new());
        drop(fsyncs);

        let mut batch = vec![reply];
        while !batch.is_empty() {
            let committed = self.fs.sync();
            turn.before_reply(0);
            for reply in batch {
                reply.send(committed.clone());
            }
            batch = self.next_fsyncs();
        }
    }

    /// Takes the fsyncs that arrived during a sync. If there are none, this thread stops syncing.
    fn next_fsyncs(&self) -> Vec<ReplyEmpty> {
        let mut fsyncs = self.fsyncs.lock();
        let batch = fsyncs.take().unwrap_or_default();
        if !batch.is_empty() {
            *fsyncs = Some(Vec::new());
        }
        batch
    }

    /// Passes on the `result` of a change. If the change succeeded and is `synchronous`, it is
    /// committed first.
    pub fn commit_if<T>(&self, synchronous: bool, result: Result<T>) -> Result<T> {
        let value = result?;
        if synchronous {
            self.fs.sync()?;
        }
        Ok(value)
    }

    /// Ends a change to an inode. A change that has failed may be partly done, or done and not
    /// durable, so the attributes that the kernel has cached may be wrong.
    pub fn finish_inode_change<T>(&self, file: Ino, result: Result<T>) -> Result<T> {
        let result = self.commit_if(self.options.sync, result);
        if result.is_err() {
            self.kernel().invalidate_attributes(file);
        }
        result
    }
}
