//! Writing delayed writes out, on demand or ahead of eviction, and dropping blocks.

use std::time::Instant;

use super::io::Direction;
use super::pool::{BufId, Marks, Status};
use super::watch::Call;
use super::{Addr, BlockNo, Buf, Cache, DevNo, Error, Locked, Pool, Result, Shared};

/// The flusher acts after this many new delayed writes: enough for long requests, and few enough
/// that the disk works while the writer does.
const BATCH: usize = 1024;
/// It leaves the newest few, which their writer is likely to touch again at once.
const WARM: usize = 8;

impl Pool {
    /// The delayed writes, oldest first.
    fn delayed(&mut self) -> Vec<BufId> {
        let mut dirty = std::mem::take(&mut self.dirty);
        dirty.retain(|&id| {
            let delayed = self[id].is(Status::DELAYED);
            self[id].status.set(Status::LISTED, delayed);
            delayed
        });
        self.dirty.clone_from(&dirty);
        dirty
    }

    /// Locks free buffers, and puts them in the order of their places.
    fn take_in_order(&mut self, ids: &mut [BufId]) {
        ids.sort_by_cached_key(|&id| (self[id].dev, self.place(id).at));
        for &mut id in ids {
            self.take(id);
        }
    }
}

impl Shared {
    fn wake_io_threads(&self, requests: usize) {
        for _ in 0..requests.min(self.config.io_threads) {
            self.work.notify_one();
        }
    }

    /// `bawrite` for locked buffers. Neighbours go in one request.
    fn bawrite_all(&self, pool: &mut Pool, ids: Vec<BufId>) {
        for id in ids {
            if let Some(addr) = pool[id].addr() {
                Buf::new(self, pool, id, addr).release(pool, Call::Bawrite);
            }
        }
    }

    /// Waits until buffer `id` is free, and returns whether it still holds `addr`.
    fn wait_free(&self, pool: &mut Locked<'_>, id: BufId, addr: Addr) -> bool {
        while pool[id].holds(addr) && pool[id].is(Status::LOCKED) {
            self.sleep_for(pool, id);
        }
        pool[id].holds(addr)
    }

    /// Drops the block at `addr` from buffer `id`, unless that has any of the status in `keep`.
    fn invalidate(&self, pool: &mut Locked<'_>, id: BufId, addr: Addr, keep: Status) {
        if self.wait_free(pool, id, addr) && !pool[id].status.intersects(keep) {
            pool.take(id);
            pool.unassign(id);
            self.brelse(pool, id);
        }
    }
}

impl Cache {
    /// Writes all of a device's delayed writes, those that failed before among them, and waits.
    /// The caller must hold none of them.
    pub fn bflush(&self, dev: DevNo) -> Result<()> {
        self.bflush_only(dev, |_| true)
    }

