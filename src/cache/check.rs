//! The invariants, as code.

use std::collections::HashSet;

use super::pool::{BufId, List, Status};
use super::{Cache, Policy, Pool};

macro_rules! require {
    ($holds:expr, $($message:tt)+) => {
        if !$holds {
            return Err(format!($($message)+));
        }
    };
}

impl Cache {
    /// Tests the [invariants](super#invariants), and describes the first one that is broken.
    pub fn check(&self) -> Result<(), String> {
        let pool = self.shared.pool.lock();
        pool.check_queues()?;
        pool.check_free_list(self.config().policy)?;
        pool.check_delayed_writes()
    }
}

impl Pool {
    fn check_links(&self, list: List, id: BufId) -> Result<(), String> {
        require!(self.prev(list, self.next(list, id)) == id, "{id:?} has a one-way link");
        Ok(())
    }

    fn check_queues(&self) -> Result<(), String> {
        let mut blocks = HashSet::new();
        for queue in (0..self.queues).map(|number| self.queue(number)) {
            for id in self.walk(List::Hash, queue) {
                self.check_links(List::Hash, id)?;
                let addr = self[id].addr().ok_or(format!("2: {id:?} is queued without a block"))?;
                require!(blocks.insert((addr.dev, addr.block)), "1: {addr:?} is cached twice");
                require!(self.queue_of(addr) == queue, "2: {addr:?} is on the wrong queue");
            }
        }
        let assigned = self.ids().filter(|&id| self[id].block.is_some()).count();
        require!(assigned == blocks.len(), "2: a buffer with a block is on no queue");
        Ok(())
    }

    fn check_free_list(&self, policy: Policy) -> Result<(), String> {
        let free: Vec<_> = self.free_list().take(self.buffers as usize + 1).collect();
        for &id in &free {
            self.check_links(List::Free, id)?;
            require!(!self[id].is(Status::LOCKED), "3: {id:?} is locked and free");
        }
        let unlocked = self.ids().filter(|&id| !self[id].is(Status::LOCKED)).count();
        require!(unlocked == free.len(), "3: an unlocked buffer is not on the free list");
        require!(self.free.len == free.len(), "3: the free list's length is miscounted");

        let kept: Vec<_> = free.into_iter().skip_while(|&id| self[id].status.is_spent()).collect();
        let spent = kept.iter().find(|&&id| self[id].status.is_spent());
        require!(spent.is_none(), "4: {spent:?} is old or invalid, yet not at the head");
        let age = |&id: &BufId| std::cmp::Reverse(self.free.clock.wrapping_sub(self[id].released));
        require!(policy != Policy::Lru || kept.is_sorted_by_key(age), "4: not in LRU order");
        require!(self.adaptive_is_sound(), "4: the adaptive policy's records are wrong");
        Ok(())
    }

    fn check_delayed_writes(&self) -> Result<(), String> {
        for id in self.ids().filter(|&id| self[id].is(Status::DELAYED)) {
            let header = &self[id];
            require!(header.block.is_some(), "5: delayed write {id:?} has lost its block");
            require!(header.is(Status::VALID), "5: delayed write {id:?} has lost its content");
            require!(self.dirty.contains(&id), "5: bflush would miss {id:?}");
            let reported = self.devices[header.dev.0 as usize].failure.is_some();
            require!(reported || !header.is(Status::ERROR), "5: {id:?} failed in silence");
        }
        Ok(())
    }
}
