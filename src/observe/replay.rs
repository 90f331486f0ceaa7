//! Running a trace through the real cache, and through the optimal one.

use std::collections::BinaryHeap;
use std::io::{self, IoSlice, IoSliceMut};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::percent;
use super::trace::Reference;
use crate::cache::{BlockNo, Cache, Config, DevNo, Policy};
use crate::device::BlockDevice;

/// A trace has no content, so its device does nothing.
struct Void;

impl BlockDevice for Void {
    fn size(&self) -> u64 {
        u64::MAX
    }

    fn read_at(&self, _: u64, _: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        Ok(())
    }

    fn write_at(&self, _: u64, _: &[IoSlice<'_>]) -> io::Result<()> {
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub queues: Option<usize>,
    pub policy: Policy,
    /// How many blocks `breada` is asked for when a read follows the one before.
    pub read_ahead: u32,
}

/// A trace whose numbers, which may be 0 or huge, have been given block numbers for the cache.
pub struct Replay {
    pub trace: Vec<Reference>,
    pub setup: Setup,
    /// The trace's distinct numbers in order, and the block that stands for each.
    numbers: Vec<u64>,
    blocks: Vec<BlockNo>,
    /// For each reference, its index in `numbers` and `blocks`.
    places: Vec<u32>,
}

/// The fields are the keys of `sixfs replay --json`.
#[derive(Serialize)]
pub struct Outcome {
    pub buffers: usize,
    pub policy: &'static str,
    pub hits: u64,
    pub misses: u64,
    pub optimal_hits: u64,
}

impl Replay {
    /// Blocks keep the order of their numbers, their distance within the reach of read-ahead, and
    /// their remainder by `modulus`, which keeps each on the hash queue that its number says.
    pub fn new(trace: Vec<Reference>, setup: Setup, modulus: u64) -> Result<Self> {
        // Try once to allocate what replaying takes, to refuse clearly now and not abort later.
        let fits = Vec::<u8>::new().try_reserve_exact(trace.len() * 24).is_ok();
        ensure!(fits, "too long a trace for the memory");
        let mut numbers: Vec<u64> = trace.iter().map(|reference| reference.block).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers.shrink_to_fit();
        let mut blocks = Vec::new();
        let mut last_number = 0;
        let mut last_block = 0;
        for &number in &numbers {
            let distance = (number - last_number).clamp(1, u64::from(setup.read_ahead) + 1);
            let least = last_block + distance;
            // The first block from `least` on that has the same remainder as the number.
            let block = least + (number % modulus + modulus - least % modulus) % modulus;
            last_number = number;
            last_block = block;
            let block = u32::try_from(block).ok().and_then(BlockNo::new);
            blocks.push(block.context("the trace has too many different blocks")?);
        }
        let places =
            trace.iter().map(|r| numbers.partition_point(|&n| n < r.block) as u32).collect();
        Ok(Self { trace, setup, numbers, blocks, places })
    }

    /// The block of reference `n`.
    pub fn block(&self, n: usize) -> BlockNo {
        self.blocks[self.places[n] as usize]
    }

    /// The trace's number for a block, which may be one that was only read ahead.
    pub fn number(&self, block: BlockNo) -> u64 {
        let place = self.blocks.partition_point(|&known| known <= block).saturating_sub(1);
        self.numbers[place].wrapping_add((block.get() - self.blocks[place].get()).into())
    }

    /// A cache without I/O threads, so that every run is the same.
    pub fn cache(&self, buffers: usize) -> Result<(Cache, DevNo)> {
        let mut config = Config::new(buffers);
        config.block_size = 1;
        config.io_threads = 0;
        config.policy = self.setup.policy;
        config.queues = self.setup.queues.unwrap_or(buffers);
        let cache = Cache::new(config)?;
        let dev = cache.attach(Void);
        Ok((cache, dev))
    }

    /// Makes reference `n`. The asynchronous I/O that it starts is left pending.
    pub fn step(&self, cache: &Cache, dev: DevNo, n: usize) -> Result<()> {
        let Reference { block, write } = self.trace[n];
        let addr = dev.block(self.block(n));
        let follows = n > 0 && block.checked_sub(1) == Some(self.trace[n - 1].block);
        if write {
            cache.getblk(addr)?.bdwrite();
        } else if follows && self.setup.read_ahead > 0 {
            cache.breada(addr, self.setup.read_ahead)?.brelse();
        } else {
            cache.bread(addr)?.brelse();
        }
        Ok(())
    }

    pub fn run(&self, buffers: usize) -> Result<Outcome> {
        // Buffers beyond twice what the trace can touch would stay empty, and change nothing.
        let reach = self.numbers.len() * (self.setup.read_ahead as usize + 1);
        let (cache, dev) = self.cache(buffers.min(2 * reach + 1))?;
        for n in 0..self.trace.len() {
            self.step(&cache, dev, n)?;
            cache.settle();
        }
        let stats = cache.stats();
        Ok(Outcome {
            buffers,
            policy: self.setup.policy.name(),
            hits: stats.hits,
            misses: stats.misses,
            optimal_hits: self.optimal(buffers),
        })
    }

    /// The hits of Belady's algorithm, which evicts the block whose next use is furthest away.
    fn optimal(&self, buffers: usize) -> u64 {
        let mut upcoming = vec![usize::MAX; self.numbers.len()];
        let mut next_use = vec![0; self.places.len()];
        for (n, &place) in self.places.iter().enumerate().rev() {
            next_use[n] = std::mem::replace(&mut upcoming[place as usize], n);
        }
        let mut cached = vec![false; self.numbers.len()];
        // The cached blocks by their next use. Outdated entries are in the past, so they never come
        // out on top.
        let mut heap = BinaryHeap::new();
        let mut hits = 0;
        let mut used = 0;
        for (&place, next) in self.places.iter().zip(next_use) {
            let was_cached = std::mem::replace(&mut cached[place as usize], true);
            if was_cached {
                hits += 1;
            } else if used < buffers {
                used += 1;
            } else if let Some((_, furthest)) = heap.pop() {
                cached[furthest as usize] = false;
            }
            heap.push((next, place));
        }
        hits
    }
}

/// A table with a bar for each size: `#` up to the policy's hit ratio, `.` on to the optimal one.
pub fn plot(outcomes: &[Outcome], out: &mut impl io::Write) -> io::Result<()> {
    let policy = outcomes.first().map_or("", |outcome| outcome.policy);
    writeln!(
        out,
        "{:>9} {:>10} {policy:>8} {:>8}  0%{:>38}",
        "buffers", "misses", "optimal", "100%"
    )?;
    for &Outcome { buffers, hits, misses, optimal_hits, .. } in outcomes {
        let real = percent(hits, hits + misses);
        let best = percent(optimal_hits, hits + misses);
        // A whole bar is 40 columns wide.
        let filled = (real * 0.4).round() as usize;
        let reach = (best * 0.4).round() as usize;
        let bar = format!("{:.<reach$}", "#".repeat(filled));
        writeln!(out, "{buffers:>9} {misses:>10} {real:>7.2}% {best:>7.2}% |{bar:40}|")?;
    }
    Ok(())
}
