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
use crate::cache::BlockNo;
use crate::disk::Flow;
use crate::error::{Error, Result};
use crate::layout::Ino;

/// No file takes more data while this many blocks are waiting, or as many as the cache has if that
/// is more.
const MOST_WAITING: usize = 4096;

#[derive(Default)]
pub(super) struct Unwritten {
    /// Each block, by its file and its logical number.
    blocks: BTreeMap<(Ino, u32), Waiting>,
    /// Each file's latest failure. It stays until all of that file's data is known to be durable.
    failures: BTreeMap<Ino, Error>,
}

/// One block of unwritten data.
#[derive(Clone)]
pub(super) struct Waiting {
    pub bytes: Arc<[u8]>,
    /// Where it is to go, if the file has a hole there meanwhile.
    pub promised: Option<BlockNo>,
}

impl Unwritten {
    pub fn insert(&mut self, ino: Ino, lbn: u32, block: Waiting, cause: Error) {
        self.blocks.insert((ino, lbn), block);
        self.failures.insert(ino, cause);
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.blocks.range((ino, 0)..=(ino, u32::MAX)).next().is_some()
    }

    /// The first of a file's logical `blocks` that is here.
    pub fn first(&self, ino: Ino, blocks: Range<u32>) -> Option<(u32, Waiting)> {
        let (&(_, lbn), block) =
            self.blocks.range((ino, blocks.start)..(ino, blocks.end)).next()?;
        Some((lbn, block.clone()))
    }

    /// All of a file's logical `blocks` that are here.
    fn all(&self, ino: Ino, blocks: Range<u32>) -> Vec<(u32, Waiting)> {
        let found = self.blocks.range((ino, blocks.start)..(ino, blocks.end));
        found.map(|(&(_, lbn), block)| (lbn, block.clone())).collect()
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
        let blocks = self.fs.unwritten.lock().all(ino, 0..u32::MAX);
        if blocks.is_empty() {
            return Ok(());
        }
        for (lbn, block) in blocks {
            self.step_on(ino, |step, ip| step.rewrite_block(ip, lbn, &block))?;
        }
        self.flush_file(ino)?;
        self.fs.unwritten.lock().ensure_none(ino)
    }

    /// Drops what is waiting of logical `blocks` that a file no longer has.
    pub fn drop_unwritten(&mut self, ino: Ino, blocks: Range<u32>) {
        let dropped = self.fs.unwritten.lock().all(ino, blocks);
        for (lbn, block) in dropped {
            self.fs.unwritten.lock().blocks.remove(&(ino, lbn));
            if let Some(promised) = block.promised {
                self.cancel_promise(promised);
            }
        }
    }
}

impl Step<'_> {
    /// Puts a waiting block back in the cache, as a delayed write.
    fn rewrite_block(&mut self, ip: &mut Inode, lbn: u32, block: &Waiting) -> Result<()> {
        let extent = self.fs.bmap(ip, lbn, 1)?;
        self.avoid_lookalike_copy(&extent, &block.bytes)?;
        let claimed = match block.promised {
            Some(promised) => self.claim_promised(ip, extent, promised)?,
            None => self.claim(ip, extent)?,
        };
        self.copy_in(claimed.run, &block.bytes, Flow::Cached)?;
        self.fs.unwritten.lock().blocks.remove(&(ip.ino, lbn));
        Ok(())
    }
}
