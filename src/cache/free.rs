//! The free list: which buffer is reused next.

use super::adaptive::Adaptive;
use super::pool::{BufId, List, Status};
use super::{Addr, Config, Pool};

/// How the free list is ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// Least recently used, exactly.
    #[default]
    Lru,
    /// Keeps blocks that are used again and again through scans and long loops, and falls back
    /// towards LRU where that would do better. Each request costs more.
    Adaptive,
}

impl Policy {
    pub(crate) const ALL: &[Self] = &[Self::Lru, Self::Adaptive];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Adaptive => "adaptive",
        }
    }
}

pub(super) struct FreeList {
    /// Under LRU its list has all the free buffers; under the adaptive policy, the spent ones.
    pub head: BufId,
    pub len: usize,
    /// Counts releases.
    pub clock: u32,
    pub adaptive: Option<Box<Adaptive>>,
}

impl FreeList {
    /// How many dummy headers it needs.
    pub const HEADS: u32 = 1 + Adaptive::HEADS;

    pub fn new(config: &Config, head: BufId) -> Self {
        let adaptive = match config.policy {
            Policy::Lru => None,
            Policy::Adaptive => Some(Box::new(Adaptive::new(config.buffers))),
        };
        Self { head, len: 0, clock: 0, adaptive }
    }

    /// Buffer `id` is about to be given to the block at `addr`.
    #[inline]
    pub fn note_load(&mut self, id: BufId, addr: Addr) {
        if let Some(adaptive) = &mut self.adaptive {
            adaptive.load(id, addr);
        }
    }
}

impl Pool {
    /// The free buffers, in the order in which they would be reused.
    pub fn free_list(&self) -> impl Iterator<Item = BufId> {
        self.walk(List::Free, self.free.head).chain(self.adaptive_order())
    }

    /// The buffer to reuse next. One whose write has failed waits for `bflush` to try again.
    pub fn free_head(&self) -> Option<BufId> {
        let first = self.walk(List::Free, self.free.head).find(|&id| !self[id].status.is_stuck());
        first.or_else(|| self.adaptive_head())
    }

    #[inline]
    pub fn take_free(&mut self, id: BufId) {
        self.unlink(List::Free, id);
        self.free.len -= 1;
    }

    /// A buffer worth keeping goes to the tail, any other to the head. The adaptive policy then
    /// moves the first kind to its own lists.
    #[inline]
    pub fn put_free(&mut self, id: BufId) {
        let head = self.free.head;
        let next = if self[id].status.is_spent() { self.next(List::Free, head) } else { head };
        self.link_before(List::Free, next, id);
        self.free.len += 1;
        self.free.clock = self.free.clock.wrapping_add(1);
        self[id].released = self.free.clock;
        if self.free.adaptive.is_some() {
            self.adaptive_release(id);
        }
    }
}

impl Status {
    /// Whether the buffer holds a write that has failed.
    #[inline]
    pub(super) fn is_stuck(self) -> bool {
        self.contains(Self::DELAYED | Self::ERROR)
    }

    /// Whether the buffer is invalid, or old with nothing left to write.
    #[inline]
    pub(super) fn is_spent(self) -> bool {
        !self.contains(Self::VALID) || self & (Self::OLD | Self::DELAYED) == Self::OLD
    }
}
