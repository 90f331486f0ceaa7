//! Devices on which one block costs as much to read as the whole cluster around it.
//!
//! A packed image is one: its clusters are compressed frames. Each read of such a device is widened to
//! the bounds of its clusters, so that what has been paid for lands in the cache. The added blocks count
//! as read ahead, and take only spare buffers. On other devices a cluster is one block.

use std::ops::Range;
use std::sync::Arc;

use super::io::{Direction, Job};
use super::pool::{BufId, Status};
use super::{Addr, BlockNo, Cache, DevNo, Pool};

impl Cache {
    /// Says where the clusters of `dev` start, from block 0 on, and then where the last one ends.
    pub(crate) fn set_clusters(&self, dev: DevNo, starts: Arc<Vec<u32>>) {
        self.shared.pool.lock().attached(dev).clusters = Some(starts);
    }
}

impl Pool {
    /// The blocks of the cluster that `block` is in, as far as the device goes.
    fn cluster(&self, dev: DevNo, block: BlockNo) -> Range<u32> {
        let block = block.get();
        let starts =
            self.devices[dev.0 as usize].clusters.as_deref().map_or(&[][..], Vec::as_slice);
        let next = starts.partition_point(|&start| start <= block);
        let cluster = match starts.get(next) {
            Some(&end) => starts[next - 1]..end,
            None => block..block.saturating_add(1),
        };
        cluster.start..cluster.end.min(self.device_end(dev))
    }

    /// The blocks to read ahead so as to get the one at `addr`, which is not cached. There are none if
    /// someone holds an empty buffer of its cluster, since their read will most likely bring it.
    pub fn cluster_to_read(&self, addr: Addr) -> impl Iterator<Item = Addr> + use<> {
        let cluster = self.cluster(addr.dev, addr.block);
        let is_awaited = |block| {
            let Some(id) = self.incore(addr.dev.block(block)) else { return false };
            self[id].is(Status::LOCKED) && !self[id].is(Status::VALID)
        };
        let is_being_read = BlockNo::each(cluster.clone()).any(is_awaited);
        let blocks = if is_being_read { 0..0 } else { cluster };
        BlockNo::each(blocks).map(move |block| Addr { block, ..addr })
    }

    /// Adds the blocks on both sides of a read to it, up to the bounds of its clusters or to a block
    /// that is cached. Returns their buffers, which the caller releases when the read has ended.
    pub fn widen(&mut self, job: &mut Job) -> Vec<BufId> {
        let mut added = Vec::new();
        let dev = job.dev;
        // The neighbours of a redirected block on the device are not its neighbours in the cache.
        if self.attached(dev).clusters.is_none() || self[job.parts[0].id].block != Some(job.first) {
            return added;
        }
        let last = job.first.plus(job.parts.len() as u32 - 1);
        for block in last.get() + 1..self.cluster(dev, last).end {
            let Some(next) = self.read_beside(dev, block, added.last().copied()) else { break };
            added.push(next.parts[0].id);
            job.parts.extend(next.parts);
        }
        for block in (self.cluster(dev, job.first).start..job.first.get()).rev() {
            let Some(previous) = self.read_beside(dev, block, None) else { break };
            added.push(previous.parts[0].id);
            job.first = previous.first;
            job.parts.splice(..0, previous.parts);
        }
        added
    }

    /// A request for `block`, if it is missing, lies at its own address, and there is a buffer to spare.
    fn read_beside(&mut self, dev: DevNo, block: u32, last: Option<BufId>) -> Option<Job> {
        let addr = dev.block(BlockNo::new(block)?);
        if self.incore(addr).is_some() || self.attached(dev).moved.contains_key(&addr.block) {
            return None;
        }
        let id = self.take_ahead(addr, last)?;
        Some(self.job(Direction::Read, id))
    }
}
