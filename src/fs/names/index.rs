//! In-memory indexes over directories, so that no operation scans a large one.
//!
//! An index says which block to look in. It is built by reading the directory once, is changed only
//! under the directory's write lock, and can be dropped at any time.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use hashbrown::HashTable;
use lru::LruCache;
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::layout::Ino;

/// Indexes are dropped, oldest first, while their directories together have more blocks than this.
/// That is over a million names of ordinary length, at 10 to 20 bytes each.
const BUDGET: u32 = 8192;

/// What a directory of `blocks` counts for. Any two fit in the budget with room for small ones, so
/// that moving files between huge directories does not rebuild an index each time.
fn weight(blocks: u32) -> u32 {
    (blocks + 1).min(BUDGET * 2 / 5)
}

/// The hash of a name, and the logical block that holds it.
#[derive(PartialEq)]
struct Name {
    hash: u32,
    lbn: u32,
}

#[derive(Default)]
pub struct Index {
    /// Keyed at random, so that nobody can choose names that collide.
    hasher: RandomState,
    names: HashTable<Name>,
    /// The largest entry that fits in each block.
    room: Vec<u16>,
    /// Each block's room and its number, in that order.
    by_room: BTreeSet<(u16, u32)>,
    /// Why some block could not be indexed. A name that is not found may be in that one.
    pub damage: Option<Error>,
}

/// The table takes bits from both ends of a 64-bit hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Index {
    fn hash(&self, name: &[u8]) -> u32 {
        self.hasher.hash_one(name) as u32
    }

    /// The blocks that may hold `name`: nearly always none or one.
    pub fn candidates(&self, name: &[u8]) -> Vec<u32> {
        let hash = self.hash(name);
        let near = self.names.iter_hash(widen(hash));
        near.filter(|name| name.hash == hash).map(|name| name.lbn).collect()
    }

    pub fn insert(&mut self, name: &[u8], lbn: u32) {
        let hash = self.hash(name);
        self.names.insert_unique(widen(hash), Name { hash, lbn }, |name| widen(name.hash));
    }

    pub fn remove(&mut self, name: &[u8], lbn: u32) {
        let hash = self.hash(name);
        if let Ok(entry) = self.names.find_entry(widen(hash), |name| *name == Name { hash, lbn }) {
            entry.remove();
        }
    }

    /// Fails if some block could not be indexed.
    pub fn ensure_whole(&self) -> Result<()> {
        match &self.damage {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn room(&self, lbn: u32) -> usize {
        self.room.get(lbn as usize).map_or(0, |&room| room.into())
    }

    pub fn set_room(&mut self, lbn: u32, room: usize) {
        self.room.resize(self.room.len().max(lbn as usize + 1), 0);
        let old = std::mem::replace(&mut self.room[lbn as usize], room as u16);
        self.by_room.remove(&(old, lbn));
        self.by_room.insert((room as u16, lbn));
    }

    /// The fullest block with room for an entry of `size` bytes.
    pub fn block_with_room(&self, size: usize) -> Option<u32> {
        self.by_room.range((size as u16, 0)..).next().map(|&(_, lbn)| lbn)
    }
}

pub type Shared = Arc<Mutex<Index>>;

/// The indexes in memory, each with its directory's size in blocks.
pub struct Indexes {
    kept: LruCache<Ino, (Shared, u32)>,
    weight: u32,
}

impl Default for Indexes {
    fn default() -> Self {
        Self { kept: LruCache::unbounded(), weight: 0 }
    }
}

impl Indexes {
    pub fn get(&mut self, dir: Ino, blocks: u32) -> Option<Shared> {
        let (index, counted) = self.kept.get(&dir)?.clone();
        if blocks > counted {
            self.insert(dir, index.clone(), blocks);
        }
        Some(index)
    }

    pub fn insert(&mut self, dir: Ino, index: Shared, blocks: u32) {
        self.remove(dir);
        self.weight += weight(blocks);
        self.kept.put(dir, (index, blocks));
        while self.weight > BUDGET
            && let Some((_, (_, blocks))) = self.kept.pop_lru()
        {
            self.weight -= weight(blocks);
        }
    }

    pub fn remove(&mut self, dir: Ino) {
        if let Some((_, blocks)) = self.kept.pop(&dir) {
            self.weight -= weight(blocks);
        }
    }
}
