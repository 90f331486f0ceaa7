//! The adaptive policy: LIRS, held to account by LRU.
//!
//! A block is *hot* or *cold*, and cold buffers are reused first. As in LIRS (Jiang and Zhang), a
//! block turns hot when it comes back sooner than the stalest hot block has. A scan never comes
//! back and most of a long loop comes back too late, so neither displaces the hot blocks.
//!
//! How many may be hot is a *quota*. The policy keeps the names of the blocks that LRU would hold.
//! A miss that LRU would have hit lowers the quota, and a hit that LRU would have missed raises
//! it. With a quota of zero the order is LRU's.
//!
//! 1. It only orders free buffers. Spent ones are on the free list proper, which comes first.
//! 2. Only a request is a use. Reading a block ahead is not, and nor is writing it out.
//! 3. Each call takes amortised constant time, and no choice depends on chance or the time of day.
//! 4. It remembers at most `1 + GHOSTS` block names for each buffer.
//!
//! The caller holds the cache's mutex. The entry points are `#[cold]` to stay out of LRU's way.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::pool::{BufId, List, Pool, Status};
use super::{Addr, BlockNo, DevNo};

/// One buffer of quota, which is kept in fractions.
const UNIT: u64 = 64;
/// What a hit that LRU would have missed adds to the quota.
const WIN: u64 = UNIT;
/// What a miss that LRU would have hit takes away, so a quota must win four times as often.
const LOSS: u64 = 4 * UNIT;
/// What a miss under both adds, so that a quota of zero is tried again. It is 1/256 of a loss, so
/// where the trial fails it costs about one hit for each 256 misses.
const PROBE: u64 = 1;
/// How many evicted blocks are remembered for each buffer. Three gain next to nothing over two.
const GHOSTS: NonZeroUsize = NonZeroUsize::new(2).unwrap();

type Name = (DevNo, BlockNo);

/// The policy's lists, each in order of release. `Demoted` blocks are cold ones that were hot: a
/// list of their own lets them keep their age without a search for their place.
#[derive(Clone, Copy)]
enum Queue {
    Cold = 1,
    Demoted,
    Hot,
}

/// What is known of the block in one buffer.
#[derive(Clone, Copy, Default)]
struct Slot {
    name: Option<Name>,
    /// When it was last used, counting uses from 1. Zero if that is not known.
    used: u64,
    /// When it was given this buffer.
    loaded: u64,
    hot: bool,
    /// It has not been used since it was given this buffer.
    fresh: bool,
    /// It displaced no other block.
    unopposed: bool,
    /// It is cold but needs time: it is being loaded, was read ahead, or is a delayed write.
    pending: bool,
}

pub(super) struct Adaptive {
    slots: Vec<Slot>,
    /// The blocks that LRU would hold.
    shadow: LruCache<Name, ()>,
    /// Evicted blocks, and when each was last used.
    ghosts: LruCache<Name, u64>,
    /// Counts uses.
    now: u64,
    quota: u64,
    /// How many slots are hot, and how many pending, locked or not.
    hot: usize,
    pending: usize,
}

impl Adaptive {
    /// How many dummy headers it needs. They follow the free list's own.
    pub const HEADS: u32 = Queue::Hot as u32;

    pub fn new(buffers: usize) -> Self {
        let size = NonZeroUsize::new(buffers).expect("a pool has buffers");
        Self {
            slots: vec![Slot::default(); buffers],
            shadow: LruCache::sparse(size),
            ghosts: LruCache::sparse(size.saturating_mul(GHOSTS)),
            now: 0,
            quota: buffers as u64 * UNIT,
            hot: 0,
            pending: 0,
        }
    }

    /// Buffer `id` gives up its block, if it has one, for the block at `addr`.
    #[cold]
    pub fn load(&mut self, id: BufId, addr: Addr) {
        let (old, name) = (self.slots[id.index()], (addr.dev, addr.block));
        let used = self.ghosts.pop(&name).unwrap_or(0);
        if let Some(evicted) = old.name.filter(|_| old.used != 0) {
            self.ghosts.put(evicted, old.used);
        }
        let (loaded, unopposed) = (self.now, old.name.is_none());
        let new = Slot { name: Some(name), used, loaded, unopposed, ..Slot::default() };
        self.set(id, Slot { fresh: true, pending: true, ..new });
        let lost = self.shadow.contains(&name);
        self.set_quota(if lost { self.quota.saturating_sub(LOSS) } else { self.quota + PROBE });
    }

