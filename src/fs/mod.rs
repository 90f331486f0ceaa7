//! The filesystem: inodes, directories and files, on the journal and the cache. It knows no FUSE,
//! and leaves permission checks to its caller.
//!
//! # Locks, in order
//!
//! 1. `Fs::writer`. One thread at a time changes the filesystem, in a [`txn::Operation`].
//! 2. A file's content lock, for as long as an operation changes that file.
//! 3. The journal's commit lock, which is taken only between steps.
//! 4. An inode's lock. A step may hold several. A reader takes one file's content lock and its inode's
//!    lock, so it goes on while the writer waits for the disk on behalf of another file.
//! 5. Buffers: one, or one run, at a time.
//!
//! Every other mutex is a leaf, and is never held over I/O.

pub mod alloc;
pub mod file;
mod format;
pub mod inode;
pub mod names;
mod sync;
pub mod txn;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use zerocopy::IntoBytes;

use crate::cache::{Cache, Config};
use crate::device::BlockDevice;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::journal::{self, Journal, Log, Use};
use crate::layout::{BLOCK, Ino, SUPERBLOCK, Superblock, Time};
pub use alloc::Usage;
pub use file::{Fallocate, Recipient, Seek};
pub use format::{format, old_superblock};
pub use inode::{
    ACCESS_ACL, Atime, CAPABILITIES, Change, DEFAULT_ACL, Inode, SetXattr, check_xattr, is_acl,
    set_id_bits,
};
pub use names::{DirEntry, LastLink, Name, New, Reached, Rename, Walk, namei};

/// The smallest cache that a filesystem is promised to work with, in bytes.
pub const MIN_CACHE: u64 = 256 << 10;
pub const DEFAULT_CACHE: u64 = 64 << 20;

/// A cache of `bytes` that suits the disk's layout.
///
/// Groups lie a power of two apart, so with a power of two of hash queues all their i-lists would
/// share the same few. The golden ratio spreads them best.
pub fn cache_of(bytes: u64) -> Config {
    let buffers = bytes as usize / BLOCK;
    Config { queues: ((buffers as f64 * 1.618) as usize | 1).min(1 << 30), ..Config::new(buffers) }
}

#[derive(Clone)]
pub struct Options {
    pub cache: Config,
    pub read_only: bool,
    /// The largest read-ahead window, in blocks. 0 turns read-ahead off.
    pub read_ahead: u32,
    /// The bounds of the runs of blocks that the device reads for the price of one, if it has such.
    pub clusters: Option<Arc<Vec<u32>>>,
    /// Check file data against its checksums, if it has any.
    pub verifies_data: bool,
    /// Give the content that a repair has marked as lost or unverified, instead of an error.
    pub serves_losses: bool,
    pub atime: Atime,
    pub directory_atime: bool,
    /// Give freed blocks back to the host.
    pub discard: bool,
    /// The device is a `Scratch`.
    pub is_scratch: bool,
    /// Have the host make room for each block before it is used. Without that, a full host is met
    /// only when the block is written. That is good enough for mkfs and fsck, which then give up.
    pub back_blocks: bool,
    /// Have each operation survive a kill from when it returns. mkfs, fsck and the other commands need
    /// not, since they tell nobody that anything is done before they close the filesystem.
    pub survives_kill: bool,
    /// The time of every change, in place of the clock's.
    pub clock: Option<Time>,
    /// The disk's latency. If it is given, nothing that is measured bears on read-ahead.
    pub latency: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache: cache_of(DEFAULT_CACHE),
            read_only: false,
            read_ahead: 1024,
            clusters: None,
            verifies_data: true,
            serves_losses: false,
            atime: Atime::Relative,
            directory_atime: true,
            discard: false,
            is_scratch: false,
            back_blocks: true,
            survives_kill: true,
            clock: None,
            latency: None,
        }
    }
}

impl Options {
    pub fn for_reading() -> Self {
        Self { read_only: true, ..Self::default() }
    }

    /// For making a new filesystem, which is given up at the first error.
    pub fn for_building() -> Self {
        Self { back_blocks: false, survives_kill: false, ..Self::default() }
    }

    fn now(&self) -> Time {
        self.clock.unwrap_or_else(|| SystemTime::now().into())
    }

    fn ensure_usable(&self, sb: &Superblock) -> Result<()> {
        if sb.write_features != 0 && !self.read_only {
            let fault =
                format!("writing with features {:#x} needs a newer sixfs", sb.write_features);
            return Err(Error::Unusable(fault));
        }
        Ok(())
    }

    fn use_of_log(&self) -> Use {
        match (self.read_only, self.survives_kill) {
            (true, _) => Use::Read,
            (false, false) => Use::Write,
            (false, true) => Use::WriteWithTail,
        }
    }

    pub fn disk(&self, device: impl BlockDevice) -> Result<Disk> {
        let mut disk = Disk::new(device, &self.cache)?;
        // Two windows may be in the cache at once, and must leave room for the rest.
        disk.window = self.read_ahead.min(self.cache.buffers as u32 / 8);
        if let Some(starts) = &self.clusters {
            disk.set_clusters(starts.clone());
        }
        Ok(disk)
    }
}

