//! Device requests, and the threads that carry out the asynchronous ones.
//!
//! Buffers whose blocks are neighbours on the device go in one vectored request.

use std::io::{self, IoSlice, IoSliceMut};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use parking_lot::MutexGuard;

use super::pool::{BufId, Marks, Status};
use super::watch::Call;
use super::{Addr, BlockNo, Cache, DevNo, Error, Locked, Pool, Result, Shared};
use crate::device::{BlockDevice, Memory};

/// The most buffers in one request: 1 MiB of 4 KiB blocks, past which disks gain little.
pub(super) const MAX_REQUEST: usize = 256;

/// Gives a block its checksum, on its way out.
type Seal = dyn Fn(BlockNo, &mut [u8]) + Send + Sync;

/// Where and how a block is kept on its device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub at: BlockNo,
    /// Whether each of its bits is flipped there. In the cache they never are.
    pub inverted: bool,
}

impl Place {
    pub fn plain(at: BlockNo) -> Self {
        Self { at, inverted: false }
    }

    /// Turns a block into what is kept at this place, or the reverse.
    pub fn convert(self, block: &mut [u8]) {
        if self.inverted {
            for byte in block {
                *byte = !*byte;
            }
        }
    }
}

pub(super) struct Attached {
    pub device: Arc<dyn BlockDevice>,
    seal: Option<Arc<Seal>>,
    /// Blocks that are read and written somewhere other than their own address.
    pub moved: HashMap<BlockNo, Place>,
    /// The bounds of the blocks that are read together. See `cluster.rs`.
    pub clusters: Option<Arc<Vec<u32>>>,
    /// The last failed write, until `bflush` has tried again.
    pub failure: Option<Error>,
}

