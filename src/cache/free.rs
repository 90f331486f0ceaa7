//! The free list: which buffer is reused next.

use super::Config;
use super::pool::{BufId, List, Pool, Status};

/// How the free list is ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// Least recently used, exactly.
    #[default]
    Lru,
}

impl Policy {
    pub(crate) const ALL: &[Self] = &[Self::Lru];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
        }
    }
}

pub(super) struct FreeList {
    head: BufId,
    pub len: usize,
    /// Counts releases.
    pub clock: u32,
}

impl FreeList {
    /// How many dummy headers it needs.
    pub const HEADS: u32 = 1;

    pub fn new(_config: &Config, head: BufId) -> Self {
        Self { head, len: 0, clock: 0 }
    }
}

impl Pool {
    /// The free buffers, in the order in which they would be reused.
    pub fn free_list(&self) -> impl Iterator<Item = BufId> {
        self.walk(List::Free, self.free.head)
    }

    /// The buffer to reuse next. One whose write has failed waits for `bflush` to try again.
    pub fn free_head(&self) -> Option<BufId> {
        self.free_list().find(|&id| !self[id].is(Status::DELAYED | Status::ERROR))
    }

    #[inline]
    pub fn take_free(&mut self, id: BufId) {
        self.unlink(List::Free, id);
        self.free.len -= 1;
    }

    /// A buffer worth keeping goes to the tail, any other to the head.
    #[inline]
    pub fn put_free(&mut self, id: BufId) {
        let head = self.free.head;
        let next = if self[id].status.is_spent() { self.next(List::Free, head) } else { head };
        self.link_before(List::Free, next, id);
        self.free.len += 1;
        self.free.clock = self.free.clock.wrapping_add(1);
        self[id].released = self.free.clock;
    }
}

impl Status {
    /// Whether the buffer is invalid, or old with nothing left to write.
    #[inline]
    pub(super) fn is_spent(self) -> bool {
        !self.contains(Self::VALID) || self & (Self::OLD | Self::DELAYED) == Self::OLD
    }
}
