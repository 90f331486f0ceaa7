//! A mount's counters, and a census of its buffers.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};

use super::{Origin, percent};
use crate::cache::Stats;
use crate::cache::watch::Status;
use crate::device::remote::Traffic;
use crate::fs::Fs;
use crate::layout::Kind;

/// The fields are the keys of `sixfs stats --json`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    #[serde(flatten)]
    pub stats: Stats,
    pub commits: u64,
    pub checksum_errors: u64,
    pub device_latency_us: u64,
    pub device_wait_us: u64,
    pub policy: String,
    pub block_size: u64,
    pub buffers: u64,
    pub buffers_by_state: BTreeMap<String, u64>,
    pub buffers_by_kind: BTreeMap<String, u64>,
    /// How many hash queues hold 0, 1, 2, 3, and 4 or more buffers.
    pub queue_lengths: [u64; 5],
    /// `None` unless the image is at a URL.
    pub remote: Option<Fetched>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Fetched {
    pub requests: u64,
    pub bytes: u64,
    pub cache_hits: u64,
}

impl Fetched {
    fn of(traffic: &Traffic) -> Self {
        let [requests, bytes, cache_hits] =
            [&traffic.requests, &traffic.bytes, &traffic.hits].map(|count| count.load(Relaxed));
        Self { requests, bytes, cache_hits }
    }
}

impl fmt::Display for Fetched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, bytes, cache_hits } = *self;
        write!(
            f,
            "{requests} requests, {} fetched, {cache_hits} hits in the local cache",
            HumanBytes(bytes)
        )
    }
}

/// A buffer is in the first of these states that fits.
const STATES: [(&str, Status); 6] = [
    ("in-io", Status::IO),
    ("locked", Status::LOCKED),
    ("delayed", Status::DELAYED),
    ("read-ahead", Status::AHEAD),
    ("clean", Status::VALID),
    ("empty", Status::empty()),
];
const EMPTY: usize = STATES.len() - 1;

/// A buffer's index in `STATES`.
fn state_of(status: Status) -> usize {
    STATES.iter().position(|&(_, flag)| status.contains(flag)).unwrap_or(EMPTY)
}

impl Report {
    pub fn of(fs: &Fs, origin: &Origin) -> Self {
        let cache = fs.cache();
        let config = cache.config();
        let timing = cache.timing();
        let mut states = [0; STATES.len()];
        let mut kinds = [0; Kind::NAMES.len()];
        let mut lengths = vec![0u8; config.queues];
        cache.survey(|queue, buf| {
            lengths[queue] = (lengths[queue] + 1).min(4);
            states[state_of(buf.status)] += 1;
            kinds[usize::from(buf.tag)] += 1;
        });
        // The survey leaves out the buffers that have no block.
        states[EMPTY] += config.buffers as u64 - kinds.iter().sum::<u64>();
        let mut queue_lengths = [0; 5];
        for length in lengths {
            queue_lengths[usize::from(length)] += 1;
        }
        Self {
            stats: cache.stats(),
            commits: fs.commits(),
            checksum_errors: fs.checksum_errors(),
            device_latency_us: timing.latency().as_micros() as u64,
            device_wait_us: timing.waited.as_micros() as u64,
            policy: config.policy.name().into(),
            block_size: config.block_size as u64,
            buffers: config.buffers as u64,
            buffers_by_state: STATES.iter().map(|(name, _)| name.to_string()).zip(states).collect(),
            buffers_by_kind: Kind::NAMES.map(String::from).into_iter().zip(kinds).collect(),
            queue_lengths,
            remote: origin.traffic.as_deref().map(Fetched::of),
        }
    }

    pub fn device_time(&self) -> String {
        let latency = self.device_latency_us as f64 / 1e3;
        let waited = self.device_wait_us as f64 / 1e6;
        format!("latency {latency:.3} ms, callers waited {waited:.3} s")
    }
}

fn census(counts: &BTreeMap<String, u64>) -> String {
    let present = counts.iter().filter(|&(_, &count)| count > 0);
    present.map(|(name, count)| format!("{count} {name}")).collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let s = &self.stats;
        let [one, two, three, four, five] = s.getblk_cases;
        writeln!(
            f,
            "cache          {} buffers of {} bytes, {}",
            self.buffers, self.block_size, self.policy
        )?;
        writeln!(f, "  by state     {}", census(&self.buffers_by_state))?;
        writeln!(f, "  by kind      {}", census(&self.buffers_by_kind))?;
        writeln!(f, "hits           {} ({:.1}%)", s.hits, percent(s.hits, s.hits + s.misses))?;
        writeln!(f, "misses         {}", s.misses)?;
        writeln!(f, "evictions      {}", s.evictions)?;
        writeln!(f, "getblk cases   1: {one}, 2: {two}, 3: {three}, 4: {four}, 5: {five}")?;
        writeln!(
            f,
            "read-ahead     {} blocks: {} used, {} wasted",
            s.readahead_blocks, s.readahead_used, s.readahead_wasted
        )?;
        writeln!(f, "device reads   {} requests, {} blocks", s.device_reads, s.blocks_read)?;
        writeln!(f, "device writes  {} requests, {} blocks", s.device_writes, s.blocks_written)?;
        writeln!(f, "device time    {}", self.device_time())?;
        if let Some(remote) = self.remote {
            writeln!(f, "server         {remote}")?;
        }
        writeln!(f, "checksums      {} errors", self.checksum_errors)?;
        write!(f, "commits        {}, with {} device flushes", self.commits, s.device_flushes)
    }
}
