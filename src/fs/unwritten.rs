//! File data that the disk has refused, and that waits in memory. `writer/bad_data.rs` puts it here.
//!
//! Reads of its file see it. Writes to that file, and its `fsync`, first try to write it again, and
//! fail if that fails. Truncating or deleting the file drops it. Other files are not affected, unless
//! so much is waiting that the whole disk must be failing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::writer::{Operation, Step};
use super::{Fs, Inode};
use crate::disk::Flow;
use crate::error::{Error, Result};
use crate::layout::{BLOCK, BLOCK64, Ino};

/// No file takes more data while this many blocks are waiting, or as many as the cache has if that
/// is more.
const MOST_WAITING: usize = 4096;

#[derive(Default)]
pub(super) struct Unwritten {
    /// The content of each block, by its file and its logical number.
    blocks: BTreeMap<(Ino, u32), Arc<[u8]>>,
    /// Each file's latest failure. It stays until all of that file's data is known to be durable.
    failures: BTreeMap<Ino, Error>,
}

/// Unwritten blocks that a read must show in place of what the disk has.
pub(super) struct Overlay(Vec<(u32, Arc<[u8]>)>);

impl Unwritten {
    pub fn insert(&mut self, ino: Ino, lbn: u32, bytes: Arc<[u8]>, cause: Error) {
        self.blocks.insert((ino, lbn), bytes);
        self.failures.insert(ino, cause);
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.blocks.range((ino, 0)..=(ino, u32::MAX)).next().is_some()
    }

    /// Those of a file's logical `blocks` that are here.
    pub fn overlay(&self, ino: Ino, blocks: Range<u32>) -> Overlay {
        let found = self.blocks.range((ino, blocks.start)..(ino, blocks.end));
        Overlay(found.map(|(&(_, lbn), bytes)| (lbn, bytes.clone())).collect())
    }

    /// Drops logical `blocks` that a file no longer has.
    pub fn remove(&mut self, ino: Ino, blocks: Range<u32>) {
        for (lbn, _) in self.overlay(ino, blocks).0 {
            self.blocks.remove(&(ino, lbn));
        }
    }

    /// The files that have had a failure since their data was last known to be durable.
    pub fn files(&self) -> Vec<Ino> {
        self.failures.keys().copied().collect()
    }

    /// Fails if any of a file's data is here.
    pub fn ensure_none(&self, ino: Ino) -> Result<()> {
        match self.failures.get(&ino) {
            Some(cause) if self.has(ino) => Err(cause.clone()),
            _ => Ok(()),
        }
    }
}

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Lays it over `out`, which holds the file's bytes from `offset` on.
    pub fn apply(&self, offset: u64, out: &mut [u8]) {
        for (lbn, bytes) in &self.0 {
            let start = u64::from(*lbn) * BLOCK64;
            let from = &bytes[offset.saturating_sub(start) as usize..];
            let to = &mut out[start.saturating_sub(offset) as usize..];
            let len = from.len().min(to.len());
            to[..len].copy_from_slice(&from[..len]);
        }
    }
}

impl Fs {
    /// Refuses to change the data of `ino` while some of it, or too much of any file's, is waiting.
    pub(super) fn ensure_writable(&self, ino: Ino) -> Result<()> {
        let unwritten = self.unwritten.lock();
        if unwritten.blocks.len() >= MOST_WAITING.max(self.options.cache.buffers)
            && let Some((&(other, _), _)) = unwritten.blocks.first_key_value()
        {
            return unwritten.ensure_none(other);
        }
        unwritten.ensure_none(ino)
    }

    /// Follows a `commit`, which may have left out data of `ino`. If so, it makes that durable too, or
    /// fails.
    pub fn confirm(&self, ino: Ino) -> Result<()> {
        if !self.unwritten.lock().failures.contains_key(&ino) {
            return Ok(());
        }
        let mut op = self.begin_own();
        op.rewrite(ino)?;
        op.commit()?;
        let mut unwritten = self.unwritten.lock();
        unwritten.ensure_none(ino)?;
        unwritten.failures.remove(&ino);
        Ok(())
    }
}

impl Operation<'_> {
    /// Tries to write a file's waiting data again, and fails if any is left.
    pub fn rewrite(&mut self, ino: Ino) -> Result<()> {
        let Overlay(blocks) = self.fs.unwritten.lock().overlay(ino, 0..u32::MAX);
        if blocks.is_empty() {
            return Ok(());
        }
        for (lbn, bytes) in blocks {
            self.step_on(ino, |step, ip| step.rewrite_block(ip, lbn, &bytes))?;
        }
        self.flush_data()?;
        self.fs.unwritten.lock().ensure_none(ino)
    }
}

impl Step<'_> {
    /// Puts a waiting block back in the cache, as a delayed write.
    fn rewrite_block(&mut self, ip: &mut Inode, lbn: u32, bytes: &[u8]) -> Result<()> {
        let extent = self.fs.bmap(ip, lbn, 1)?;
        self.avoid_lookalikes(&extent, 0, bytes)?;
        let claimed = self.claim(ip, extent)?;
        self.copy_in(claimed, 0, &bytes[..BLOCK], Flow::Cached)?;
        self.fs.unwritten.lock().remove(ip.ino, lbn..lbn + 1);
        Ok(())
    }
}
