//! A locked buffer, and the four ways to give it back.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

use super::io::Direction;
use super::pool::{BufId, Marks, Status};
use super::watch::Call;
use super::{Addr, BlockNo, Pool, Result, Shared};

/// The part of the status that a holder changes without the mutex. Release copies it back.
const HELD: Status = Status::VALID.union(Status::OLD).union(Status::MARKS);

/// A locked buffer. It dereferences to the block's bytes. Dropping it is [`Buf::brelse`].
pub struct Buf<'a> {
    cache: &'a Shared,
    pub(super) id: BufId,
    block: BlockNo,
    pub(super) status: Status,
}

impl<'a> Buf<'a> {
    /// Wraps a buffer that the caller has just locked.
    #[inline]
    pub(super) fn new(cache: &'a Shared, pool: &Pool, id: BufId, addr: Addr) -> Self {
        Self { cache, id, block: addr.block, status: pool[id].status & HELD }
    }

    /// Locks a free buffer for someone who asked for its block.
    #[inline]
    pub(super) fn claim(cache: &'a Shared, pool: &mut Pool, id: BufId, addr: Addr) -> Self {
        pool.take(id);
        pool[id].status.remove(Status::OLD | Status::AHEAD | Status::COUNTED);
        // A caller who gives no tag does not know the block, and so not whether it is in a stream either.
        if addr.tag != 0 {
            pool[id].tag = addr.tag;
            pool[id].status.set(Status::STREAM, addr.stream);
        }
        Self::new(cache, pool, id, addr)
    }

    /// The block that it holds.
    pub fn block(&self) -> BlockNo {
        self.block
    }

    /// Whether the bytes are the block's content.
    #[inline]
    pub fn is_valid(&self) -> bool {
        self.status.contains(Status::VALID)
    }

    /// Says that the block will not be needed again soon, so that its buffer is reused first.
    pub fn mark_old(&mut self) {
        self.status.insert(Status::OLD);
    }

    /// Releases it: to the tail of the free list, or to the head if it is invalid or old.
    pub fn brelse(self) {}

    /// Writes it, waits, and releases it. If the write fails, it stays as a delayed write.
    pub fn bwrite(self) -> Result<()> {
        let cache = self.cache;
        let mut pool = cache.pool.lock();
        let id = self.hand_over(&mut pool, Call::Bwrite);
        pool.delay(id);
        cache.write_now(&mut pool, id)
    }

    /// Starts writing it. The end of the write releases it; `bflush` reports a failure.
    pub fn bawrite(self) {
        let cache = self.cache;
        self.release(&mut cache.pool.lock(), Call::Bawrite);
    }

    /// Marks it as a delayed write and releases it, without I/O.
    pub fn bdwrite(self) {
        let cache = self.cache;
        self.release(&mut cache.pool.lock(), Call::Bdwrite);
    }

    /// `brelse`, `bdwrite` or `bawrite`, for a caller who has the mutex.
    pub(super) fn release(self, pool: &mut Pool, call: Call) {
        let cache = self.cache;
        let id = self.hand_over(pool, call);
        if call != Call::Brelse {
            pool.delay(id);
        }
        if call == Call::Bawrite {
            cache.start(pool, Direction::Write, id)
        } else {
            cache.brelse(pool, id)
        }
    }

    /// Ends this guard, leaving the buffer locked.
    pub(super) fn hand_over(self, pool: &mut Pool, call: Call) -> BufId {
        let this = ManuallyDrop::new(self);
        this.copy_back(pool, call);
        this.id
    }

    #[inline]
    fn copy_back(&self, pool: &mut Pool, call: Call) {
        pool[self.id].status = (pool[self.id].status - HELD) | self.status;
        pool.note_release(call, self.id);
    }

    pub(crate) fn marks(&self) -> Marks {
        self.status.marks()
    }

    /// Replaces all its marks.
    pub(crate) fn set_marks(&mut self, marks: Marks) {
        self.status = (self.status - Status::MARKS) | Status::from_bits_retain(marks.bits());
    }

    /// Says that the content is corrupt, so that the next user reads the block again.
    pub(crate) fn reject(&mut self) {
        if !self.cache.pool.lock()[self.id].is(Status::DELAYED) {
            self.status = Status::ERROR;
        }
    }
}

impl Drop for Buf<'_> {
    #[inline]
    fn drop(&mut self) {
        let mut pool = self.cache.pool.lock();
        self.copy_back(&mut pool, Call::Brelse);
        self.cache.brelse(&mut pool, self.id);
    }
}

impl Deref for Buf<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the buffer stays locked while this guard lives, and the slice borrows the guard.
        unsafe { self.cache.arena.data(self.id, 1) }
    }
}

impl DerefMut for Buf<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { self.cache.arena.data_mut(self.id) }
    }
}
