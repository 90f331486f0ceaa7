//! The classic algorithms: getblk, bread, breada and brelse.

use std::time::Instant;

use super::io::Direction;
use super::pool::{BufId, Status};
use super::watch::{Call, Case};
use super::{Addr, Buf, Cache, Locked, Pool, Result, Shared};

impl Cache {
    /// Returns the locked buffer for a block, without reading it. Unless [`Buf::is_valid`], the
    /// buffer holds leftovers. It fails for a block past the device's end, and if every free buffer
    /// holds a write that has failed.
    #[inline]
    pub fn getblk(&self, addr: Addr) -> Result<Buf<'_>> {
        let cache = &*self.shared;
        let mut pool = cache.pool.lock();
        // The world may change during a sleep, so each one is followed by a new search.
        loop {
            match pool.incore(addr) {
                Some(id) if !pool[id].is(Status::LOCKED) => {
                    // Case 1: it is cached and free.
                    pool.note(Case::Found, addr, Some(id));
                    return Ok(Buf::claim(cache, &mut pool, id, addr));
                }
                Some(id) => {
                    // Case 5: it is cached, and someone is using it.
                    pool.note(Case::Busy, addr, Some(id));
                    cache.sleep_for(&mut pool, id);
                }
                None => match pool.free_head() {
                    Some(id) if !pool[id].is(Status::DELAYED) => {
                        // Case 2: the free list's head can be reused.
                        pool.check_exists(addr)?;
                        pool.note(Case::Reused, addr, Some(id));
                        pool.reassign(id, addr);
                        return Ok(Buf::new(cache, &pool, id, addr));
                    }
                    Some(id) => {
                        // Case 3: the head must be written first. Start that, and try the next.
                        pool.note(Case::Delayed, addr, Some(id));
                        pool.take(id);
                        pool[id].status.insert(Status::OLD);
                        cache.start(&mut pool, Direction::Write, id);
                    }
                    None => {
                        // Case 4: there is no free buffer.
                        pool.check_not_stuck()?;
                        pool.note(Case::Empty, addr, None);
                        cache.sleep_for_any(&mut pool);
                    }
                },
            }
        }
    }

    /// Returns the locked buffer for a block, with its content.
    #[inline]
    pub fn bread(&self, addr: Addr) -> Result<Buf<'_>> {
        let mut buf = self.getblk(addr.by(Call::Bread))?;
        if !buf.is_valid() {
            self.shared.read(std::slice::from_mut(&mut buf))?;
        }
        Ok(buf)
    }

    /// Like [`Cache::bread`], and starts reading the `ahead` blocks that follow. It never waits
    /// for those, and reads only as many as there are buffers to spare.
    pub fn breada(&self, addr: Addr, ahead: u32) -> Result<Buf<'_>> {
        let mut buf = self.getblk(addr.by(Call::Breada))?;
        self.read_ahead(addr.plus(1), ahead);
        if !buf.is_valid() {
            self.shared.read(std::slice::from_mut(&mut buf))?;
        }
        Ok(buf)
    }
}

impl Shared {
    /// Unlocks a buffer, puts it on the free list and wakes both kinds of sleeper.
    #[inline]
    pub(super) fn brelse(&self, pool: &mut Pool, id: BufId) {
        if pool[id].is(Status::WANTED) {
            self.released[id.index() % self.released.len()].notify_all();
        }
        if std::mem::take(&mut pool.any_wanted) {
            self.any_released.notify_all();
        }
        pool[id].status.remove(Status::LOCKED | Status::WANTED);
        pool.put_free(id);
    }

    /// Sleeps until buffer `id` is released, or less.
    #[cold]
    pub(super) fn sleep_for(&self, pool: &mut Locked<'_>, id: BufId) {
        let began = pool[id].is(Status::IO).then(Instant::now);
        if !self.stand_in(pool) && !self.run_request_for(pool, id) {
            pool[id].status.insert(Status::WANTED);
            self.released[id.index() % self.released.len()].wait(pool);
        }
        pool.note_wait(began);
    }

    /// Sleeps until any buffer is released, or less.
    #[cold]
    pub(super) fn sleep_for_any(&self, pool: &mut Locked<'_>) {
        let began = (pool.in_flight > 0).then(Instant::now);
        if !self.stand_in(pool) {
            pool.any_wanted = true;
            self.any_released.wait(pool);
        }
        pool.note_wait(began);
    }
}