pub struct Fs {
    journal: Journal,
    options: Options,
    /// The superblock as it was at `open`. Readers have no lock on the writer's, and use `geometry`.
    first_superblock: Superblock,
    /// The two fields of the geometry that change. They only ever rise.
    blocks: AtomicU32,
    ready_groups: AtomicU32,
    writer: Mutex<Writer>,
    pub inodes: Mutex<inode::Table>,
    indexes: Mutex<names::Indexes>,
    holds: Mutex<inode::Holds>,
    /// Access times that are not in their inodes yet. A reader must not wait for the writer.
    atimes: Mutex<hashbrown::HashMap<Ino, Time>>,
    /// Whether the filesystem was opened read-only, or has been remounted so. Reads then leave access
    /// times alone.
    mounted_read_only: AtomicBool,
    /// The readers that go from one small file to the next.
    hops: Mutex<inode::Streams>,
    guesser: Mutex<alloc::Guesser>,
    activity: txn::Activity,
    checksum_errors: AtomicU64,
}

/// What only the writer touches. Each layer keeps its state here.
pub struct Writer {
    txn: txn::Transaction,
    disk: Disk,
    freed: alloc::Freed,
    placement: alloc::Placement,
    host: alloc::Host,
    /// No group before this one has a free inode.
    inode_group: u32,
    orphans: inode::Orphans,
    /// Whether the filesystem has been closed, and admits no more operations.
    closed: bool,
}

impl Fs {
    /// Opens the filesystem on `device`, as of its last operation. A writer commits what a kill has
    /// cut off. Apart from that, this writes nothing.
    pub fn open(device: impl BlockDevice, options: Options) -> Result<Self> {
        Self::on_disk(options.disk(device)?, options)
    }

    pub fn on_disk(mut disk: Disk, options: Options) -> Result<Self> {
        let home = disk.superblock()?;
        disk.set_uuid(home.uuid);
        options.ensure_usable(&home)?;
        let (journal, log) = journal::recover(disk, home.backup(), options.use_of_log())?;
        let sb = journal.disk.superblock()?;
        if (sb.uuid, sb.log_end) != (home.uuid, home.log_end) {
            return Err(Error::damaged(
                SUPERBLOCK,
                "the log holds another filesystem's superblock",
            ));
        }
        options.ensure_usable(&sb)?;
        Ok(Self::new(journal, log, sb, options))
    }

    fn new(journal: Journal, mut log: Log, sb: Superblock, options: Options) -> Self {
        // Two copies of an image differ from their first change on, even if that is never committed.
        log.add_to_history(options.now().as_bytes());
        let writer = Writer {
            txn: txn::Transaction::new(sb, log),
            disk: journal.disk.clone(),
            freed: Default::default(),
            placement: alloc::Placement::new(&sb),
            host: alloc::Host::new(&sb, &options),
            inode_group: 0,
            orphans: Default::default(),
            closed: false,
        };
        Self {
            journal,
            mounted_read_only: AtomicBool::new(options.read_only),
            options,
            first_superblock: sb,
            blocks: AtomicU32::new(sb.blocks),
            ready_groups: AtomicU32::new(sb.ready_groups),
            writer: Mutex::new(writer),
            inodes: Mutex::default(),
            indexes: Mutex::default(),
            holds: Mutex::default(),
            atimes: Mutex::default(),
            hops: Mutex::default(),
            guesser: Mutex::default(),
            activity: Default::default(),
            checksum_errors: AtomicU64::new(0),
        }
    }

    /// Commits, and notes that the mount has become read-only or writable.
    pub fn remount(&self, read_only: bool) -> Result<()> {
        if self.options.read_only && !read_only {
            return Err(Error::Unusable("it was opened read-only; unmount it first".into()));
        }
        self.mounted_read_only.store(read_only, Relaxed);
        self.sync()
    }

    pub fn is_read_only(&self) -> bool {
        self.options.read_only
    }

    pub fn has_clusters(&self) -> bool {
        self.options.clusters.is_some()
    }

    pub fn is_scratch(&self) -> bool {
        self.options.is_scratch
    }

    /// Whether the image is as a clean unmount leaves it.
    pub fn is_clean(&self) -> bool {
        let writer = self.writer.lock();
        writer.log().is_clean() && writer.sb().first_orphan == 0
    }

    /// The superblock, with its counts up to date.
    pub fn superblock(&self) -> Superblock {
        *self.writer.lock().sb()
    }

    pub fn cache(&self) -> &Cache {
        self.disk().cache()
    }

    /// How many transactions have been committed since `open`.
    pub fn commits(&self) -> u64 {
        self.journal.commits()
    }

    pub fn now(&self) -> Time {
        self.options.now()
    }

    pub fn disk(&self) -> &Disk {
        &self.journal.disk
    }

    /// The superblock, for where things are. Its counts are out of date.
    pub fn geometry(&self) -> Superblock {
        let mut sb = self.first_superblock;
        sb.blocks = self.blocks.load(Relaxed);
        sb
    }

    fn is_ready(&self, group: u32) -> bool {
        group < self.ready_groups.load(Relaxed)
    }
}
