//! Measuring a disk: what any read costs, and what each block adds to that.

use std::time::{Duration, Instant};

use super::Pool;

/// A read of at most this many bytes takes little more than the disk's latency.
const SHORT_READ: usize = 256 << 10;
/// A read of at least this many takes long enough to show the disk's speed. A read between the two
/// sizes counts as both kinds.
const LONG_READ: usize = 128 << 10;
/// An average is that of about this many of the latest samples.
const SAMPLES: u32 = 32;

/// What the devices have cost in time. Unlike the counters, it differs from run to run.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timing {
    /// How long callers have waited for requests and flushes, added up over all threads.
    pub waited: Duration,
    /// The seconds that a short read takes, if a caller makes it on its own thread.
    short_read: Average,
    /// The seconds that a long read takes.
    long_read: Average,
    /// How many blocks arrive during a long read. Those of other reads count too, since they have
    /// shared the disk with it.
    blocks_per_long_read: Average,
    /// How many blocks have arrived in all.
    arrived: u64,
}

/// When a read began, and how many blocks had arrived by then.
#[derive(Clone, Copy)]
pub(super) struct Start {
    time: Instant,
    arrived: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Average {
    value: f64,
    samples: u32,
}

impl Average {
    fn add(&mut self, sample: f64) {
        self.samples = (self.samples + 1).min(SAMPLES);
        self.value += (sample - self.value) / f64::from(self.samples);
    }
}

impl Timing {
    pub fn latency(&self) -> Duration {
        Duration::from_secs_f64(self.short_read.value)
    }

    /// What one more block adds to a read, once a long one has shown that.
    pub fn block_time(&self) -> Option<Duration> {
        if self.long_read.samples == 0 {
            return None;
        }
        // Short reads that queue behind long ones make the latency look larger than it is.
        let sending =
            (self.long_read.value - self.short_read.value).max(self.long_read.value / 4.0);
        Some(Duration::from_secs_f64(sending / self.blocks_per_long_read.value))
    }

    pub(super) fn start(&self) -> Start {
        Start { time: Instant::now(), arrived: self.arrived }
    }
}

impl Pool {
    /// Records that a read of `blocks` has ended, on any thread.
    pub fn note_arrival(&mut self, blocks: usize, start: Start) {
        let timing = &mut self.timing;
        timing.arrived += blocks as u64;
        if blocks * self.block_size >= LONG_READ {
            timing.long_read.add(start.time.elapsed().as_secs_f64());
            timing.blocks_per_long_read.add((timing.arrived - start.arrived) as f64);
        }
    }

    /// Records that a caller has read `blocks` on its own thread, starting at `began`.
    pub fn note_read(&mut self, blocks: usize, began: Instant) {
        if blocks * self.block_size <= SHORT_READ {
            self.timing.short_read.add(began.elapsed().as_secs_f64());
        }
        self.note_wait(Some(began));
    }
}

#[test]
fn a_block_costs_what_long_reads_take_beyond_the_latency() {
    let mut timing = Timing::default();
    timing.short_read.add(0.001);
    assert_eq!(timing.block_time(), None);
    timing.long_read.add(0.005);
    timing.blocks_per_long_read.add(100.0);
    assert_eq!(timing.block_time(), Some(Duration::from_micros(40)));
}
