//! The classic UNIX buffer cache.
//!
//! A fixed pool of buffers stands between its users and their devices. Each buffer holds one block.
//! It is found through a hash queue and, while nobody uses it, waits on a free list to be reused.
//!
//! There are three ways to get a buffer, which comes locked: [`Cache::getblk`], [`Cache::bread`] and
//! [`Cache::breada`]. There are four ways to give it back: [`Buf::brelse`], [`Buf::bwrite`],
//! [`Buf::bawrite`] and [`Buf::bdwrite`].
//!
//! ```
//! use sixfs::cache::{BlockNo, Cache, Config};
//! use sixfs::device::Memory;
//!
//! let cache = Cache::new(Config::new(64))?;
//! let disk = cache.attach(Memory::new(1 << 20));
//! let seven = disk.block(BlockNo::new(7).unwrap());
//!
//! let mut buf = cache.getblk(seven)?; // we fill it all, so there is nothing to read
//! buf.fill(b'x');
//! buf.bdwrite(); // no I/O yet
//!
//! assert_eq!(cache.bread(seven)?[0], b'x'); // a hit; dropping the buffer releases it
//! assert_eq!(cache.stats().device_writes, 0);
//!
//! cache.bsync(disk)?;
//! assert_eq!(cache.stats().device_writes, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Invariants
//!
//! [`Cache::check`] tests them.
//!
//! 1. A block is in at most one buffer.
//! 2. A buffer that has a block is on that block's hash queue, once. Others are on none.
//! 3. A buffer is on the free list if and only if it is unlocked.
//! 4. Old and invalid buffers are at the head of the free list. Under [`Policy::Lru`] the rest are
//!    in least-recently-used order.
//! 5. A delayed write is never dropped before it is written. If the write fails, that is reported.
//!
//! # Locks
//!
//! One mutex guards all headers and lists. It is never held over I/O or a copy. A buffer's data
//! belongs to whoever locked that buffer. A thread that asks for a buffer while it holds others may
//! sleep, so such threads must agree on an order and must leave some of the pool to the rest.

mod adaptive;
mod arena;
mod batch;
mod bio;
mod buf;
mod check;
mod cluster;
mod flush;
mod free;
mod io;
mod pool;
mod read;
mod space;
#[cfg(test)]
mod tests;
mod timing;
pub(crate) mod watch;
mod write;

use std::collections::VecDeque;
use std::fmt;
use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::device::BlockDevice;
use arena::Arena;
pub(crate) use batch::{Run, Span};
pub use buf::Buf;
use free::FreeList;
pub use free::Policy;
pub(crate) use io::Place;
use io::{Attached, Job};
pub(crate) use pool::Marks;
use pool::{BufId, Header};
use timing::Timing;
pub use watch::Stats;
use watch::{Call, Tap};

/// A block number. They start at 1, so `Option<BlockNo>` is a disk address where 0 means "no block".
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNo(NonZeroU32);

impl BlockNo {
    /// Block `number`, unless that is 0.
    pub const fn new(number: u32) -> Option<Self> {
        match NonZeroU32::new(number) {
            Some(number) => Some(Self(number)),
            None => None,
        }
    }

    /// The number.
    pub const fn get(self) -> u32 {
        self.0.get()
    }

    /// The block `count` further on, or the last one that can be named.
    pub(crate) const fn plus(self, count: u32) -> Self {
        Self(self.0.saturating_add(count))
    }

    /// The blocks that have these `numbers`.
    pub(crate) fn each(numbers: Range<u32>) -> impl Iterator<Item = Self> {
        numbers.filter_map(Self::new)
    }

    pub(crate) const FIRST: Self = Self(NonZeroU32::MIN);
}

impl fmt::Display for BlockNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The number that [`Cache::attach`] gave to a device. It means nothing to any other cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DevNo(u32);

impl DevNo {
    /// The address of `block` on this device.
    pub fn block(self, block: BlockNo) -> Addr {
        Addr { dev: self, block, tag: 0, call: Call::Getblk, stream: false }
    }
}

/// A block on a device.
#[derive(Clone, Copy, Debug)]
pub struct Addr {
    dev: DevNo,
    block: BlockNo,
    /// What the caller says the block holds (0 if it cannot say), and the call that it made. Both
    /// are shown to watchers.
    tag: u8,
    call: Call,
    /// Whether the block is part of a long stream.
    stream: bool,
}

impl Addr {
    pub(crate) fn tagged(self, tag: u8) -> Self {
        Self { tag, ..self }
    }

    pub(crate) fn streamed(self, stream: bool) -> Self {
        Self { stream, ..self }
    }

    fn by(self, call: Call) -> Self {
        Self { call, ..self }
    }

    pub(crate) fn plus(self, count: u32) -> Self {
        Self { block: self.block.plus(count), ..self }
    }
}

/// A device request that failed.
#[derive(Clone, Debug)]
pub struct Error {
    action: &'static str,
    block: Option<BlockNo>,
    cause: Arc<std::io::Error>,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let block = self.block.map_or(String::new(), |block| format!(" block {block}"));
        write!(f, "cannot {}{block}: {}", self.action, self.cause)
    }
}

impl std::error::Error for Error {}

impl From<Error> for std::io::Error {
    /// Keeps the kind of the device's error, and the whole message.
    fn from(error: Error) -> Self {
        Self::new(error.cause.kind(), error)
    }
}

impl Error {
    fn new(action: &'static str, block: Option<BlockNo>, cause: std::io::Error) -> Self {
        Self { action, block, cause: Arc::new(cause) }
    }

    /// What the device said.
    pub fn io_error(&self) -> &std::io::Error {
        &self.cause
    }

