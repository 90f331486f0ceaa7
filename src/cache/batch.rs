//! Runs of neighbouring blocks: acquired, read and released together, or read ahead.
//!
//! Only the first buffer of a run is worth a sleep. The rest are taken if they are there to take,
//! so nobody sleeps for a buffer while holding some.

use std::ops::{Deref, DerefMut};

use super::io::{Direction, MAX_REQUEST};
use super::pool::{BufId, Status};
use super::watch::{Call, Case};
use super::{Addr, Buf, Cache, Pool, Result, Shared};

/// Consecutive blocks that are to be read ahead.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub first: Addr,
    pub count: u32,
}

/// The locked buffers of consecutive blocks. Dropping it releases them.
pub(crate) struct Run<'a> {
    pub(super) cache: &'a Shared,
    pub(super) bufs: Vec<Buf<'a>>,
}

impl Pool {
    /// A clean buffer to follow `last` in a run, if a quarter of the pool would remain for others.
    ///
    /// Old and invalid buffers may be reused in any order. So `last`'s neighbour in memory goes
    /// before the free list's head if it is one of them: a request in one piece is much cheaper.
    fn spare(&self, last: Option<BufId>) -> Option<BufId> {
        if self.free.len <= self.buffers as usize / 4 {
            return None;
        }
        if let Some(last) = last {
            let neighbour = BufId((last.0 + 1) % self.buffers);
            if !self[neighbour].is(Status::LOCKED) && self[neighbour].status.is_spent() {
                return Some(neighbour);
            }
        }
        self.free_head().filter(|&id| !self[id].is(Status::DELAYED))
    }

    /// Locks a spare buffer to follow `last`, for reading the block at `addr` ahead.
    pub fn take_ahead(&mut self, addr: Addr, last: Option<BufId>) -> Option<BufId> {
        let id = self.spare(last)?;
        self.note_ahead(addr, id);
        self.reassign(id, addr);
        self[id].status.insert(Status::AHEAD);
        Some(id)
    }
}

impl Cache {
    /// `getblk` for at least one and at most `count` blocks from `first` on.
    pub(crate) fn getblk_run(&self, first: Addr, count: u32) -> Result<Run<'_>> {
        let cache = &*self.shared;
        let count = (count as usize).min(MAX_REQUEST).min(cache.config.buffers / 4);
        let mut bufs = Vec::with_capacity(count);
        bufs.push(self.getblk(first)?);
        let mut pool = cache.pool.lock();
        for addr in (1..count as u32).map(|n| first.plus(n)) {
            if let Some(id) = pool.incore(addr) {
                if pool[id].is(Status::LOCKED) {
                    break;
                }
                pool.note(Case::Found, addr, Some(id));
                bufs.push(Buf::claim(cache, &mut pool, id, addr));
            } else {
                let Some(id) = pool.spare(bufs.last().map(|buf| buf.id)) else { break };
                pool.note(Case::Reused, addr, Some(id));
                pool.reassign(id, addr);
                bufs.push(Buf::new(cache, &pool, id, addr));
            }
        }
        Ok(Run { cache, bufs })
    }

    /// `breada` for at least one and at most `count` blocks from `first` on. What is read `ahead`
    /// may be anywhere. With none of that, it is `bread`.
    pub(crate) fn breada_run(&self, first: Addr, count: u32, ahead: &[Span]) -> Result<Run<'_>> {
        let call = if ahead.is_empty() { Call::Bread } else { Call::Breada };
        let mut run = self.getblk_run(first.by(call), count)?;
        self.read_spans(ahead);
        if !run.iter().all(Buf::is_valid) {
            self.shared.read(&mut run)?;
        }
        Ok(run)
    }

    /// Whether a block is in the cache, or on its way, at this moment.
    pub(crate) fn incore(&self, addr: Addr) -> bool {
        self.shared.pool.lock().incore(addr).is_some()
    }

    /// The half of `breada_run` that does not wait. It stops when spare buffers run out.
    pub(crate) fn read_spans(&self, ahead: &[Span]) {
        for &Span { first, count } in ahead {
            if self.read_ahead(first, count) < count {
                break;
            }
        }
    }

    /// Starts reading those of `count` blocks from `first` on that are not cached. Returns how far
    /// it got before spare buffers ran out.
    pub(super) fn read_ahead(&self, first: Addr, count: u32) -> u32 {
        let mut pool = self.shared.pool.lock();
        let left = pool.device_end(first.dev).saturating_sub(first.block.get());
        let mut last = None;
        for n in 0..count.min(left) {
            let wanted = first.plus(n).by(Call::Breada);
            if pool.incore(wanted).is_some() {
                continue;
            }
            for addr in pool.cluster_to_read(wanted) {
                if pool.incore(addr).is_none() {
                    let Some(id) = pool.take_ahead(addr, last) else { return n };
                    last = Some(id);
                    self.shared.start(&mut pool, Direction::Read, id);
                }
            }
        }
        count
    }
}

impl<'a> Run<'a> {
    /// Keeps its first buffer, and releases the rest.
    pub(crate) fn into_first(mut self) -> Buf<'a> {
        self.bufs.swap_remove(0)
    }

    /// All its blocks as one slice, if their buffers are neighbours in memory.
    #[allow(unsafe_code)]
    pub(crate) fn contiguous(&self) -> Option<&[u8]> {
        let joined = self.bufs.windows(2).all(|pair| pair[0].id.0 + 1 == pair[1].id.0);
        // SAFETY: these are the run's buffers, which stay locked and unchanged while it is borrowed.
        joined.then(|| unsafe { self.cache.arena.data(self.bufs[0].id, self.bufs.len()) })
    }

    /// `bdwrite` for each buffer.
    pub(crate) fn bdwrite(mut self) {
        self.release(Call::Bdwrite);
    }

    fn release(&mut self, call: Call) {
        if !self.bufs.is_empty() {
            let mut pool = self.cache.pool.lock();
            // Keep the buffers in order wherever they go, so that the next run's memory is in one piece.
            if self.bufs[0].status.is_spent() && call == Call::Brelse {
                self.bufs.reverse();
            }
            for buf in self.bufs.drain(..) {
                buf.release(&mut pool, call);
            }
        }
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.release(Call::Brelse);
    }
}

impl<'a> Deref for Run<'a> {
    type Target = [Buf<'a>];

    fn deref(&self) -> &[Buf<'a>] {
        &self.bufs
    }
}

impl DerefMut for Run<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.bufs
    }
}