    /// `bflush` for the blocks that `is_wanted` picks.
    pub(crate) fn bflush_only(
        &self,
        dev: DevNo,
        is_wanted: impl Fn(BlockNo) -> bool,
    ) -> Result<()> {
        let cache = &*self.shared;
        let mut pool = cache.pool.lock();
        let delayed = pool.delayed().into_iter().filter_map(|id| Some((id, pool[id].addr()?)));
        let (free, busy): (Vec<_>, Vec<_>) = delayed
            .filter(|&(_, addr)| addr.dev == dev && is_wanted(addr.block))
            .partition(|&(id, _)| !pool[id].is(Status::LOCKED));

        // This thread takes a request itself when it comes to wait for one: most flushes have no more.
        let backlog = pool.jobs.len();
        let mut ids = Vec::from_iter(free.iter().map(|&(id, _)| id));
        pool.take_in_order(&mut ids);
        let mut requests = 0;
        for id in ids {
            requests += usize::from(pool.enqueue(Direction::Write, id));
        }
        cache.wake_io_threads((backlog + requests).saturating_sub(1));

        let mut failure = None;
        for (id, addr) in busy {
            if cache.wait_free(&mut pool, id, addr) && pool[id].is(Status::DELAYED) {
                pool.take(id);
                failure = cache.write_now(&mut pool, id).err().or(failure);
            }
        }
        for (id, addr) in free {
            while pool[id].holds(addr) && pool[id].is(Status::IO | Status::DELAYED) {
                cache.sleep_for(&mut pool, id);
            }
            if pool[id].holds(addr) && pool[id].status.is_stuck() {
                failure = failure.or_else(|| pool.attached(dev).failure.clone());
            }
        }
        if !pool.dirty.iter().any(|&id| pool[id].dev == dev && pool[id].status.is_stuck()) {
            pool.attached(dev).failure = None;
        }
        match failure {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    /// [`Cache::bflush`], and then makes the device's content durable.
    pub fn bsync(&self, dev: DevNo) -> Result<()> {
        self.bflush(dev)?;
        self.barrier(dev)
    }

    /// Makes the writes that have finished durable.
    pub(crate) fn barrier(&self, dev: DevNo) -> Result<()> {
        let mut pool = self.shared.pool.lock();
        pool.note_flush();
        let device = pool.attached(dev).device.clone();
        drop(pool);
        let began = Instant::now();
        let result = super::io::catch_panic(|| device.flush());
        self.shared.pool.lock().note_wait(Some(began));
        result.map_err(|cause| Error::new("flush the device", None, cause))
    }

    /// Forgets a device's blocks, except delayed writes. The caller must hold none of them.
    pub fn binval(&self, dev: DevNo) {
        let mut pool = self.shared.pool.lock();
        for id in pool.ids() {
            if let Some(addr) = pool[id].addr().filter(|addr| addr.dev == dev) {
                self.shared.invalidate(&mut pool, id, addr, Status::DELAYED);
            }
        }
    }

    /// Drops `count` blocks whose content no longer matters, even if they are delayed writes.
    pub(crate) fn invalidate(&self, first: Addr, count: u32) {
        let mut pool = self.shared.pool.lock();
        for addr in (0..count).map(|n| first.plus(n)) {
            if let Some(id) = pool.incore(addr) {
                self.shared.invalidate(&mut pool, id, addr, Status::empty());
            }
        }
    }

    /// The delayed writes that have failed.
    pub(crate) fn failed_writes(&self, dev: DevNo) -> Vec<BlockNo> {
        let mut pool = self.shared.pool.lock();
        if pool.attached(dev).failure.is_none() {
            return Vec::new();
        }
        let dirty = pool.dirty.iter().map(|&id| &pool[id]);
        dirty
            .filter(|buf| buf.dev == dev && buf.status.is_stuck())
            .flat_map(|buf| buf.block)
            .collect()
    }

    /// The flusher. A writer that holds no buffer calls it between writes. It starts cleaning ahead
    /// of eviction, and holds the writer back while half the pool waits for the disk. Returns false
    /// if a write has failed, and `bflush` has yet to repeat it with success.
    pub(crate) fn write_behind(&self, dev: DevNo) -> bool {
        let cache = &*self.shared;
        let buffers = self.config().buffers;
        let mut pool = cache.pool.lock();
        if pool.newly_dirty >= BATCH.min(buffers / 4) {
            pool.newly_dirty = 0;
            let mut ids = pool.delayed();
            ids.retain(|&id| !pool[id].is(Status::LOCKED));
            let mut waiting = ids.len();
            if ids.len() < buffers / 2 {
                ids.retain(|&id| !pool[id].status.marks().contains(Marks::LINGER));
            }
            ids.truncate(ids.len().saturating_sub(WARM));
            waiting -= ids.len();
            pool.take_in_order(&mut ids);
            cache.bawrite_all(&mut pool, ids);
            while pool.in_flight > (buffers / 2).saturating_sub(waiting) {
                cache.sleep_for_any(&mut pool);
            }
        }
        pool.attached(dev).failure.is_none()
    }
}