impl Attached {
    pub fn new(device: impl BlockDevice) -> Self {
        Self {
            device: Arc::new(device),
            seal: None,
            moved: HashMap::new(),
            clusters: None,
            failure: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// One request. Its buffers are locked for it.
pub(super) struct Job {
    pub direction: Direction,
    pub dev: DevNo,
    /// Where it starts on the device.
    pub first: BlockNo,
    pub parts: Vec<Part>,
    pub stream: bool,
    /// Whether the holder of its buffers waits for it.
    pub awaited: bool,
    /// Whether it repeats a write that has failed. That goes alone, so that a bad block fails only itself.
    pub retry: bool,
}

pub(super) struct Part {
    pub id: BufId,
    /// The block's own address, if it is to be sealed.
    seal_as: Option<BlockNo>,
    place: Place,
}

impl Job {
    /// Takes over the buffers of `next` if it continues this request; else gives it back.
    pub fn merge(&mut self, next: Job) -> Option<Job> {
        let end = u64::from(self.first.get()) + self.parts.len() as u64;
        let follows = self.direction == next.direction
            && self.dev == next.dev
            && end == u64::from(next.first.get());
        if !follows || self.retry || next.retry || self.parts.len() >= MAX_REQUEST {
            return Some(next);
        }
        self.parts.extend(next.parts);
        None
    }
}

impl Pool {
    pub fn attached(&mut self, dev: DevNo) -> &mut Attached {
        &mut self.devices[dev.0 as usize]
    }

    /// The first block past the end of a device.
    pub fn device_end(&self, dev: DevNo) -> u32 {
        let blocks = self.devices[dev.0 as usize].device.size() / self.block_size as u64;
        blocks.try_into().unwrap_or(u32::MAX)
    }

    /// Refuses to give a buffer for overwriting a block that its device lacks. A read fails by itself.
    pub fn check_exists(&self, addr: Addr) -> Result<()> {
        let end = (u64::from(addr.block.get()) + 1) * self.block_size as u64;
        if addr.call == Call::Getblk && end > self.devices[addr.dev.0 as usize].device.size() {
            let cause = io::Error::new(io::ErrorKind::InvalidInput, "past the end of the device");
            return Err(Error::new("write", Some(addr.block), cause));
        }
        Ok(())
    }

    /// Where a buffer's block is kept on its device.
    pub fn place(&self, id: BufId) -> Place {
        let block = self[id].block.expect("only a buffer with a block is read or written");
        let moved = &self.devices[self[id].dev.0 as usize].moved;
        moved.get(&block).copied().unwrap_or(Place::plain(block))
    }

    /// Makes a request for one locked buffer.
    pub fn job(&mut self, direction: Direction, id: BufId) -> Job {
        let retry = self[id].status.is_stuck();
        self.in_flight += 1;
        self[id].status.insert(Status::IO);
        self[id].status.remove(Status::ERROR);
        let seal = self[id].status.marks().contains(Marks::SEAL);
        let place = self.place(id);
        let part = Part { id, seal_as: if seal { self[id].block } else { None }, place };
        let stream = self[id].is(Status::STREAM);
        let (dev, first) = (self[id].dev, place.at);
        Job { direction, dev, first, parts: vec![part], stream, awaited: false, retry }
    }

    /// Queues I/O on a locked buffer. Returns whether that took a new request.
    pub fn enqueue(&mut self, direction: Direction, id: BufId) -> bool {
        let job = self.job(direction, id);
        let rest = match self.jobs.back_mut() {
            Some(last) => last.merge(job),
            None => Some(job),
        };
        let Some(job) = rest else { return false };
        self.jobs.push_back(job);
        true
    }

    /// Fails if the only free buffers hold failed writes, and no request under way can change that.
    pub fn check_not_stuck(&self) -> Result<()> {
        if self.in_flight == 0
            && let Some(id) = self.free_list().next()
            && let Some(failure) = &self.devices[self[id].dev.0 as usize].failure
        {
            return Err(failure.clone());
        }
        Ok(())
    }
}

impl Shared {
    /// Starts asynchronous I/O on a locked buffer. Its end releases the buffer.
    pub(super) fn start(&self, pool: &mut Pool, direction: Direction, id: BufId) {
        if pool.enqueue(direction, id) {
            self.work.notify_one();
        }
    }

    /// Writes a locked buffer on this thread, and releases it.
    pub(super) fn write_now(&self, pool: &mut Locked<'_>, id: BufId) -> Result<()> {
        let job = pool.job(Direction::Write, id);
        let began = Instant::now();
        let result = self.complete(pool, &job);
        pool.note_wait(Some(began));
        result
    }

    /// An I/O thread.
    pub(super) fn serve(&self) {
        let mut pool = self.pool.lock();
        while !pool.closing {
            if !self.run_queued(&mut pool) {
                self.work.wait(&mut pool);
            }
        }
    }

    /// Carries out the first queued request, if there is one.
    pub(super) fn run_queued(&self, pool: &mut Locked<'_>) -> bool {
        self.run(pool, 0)
    }

    /// Carries out the request that buffer `id` is in, if that is still queued behind others.
    pub(super) fn run_request_for(&self, pool: &mut Locked<'_>, id: BufId) -> bool {
        let place = pool.jobs.iter().position(|job| job.parts.iter().any(|part| part.id == id));
        place.is_some_and(|place| self.run(pool, place))
    }

    fn run(&self, pool: &mut Locked<'_>, place: usize) -> bool {
        let Some(job) = pool.jobs.remove(place) else { return false };
        if let Err(error) = self.complete(pool, &job)
            && job.direction == Direction::Write
            && !job.retry
        {
            // Nobody waits here, and `bflush` reports it later. A reader will try for itself.
            log::warn!("{error}");
        }
        true
    }

    /// In a cache without I/O threads, a caller does their work instead of sleeping.
    pub(super) fn stand_in(&self, pool: &mut Locked<'_>) -> bool {
        self.config.io_threads == 0 && self.run_queued(pool)
    }

    /// Carries out a request and releases its buffers.
    fn complete(&self, pool: &mut Locked<'_>, job: &Job) -> Result<()> {
        let result = self.transfer(pool, job);
        for part in &job.parts {
            self.brelse(pool, part.id);
        }
        result
    }

    /// Carries out a request, without the mutex, and records the outcome in its headers.
    pub(super) fn transfer(&self, pool: &mut Locked<'_>, job: &Job) -> Result<()> {
        pool.note_request(job);
        let device = pool.attached(job.dev).device.clone();
        let seal = pool.attached(job.dev).seal.clone();
        let start = pool.timing.start();
        let result =
            MutexGuard::unlocked(pool, || self.call_device(&*device, seal.as_deref(), job));
        pool.in_flight -= job.parts.len();
        for part in &job.parts {
            let status = &mut pool[part.id].status;
            *status = match result {
                Ok(()) => (*status | Status::VALID) - Status::DELAYED - Status::IO,
                Err(_) => (*status | Status::ERROR) - Status::AHEAD - Status::IO,
            };
        }
        match (job.direction, &result) {
            (Direction::Read, Ok(())) => pool.note_arrival(job.parts.len(), start),
            (Direction::Write, Err(error)) => pool.attached(job.dev).failure = Some(error.clone()),
            _ => {}
        }
        result
    }

    #[allow(unsafe_code)]
    fn call_device(&self, device: &dyn BlockDevice, seal: Option<&Seal>, job: &Job) -> Result<()> {
        let offset = u64::from(job.first.get()) * self.config.block_size as u64;
        // SAFETY: each buffer is locked for this job and appears in it once. If a `Buf` exists for
        // one, `read` has borrowed it exclusively.
        let data_of = |part: &Part| unsafe { self.arena.data_mut(part.id) };
        let mut blocks = Vec::from_iter(job.parts.iter().map(data_of));
        let result = if job.direction == Direction::Read {
            let mut parts = Vec::from_iter(blocks.iter_mut().map(|data| IoSliceMut::new(data)));
            let read = if job.stream { BlockDevice::read_stream } else { BlockDevice::read_at };
            let result = catch_panic(|| read(device, offset, &mut parts));
            result.map_err(|cause| Error::new("read", Some(job.first), cause))
        } else {
            for (part, data) in job.parts.iter().zip(&mut blocks) {
                if let (Some(seal), Some(block)) = (seal, part.seal_as) {
                    seal(block, data);
                }
                part.place.convert(data);
            }
            let parts = Vec::from_iter(blocks.iter().map(|data| IoSlice::new(data)));
            let write = match (job.stream, job.awaited) {
                (false, _) => BlockDevice::write_at,
                (true, false) => BlockDevice::write_stream,
                (true, true) => BlockDevice::write_stream_now,
            };
            let result = catch_panic(|| write(device, offset, &parts));
            result.map_err(|cause| Error::new("write", Some(job.first), cause))
        };
        for (part, data) in job.parts.iter().zip(blocks) {
            part.place.convert(data);
        }
        result
    }
}

/// Turns a panic in a device's `request` into an error. Its buffers would otherwise stay locked for good.
pub(super) fn catch_panic(request: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let caught = std::panic::catch_unwind(AssertUnwindSafe(request));
    caught.unwrap_or_else(|_| Err(io::Error::other("the device has panicked")))
}

impl Cache {
    /// Waits until no I/O is under way.
    pub fn settle(&self) {
        let mut pool = self.shared.pool.lock();
        while pool.in_flight > 0 {
            self.shared.sleep_for_any(&mut pool);
        }
    }

    /// Keeps all later writes to `dev` in memory, where its reads find them.
    pub(crate) fn divert_writes(&self, dev: DevNo) {
        let mut pool = self.shared.pool.lock();
        let device = &mut pool.attached(dev).device;
        *device = Arc::new(Memory::over(device.clone()));
    }

    /// Sets what is done to each block of `dev` that is marked `SEAL`, just before it is written.
    pub(crate) fn set_seal(&self, dev: DevNo, seal: Arc<Seal>) {
        self.shared.pool.lock().attached(dev).seal = Some(seal);
    }

    /// Makes the block at `addr` be read and written at `place`. It keeps its own address in the
    /// cache. The caller holds its buffer, or knows that it has none.
    pub(crate) fn redirect(&self, addr: Addr, place: Place) {
        let mut pool = self.shared.pool.lock();
        let moved = &mut pool.attached(addr.dev).moved;
        if place == Place::plain(addr.block) {
            moved.remove(&addr.block);
        } else {
            moved.insert(addr.block, place);
        }
    }
}
