//! Buffer headers and the hash queues.
//!
//! Both kinds of list are circular and doubly linked, by index. As in V6, each list has a dummy
//! header as its head, so that linking and unlinking have no special cases.

use std::ops::{Index, IndexMut};

use super::{Addr, BlockNo, DevNo, Pool};

bitflags::bitflags! {
    /// A buffer's status.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Status: u16 {
        /// Someone is using it.
        const LOCKED = 1;
        /// It holds its block's content.
        const VALID = 1 << 1;
        /// It must be written before it is reused.
        const DELAYED = 1 << 2;
        /// It is locked for a device request.
        const IO = 1 << 3;
        /// Someone sleeps until it is released.
        const WANTED = 1 << 4;
        /// It is not expected to be used again: once clean, it goes to the head of the free list.
        const OLD = 1 << 5;
        /// Its last request failed, or its user found the content corrupt.
        const ERROR = 1 << 6;
        /// It was read ahead, and nobody has asked for it yet.
        const AHEAD = 1 << 7;
        /// It is in `Pool::dirty`.
        const LISTED = 1 << 9;
        /// The adaptive policy has counted the last request for it.
        const COUNTED = 1 << 10;
        /// It is part of a long stream, and the device is told so.
        const STREAM = 1 << 11;
        /// The bits that hold its user's `Marks`.
        const MARKS = Marks::all().bits();
    }
}

bitflags::bitflags! {
    /// What a buffer's user has said about the content. The marks go when the content does.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Marks: u16 {
        /// It has been verified since it was read, and need not be verified again.
        const VERIFIED = 1 << 12;
        /// It is given its checksum just before each write.
        const SEAL = 1 << 13;
        /// It is likely to change again, so the flusher leaves it while there is room.
        const LINGER = 1 << 14;
        /// It agrees with a checksum that its user keeps elsewhere.
        const SUMMED = 1 << 15;
    }
}

impl Status {
    pub(super) fn marks(self) -> Marks {
        Marks::from_bits_truncate(self.bits())
    }
}

/// The index of a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BufId(pub u32);

impl BufId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The two lists that a buffer can be on.
#[derive(Clone, Copy)]
pub(super) enum List {
    Hash,
    Free,
}

#[derive(Clone, Copy)]
struct Links {
    next: BufId,
    prev: BufId,
}

pub(super) struct Header {
    pub dev: DevNo,
    pub block: Option<BlockNo>,
    pub status: Status,
    pub tag: u8,
    /// When it last joined the free list, counting releases. Only `check` and the policy read it.
    pub released: u32,
    links: [Links; 2],
}

impl Header {
    /// Header `id`, without a block and on no list.
    pub fn unlinked(id: BufId) -> Self {
        let links = [Links { next: id, prev: id }; 2];
        Self { dev: DevNo(0), block: None, status: Status::empty(), tag: 0, released: 0, links }
    }

    pub fn is(&self, status: Status) -> bool {
        self.status.contains(status)
    }

    pub fn holds(&self, addr: Addr) -> bool {
        self.block == Some(addr.block) && self.dev == addr.dev
    }

    pub fn addr(&self) -> Option<Addr> {
        self.block.map(|block| self.dev.block(block).tagged(self.tag))
    }
}

impl Pool {
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = BufId> + use<> {
        (0..self.buffers).map(BufId)
    }

    /// The head of hash queue `number`.
    pub fn queue(&self, number: u32) -> BufId {
        BufId(self.buffers + number)
    }

    /// The head of the hash queue for `addr`.
    #[inline]
    pub fn queue_of(&self, addr: Addr) -> BufId {
        self.queue(addr.block.get().wrapping_add(addr.dev.0) % self.queues)
    }

    /// Searches the hash queue for `addr`.
    #[inline]
    pub fn incore(&self, addr: Addr) -> Option<BufId> {
        self.walk(List::Hash, self.queue_of(addr)).find(|&id| self[id].holds(addr))
    }

    /// Locks a free buffer.
    #[inline]
    pub fn take(&mut self, id: BufId) {
        self.take_free(id);
        self[id].status.insert(Status::LOCKED);
    }

    /// Takes a clean free buffer for the block at `addr`, and moves it to that hash queue.
    pub fn reassign(&mut self, id: BufId, addr: Addr) {
        self.note_eviction(id);
        self.free.note_load(id, addr);
        self.take(id);
        self.unassign(id);
        let header = &mut self[id];
        header.dev = addr.dev;
        header.block = Some(addr.block);
        header.tag = addr.tag;
        header.status.set(Status::STREAM, addr.stream);
        self.link_before(List::Hash, self.queue_of(addr), id);
    }

    /// Makes a locked buffer forget its block.
    pub fn unassign(&mut self, id: BufId) {
        self.unlink(List::Hash, id);
        self[id].block = None;
        self[id].status &= Status::LOCKED | Status::WANTED | Status::LISTED;
    }

    /// Marks a locked buffer as a delayed write.
    pub fn delay(&mut self, id: BufId) {
        if !self[id].is(Status::DELAYED) {
            self.newly_dirty += 1;
            self[id].status.remove(Status::ERROR);
        }
        if !self[id].is(Status::LISTED) {
            self.dirty.push(id);
        }
        self[id].status.insert(Status::VALID | Status::DELAYED | Status::LISTED);
    }

    #[inline]
    pub fn next(&self, list: List, id: BufId) -> BufId {
        self[id].links[list as usize].next
    }

    #[inline]
    pub fn prev(&self, list: List, id: BufId) -> BufId {
        self[id].links[list as usize].prev
    }

    /// The buffers on the list whose dummy header is `head`, first to last.
    #[inline]
    pub fn walk(&self, list: List, head: BufId) -> impl Iterator<Item = BufId> {
        let mut id = head;
        std::iter::from_fn(move || {
            id = self.next(list, id);
            (id != head).then_some(id)
        })
    }

    /// Puts `id` just before `next`. Before a list's head is its tail.
    #[inline]
    pub fn link_before(&mut self, list: List, next: BufId, id: BufId) {
        let prev = std::mem::replace(&mut self[next].links[list as usize].prev, id);
        self[prev].links[list as usize].next = id;
        self[id].links[list as usize] = Links { next, prev };
    }

    /// Takes `id` off its list, if it is on one.
    #[inline]
    pub fn unlink(&mut self, list: List, id: BufId) {
        let alone = Links { next: id, prev: id };
        let Links { next, prev } = std::mem::replace(&mut self[id].links[list as usize], alone);
        self[prev].links[list as usize].next = next;
        self[next].links[list as usize].prev = prev;
    }
}

impl Index<BufId> for Pool {
    type Output = Header;

    #[inline]
    fn index(&self, id: BufId) -> &Header {
        &self.headers[id.index()]
    }
}

impl IndexMut<BufId> for Pool {
    #[inline]
    fn index_mut(&mut self, id: BufId) -> &mut Header {
        &mut self.headers[id.index()]
    }
}