    /// The first block of a read that the medium failed or that found damage, as opposed to one that
    /// failed on the way to the medium.
    pub(crate) fn unreadable_block(&self) -> Option<BlockNo> {
        let medium = [libc::EIO, libc::ENODATA, libc::EILSEQ, libc::EBADMSG].map(Some);
        let is_damage = medium.contains(&self.cause.raw_os_error())
            || self.cause.kind() == std::io::ErrorKind::InvalidData;
        if self.action == "read" && is_damage { self.block } else { None }
    }
}

type Result<T> = std::result::Result<T, Error>;

/// The shape of a cache. Start from [`Config::new`] and change what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How many buffers the pool has.
    pub buffers: usize,
    /// The size of each, in bytes: 4,096 unless changed.
    pub block_size: usize,
    /// How many hash queues there are: one for each buffer unless changed.
    pub queues: usize,
    /// How many threads do asynchronous I/O: 8 unless changed. With none, that I/O is left until
    /// a caller has to wait for it or calls [`Cache::settle`], which makes a run repeatable.
    pub io_threads: usize,
    /// The order of the free list.
    pub policy: Policy,
}

impl Config {
    /// An LRU cache of `buffers` blocks.
    pub fn new(buffers: usize) -> Self {
        Self { buffers, block_size: 4096, queues: buffers, io_threads: 8, policy: Policy::Lru }
    }
}

/// A buffer cache. Dropping it writes out its delayed writes, but only [`Cache::bflush`] and
/// [`Cache::bsync`] can tell you whether that worked.
pub struct Cache {
    shared: Arc<Shared>,
    io_threads: Vec<JoinHandle<()>>,
}

/// The part of a cache that its I/O threads see too.
struct Shared {
    pool: Mutex<Pool>,
    arena: Arena,
    /// Sleepers for one buffer (case 5), spread by its index so that few wake in vain.
    released: [Condvar; 64],
    /// Sleepers for any buffer (case 4).
    any_released: Condvar,
    /// Idle I/O threads.
    work: Condvar,
    config: Config,
}

/// The state behind the mutex.
struct Pool {
    /// The buffers, then the heads of the hash queues, then the free list's.
    headers: Vec<Header>,
    buffers: u32,
    queues: u32,
    block_size: usize,
    free: FreeList,
    /// Every delayed write, oldest first, among buffers that have been written since.
    dirty: Vec<BufId>,
    /// How many delayed writes there have been since the flusher last looked.
    newly_dirty: usize,
    /// Requests that no thread has taken yet.
    jobs: VecDeque<Job>,
    /// How many buffers are locked for I/O.
    in_flight: usize,
    /// Whether someone sleeps until any buffer is released.
    any_wanted: bool,
    closing: bool,
    devices: Vec<Attached>,
    stats: Stats,
    timing: Timing,
    taps: Vec<Tap>,
}

type Locked<'a> = MutexGuard<'a, Pool>;

impl Pool {
    fn new(config: &Config) -> std::io::Result<Self> {
        let buffers = config.buffers as u32;
        let queues = config.queues as u32;
        let count = buffers + queues + FreeList::HEADS;
        let mut headers = Vec::new();
        headers.try_reserve_exact(count as usize)?;
        headers.extend((0..count).map(BufId).map(Header::unlinked));
        let mut pool = Self {
            headers,
            buffers,
            queues,
            block_size: config.block_size,
            free: FreeList::new(config, BufId(buffers + queues)),
            dirty: Vec::new(),
            newly_dirty: 0,
            jobs: VecDeque::new(),
            in_flight: 0,
            any_wanted: false,
            closing: false,
            devices: Vec::new(),
            stats: Stats::default(),
            timing: Timing::default(),
            taps: Vec::new(),
        };
        for id in pool.ids().rev() {
            pool.put_free(id);
        }
        Ok(pool)
    }
}

impl Cache {
    /// Makes the pool and starts the I/O threads.
    pub fn new(config: Config) -> std::io::Result<Self> {
        let counts = [config.buffers, config.queues, config.block_size];
        if !counts.iter().all(|count| (1..=1 << 30).contains(count)) {
            let rule = "buffers, queues and block size must each be between 1 and 2^30";
            return Err(std::io::Error::new(std::io::ErrorKind::InvalidInput, rule));
        }
        let shared = Arc::new(Shared {
            arena: Arena::new(config.buffers, config.block_size)?,
            pool: Mutex::new(Pool::new(&config)?),
            released: [const { Condvar::new() }; 64],
            any_released: Condvar::new(),
            work: Condvar::new(),
            config,
        });
        let mut cache = Self { shared, io_threads: Vec::new() };
        for _ in 0..cache.shared.config.io_threads {
            let shared = cache.shared.clone();
            let thread = std::thread::Builder::new().name("cache-io".into());
            cache.io_threads.push(thread.spawn(move || shared.serve())?);
        }
        Ok(cache)
    }

    /// Puts `device` behind this cache.
    pub fn attach(&self, device: impl BlockDevice) -> DevNo {
        let mut pool = self.shared.pool.lock();
        pool.devices.push(Attached::new(device));
        DevNo(pool.devices.len() as u32 - 1)
    }

    pub(crate) fn config(&self) -> &Config {
        &self.shared.config
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        let devices = self.shared.pool.lock().devices.len() as u32;
        for dev in 0..devices {
            if let Err(error) = self.bflush(DevNo(dev)) {
                log::error!("delayed writes are lost: {error}");
            }
        }
        self.shared.pool.lock().closing = true;
        self.shared.work.notify_all();
        for thread in self.io_threads.drain(..) {
            // A thread that panicked has said so already.
            let _ = thread.join();
        }
    }
}
