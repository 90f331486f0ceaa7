//! The adaptive policy: LIRS, which falls back to LRU where LRU would do better.
//!
//! A block is *hot* or *cold*, and cold buffers are reused first. As in LIRS (Jiang and Zhang), a
//! block turns hot when it comes back sooner than the stalest hot block has. A scan never comes
//! back and most of a long loop comes back too late, so neither displaces the hot blocks.
//!
//! How many may be hot is a *quota*. The policy keeps the names of the blocks that LRU would hold.
//! A miss that LRU would have hit lowers the quota, and a hit that LRU would have missed raises
//! it. With a quota of zero the order is LRU's.
//!
//! Policies that resist scans can lose badly to LRU where recent use is the best guide, so this one gives
//! way faster than it gains. It loses about one cacheful of hits on a sweep that turns round, which looks
//! like the first lap of a loop. Starting with a quota of zero would avoid that, and give up most of the
//! gain on loops. The constants were chosen on traces that include those of `tests/traces.rs`.
//!
//! 1. It only orders free buffers. Spent ones are on the free list proper, which comes first.
//! 2. Only a request is a use. Reading a block ahead is not, and nor is writing it out.
//! 3. Each call takes amortised constant time, and no choice depends on chance or the time of day.
//! 4. It remembers at most `1 + GHOSTS` block names for each buffer.
//!
//! The caller holds the cache's mutex. The entry points are `#[cold]`, so that they do not slow the
//! cache down when the policy is LRU.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::pool::{BufId, List, Status};
use super::{Addr, BlockNo, DevNo, Pool};

/// The quota is counted in fractions of a buffer. This many make one buffer.
const UNIT: u64 = 64;
/// What a hit that LRU would have missed adds to the quota.
const WIN: u64 = UNIT;
/// What a miss that LRU would have hit takes from the quota. To hold steady, the quota needs four
/// wins for each loss.
const LOSS: u64 = 4 * UNIT;
/// What a miss that LRU would have missed too adds, so that a quota of zero is tried again. It is
/// 1/256 of a loss, so where the trial fails it costs about one hit for each 256 misses.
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

impl Slot {
    /// Records a use at `time`, or at an unknown time for 0.
    fn set_used(&mut self, time: u64) {
        self.used = time;
        self.fresh = false;
        self.unopposed = false;
    }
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
        let old = self.slots[id.index()];
        let name = (addr.dev, addr.block);
        let used = self.ghosts.pop(&name).unwrap_or(0);
        if let Some(evicted) = old.name
            && old.used != 0
        {
            self.ghosts.put(evicted, old.used);
        }
        let new = Slot {
            name: Some(name),
            used,
            loaded: self.now,
            hot: false,
            fresh: true,
            unopposed: old.name.is_none(),
            pending: true,
        };
        self.set(id, new);
        if self.shadow.contains(&name) {
            self.set_quota(self.quota.saturating_sub(LOSS));
        } else {
            self.set_quota(self.quota + PROBE);
        }
    }

    /// Buffer `id` is released with the block `name`. `stalest` is the first free hot buffer.
    fn release(&mut self, id: BufId, name: Option<Name>, status: Status, stalest: Option<BufId>) {
        let mut slot = self.slots[id.index()];
        let name = match name {
            Some(name) if status.contains(Status::VALID) => name,
            _ => return self.release_invalid(id, name),
        };
        if !status.contains(Status::COUNTED) {
            let lru_had_it = self.shadow.put(name, ()).is_some();
            if !lru_had_it && !slot.fresh {
                self.set_quota(self.quota + WIN);
            }
            if status.contains(Status::OLD) {
                // The block's user is done with it. Make it the next that LRU would evict, and
                // forget its last use, so that it leaves no ghost.
                self.shadow.demote(&name);
                slot.set_used(0);
            } else if !status.contains(Status::AHEAD) {
                self.now += 1;
                slot.hot = slot.hot || self.turns_hot(slot, stalest);
                slot.set_used(self.now);
            }
        }
        if status.contains(Status::OLD) {
            slot.hot = false;
        }
        slot.pending = !slot.hot && status.intersects(Status::AHEAD | Status::DELAYED);
        self.set(id, slot);
    }

    /// Buffer `id` is released without valid content, which LRU would have lost too. The slot keeps
    /// `name`, because a later request may yet fill the buffer.
    fn release_invalid(&mut self, id: BufId, name: Option<Name>) {
        if let Some(old) = self.slots[id.index()].name {
            self.shadow.pop(&old);
        }
        self.set(id, Slot { name, loaded: self.now, fresh: true, ..Slot::default() });
    }

    /// Whether the use that is being made of a cold block turns it hot.
    fn turns_hot(&self, slot: Slot, stalest: Option<BufId>) -> bool {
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

    /// Sets the quota, but leaves room for cold blocks. They get at least 1% of the pool, as in
    /// LIRS. They also get twice the number of pending blocks, up to half of the pool, so that a
    /// stream does not evict its own read-ahead.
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
        let mut cold = walk(Queue::Cold).peekable();
        let mut demoted = walk(Queue::Demoted).peekable();
        let merged = std::iter::from_fn(move || {
            // An empty list has the age `None`, which is less than any other.
            if demoted.peek().map(age) > cold.peek().map(age) {
                demoted.next()
            } else {
                cold.next()
            }
        });
        merged.chain(walk(Queue::Hot))
    }

    /// The first buffer in `adaptive_order` that can be reused.
    #[cold]
    pub(super) fn adaptive_head(&self) -> Option<BufId> {
        self.adaptive_order().find(|&id| !self[id].status.is_stuck())
    }

    /// Records the release of buffer `id`, moves it unless it is spent, and enforces the quota.
    #[cold]
    pub(super) fn adaptive_release(&mut self, id: BufId) {
        let status = self[id].status;
        let stalest = self.first_of(Queue::Hot);
        self[id].status.insert(Status::COUNTED);
        let name = self[id].block.map(|block| (self[id].dev, block));
        let Some(policy) = &mut self.free.adaptive else { return };
        policy.release(id, name, status, stalest);
        let queue = if policy.slots[id.index()].hot { Queue::Hot } else { Queue::Cold };
        if !status.is_spent() {
            self.move_to(queue, id);
        }
        self.enforce_quota();
    }

    /// Demotes the stalest free hot buffers while more blocks are hot than the quota allows.
    fn enforce_quota(&mut self) {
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
        let is_hot = |id: BufId| slots[id.index()].hot;
        let walk = |queue| self.walk(List::Free, self.head_of(queue));
        !walk(Queue::Cold).any(is_hot)
            && !walk(Queue::Demoted).any(is_hot)
            && walk(Queue::Hot).all(is_hot)
            && *hot == slots.iter().filter(|slot| slot.hot).count()
            && *pending == slots.iter().filter(|slot| slot.pending).count()
    }
}