    /// Buffer `id` is released with the block `name`. `stalest` is the first free hot buffer.
    fn release(&mut self, id: BufId, name: Option<Name>, status: Status, stalest: Option<BufId>) {
        let mut slot = self.slots[id.index()];
        let Some(name) = name.filter(|_| status.contains(Status::VALID)) else {
            // LRU would have lost the content too. A later request may yet fill the buffer.
            slot.name.and_then(|name| self.shadow.pop(&name));
            return self.set(id, Slot { name, loaded: self.now, fresh: true, ..Slot::default() });
        };
        if !status.contains(Status::COUNTED) {
            if self.shadow.put(name, ()).is_none() && !slot.fresh {
                self.set_quota(self.quota + WIN);
            }
            if status.contains(Status::OLD) {
                // Its user is done with it: it has no place in either history.
                self.shadow.demote(&name);
                (slot.used, slot.fresh, slot.unopposed) = (0, false, false);
            } else if !status.contains(Status::AHEAD) {
                self.now += 1;
                slot.hot = slot.hot || self.earns_heat(slot, stalest);
                (slot.used, slot.fresh, slot.unopposed) = (self.now, false, false);
            }
        }
        slot.hot &= !status.contains(Status::OLD);
        slot.pending = !slot.hot && status.intersects(Status::AHEAD | Status::DELAYED);
        self.set(id, slot);
    }

    /// Whether the use that is being made of a cold block turns it hot.
    fn earns_heat(&self, slot: Slot, stalest: Option<BufId>) -> bool {
        // Requests soon after the load are all one visit, which does not promise another.
        let apart = self.now - slot.loaded >= self.slots.len() as u64 / 2;
        let returned = slot.used != 0 && (slot.fresh || apart);
        if self.hot < self.allowed() {
            return returned || slot.unopposed;
        }
        returned && stalest.is_some_and(|id| slot.used > self.slots[id.index()].used)
    }

    /// How many blocks may be hot.
    fn allowed(&self) -> usize {
        (self.quota / UNIT) as usize
    }

    /// Cold blocks keep 1% of the pool, as in LIRS. Up to half of it, they also keep room for the
    /// pending ones and as many again, so that a stream does not evict its own read-ahead.
    fn set_quota(&mut self, quota: u64) {
        let buffers = self.slots.len();
        let cold = (2 * self.pending).min(buffers / 2).max(buffers / 100).max(2);
        self.quota = quota.min(buffers.saturating_sub(cold) as u64 * UNIT);
    }

    fn set(&mut self, id: BufId, new: Slot) {
        let old = std::mem::replace(&mut self.slots[id.index()], new);
        self.hot = self.hot + usize::from(new.hot) - usize::from(old.hot);
        self.pending = self.pending + usize::from(new.pending) - usize::from(old.pending);
    }
}

impl Pool {
    fn head_of(&self, queue: Queue) -> BufId {
        BufId(self.free.head.0 + queue as u32)
    }

    fn first_of(&self, queue: Queue) -> Option<BufId> {
        self.walk(List::Free, self.head_of(queue)).next()
    }

    fn move_to(&mut self, queue: Queue, id: BufId) {
        self.unlink(List::Free, id);
        self.link_before(List::Free, self.head_of(queue), id);
    }

    /// The free buffers on the policy's lists: the cold and demoted ones by age, then the hot.
    pub(super) fn adaptive_order(&self) -> impl Iterator<Item = BufId> {
        let walk = |queue| self.walk(List::Free, self.head_of(queue));
        let age = |&id: &BufId| self.free.clock.wrapping_sub(self[id].released);
        let [mut cold, mut demoted] = [Queue::Cold, Queue::Demoted].map(|q| walk(q).peekable());
        let merged = std::iter::from_fn(move || {
            if demoted.peek().map(age) > cold.peek().map(age) { &mut demoted } else { &mut cold }
                .next()
        });
        merged.chain(walk(Queue::Hot))
    }

    /// The first of those that can be reused.
    #[cold]
    pub(super) fn adaptive_head(&self) -> Option<BufId> {
        self.adaptive_order().find(|&id| !self[id].status.is_stuck())
    }

    /// Records the release of buffer `id`, moves it unless it is spent, and enforces the quota.
    #[cold]
    pub(super) fn adaptive_release(&mut self, id: BufId) {
        let (status, stalest) = (self[id].status, self.first_of(Queue::Hot));
        self[id].status.insert(Status::COUNTED);
        let name = self[id].block.map(|block| (self[id].dev, block));
        let Some(policy) = &mut self.free.adaptive else { return };
        policy.release(id, name, status, stalest);
        let queue = if policy.slots[id.index()].hot { Queue::Hot } else { Queue::Cold };
        if !status.is_spent() {
            self.move_to(queue, id);
        }
        while let Some(stalest) = self.first_of(Queue::Hot)
            && let Some(policy) = &mut self.free.adaptive
            && policy.hot > policy.allowed()
        {
            policy.set(stalest, Slot { hot: false, ..policy.slots[stalest.index()] });
            self.move_to(Queue::Demoted, stalest);
        }
    }

    /// Whether the policy's records agree with its lists and counts.
    pub(super) fn adaptive_is_sound(&self) -> bool {
        let Some(Adaptive { slots, hot, pending, .. }) = self.free.adaptive.as_deref() else {
            return self.adaptive_order().next().is_none();
        };
        let all_are = |queue, hot| {
            self.walk(List::Free, self.head_of(queue)).all(|id| slots[id.index()].hot == hot)
        };
        (all_are(Queue::Cold, false) && all_are(Queue::Demoted, false) && all_are(Queue::Hot, true))
            && *hot == slots.iter().filter(|slot| slot.hot).count()
            && *pending == slots.iter().filter(|slot| slot.pending).count()
    }
}
