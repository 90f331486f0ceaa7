//! Block reference strings through the real cache, under each policy.
//!
//! The published traces are not part of the repository. Without them, their test is skipped.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use flate2::read::GzDecoder;
use sixfs::cache::{Addr, BlockNo, Cache, Config, DevNo, Policy};
use sixfs::device::Memory;

struct Rig {
    cache: Cache,
    dev: DevNo,
}

impl Rig {
    fn new(policy: Policy, buffers: usize) -> Self {
        let mut config = Config::new(buffers);
        (config.block_size, config.io_threads, config.policy) = (1, 0, policy);
        let cache = Cache::new(config).unwrap();
        Self { dev: cache.attach(Memory::new(1 << 32)), cache }
    }

    /// Traces count from 0, and blocks from 1.
    fn at(&self, number: u32) -> Addr {
        self.dev.block(BlockNo::new(number + 1).unwrap())
    }

    /// Reads each block, and returns how many missed.
    fn misses(&self, trace: impl IntoIterator<Item = u32>) -> u64 {
        let before = self.cache.stats().misses;
        trace.into_iter().for_each(|number| self.cache.bread(self.at(number)).unwrap().brelse());
        self.cache.check().unwrap();
        self.cache.stats().misses - before
    }
}

fn percent_hit(misses: u64, trace: &[u32]) -> f64 {
    100.0 - 100.0 * misses as f64 / trace.len() as f64
}

/// The hit ratios of LRU and of the adaptive policy, in percent.
fn ratios(buffers: usize, trace: &[u32]) -> [f64; 2] {
    [Policy::Lru, Policy::Adaptive]
        .map(|policy| percent_hit(Rig::new(policy, buffers).misses(trace.iter().copied()), trace))
}

/// Trace, buffers, LRU's misses and S3-FIFO's hit ratio, as a separate simulator gives them.
const EXPECTED: [(&str, usize, u64, f64); 8] = [
    ("oltp", 250, 763_554, 21.71),
    ("oltp", 500, 699_820, 32.64),
    ("oltp", 1000, 614_023, 40.84),
    ("oltp", 2000, 525_910, 47.01),
    ("gli", 500, 5958, 16.13),
    ("gli", 1000, 5341, 35.05),
    ("gli", 1500, 3816, 47.73),
    ("multi2", 1000, 13_734, 49.80),
];

#[test]
fn on_published_traces_lru_is_exact_and_adaptive_keeps_up_with_it_and_beats_s3_fifo() {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/traces");
    if !dir.is_dir() {
        return println!("skipped: there are no traces in {}", dir.display());
    }
    let mut lead = 0.0;
    for rows in EXPECTED.chunk_by(|a, b| a.0 == b.0) {
        let file = File::open(dir.join(format!("{}.trace.gz", rows[0].0))).unwrap();
        let lines = BufReader::new(GzDecoder::new(file)).lines();
        let trace: Vec<u32> = lines.map(|line| line.unwrap().trim().parse().unwrap()).collect();
        for &(name, buffers, lru_misses, s3_fifo) in rows {
            let misses = |policy| Rig::new(policy, buffers).misses(trace.iter().copied());
            assert_eq!(misses(Policy::Lru), lru_misses, "{name} in {buffers} buffers");
            let [lru, adaptive] =
                [lru_misses, misses(Policy::Adaptive)].map(|count| percent_hit(count, &trace));
            println!("{name:6} {buffers:5} buffers: lru {lru:5.2}%, adaptive {adaptive:5.2}%");
            assert!(adaptive >= lru - 1.0, "{name} in {buffers} buffers");
            lead += (adaptive - s3_fifo) / EXPECTED.len() as f64;
        }
    }
    assert!(lead > 0.0, "the mean is {:.2} points below S3-FIFO's", -lead);
}

#[test]
fn adaptive_keeps_most_of_a_loop_that_lru_always_misses() {
    let trace: Vec<_> = (0..150).cycle().take(3000).collect();
    let [lru, adaptive] = ratios(100, &trace);
    assert!(lru == 0.0 && adaptive > 60.0, "{lru} and {adaptive}");
}

#[test]
fn a_working_set_outlives_a_scan_that_asks_for_each_block_three_times() {
    for (policy, lost) in [(Policy::Lru, 60), (Policy::Adaptive, 0)] {
        let rig = Rig::new(policy, 100);
        rig.misses((0..60).cycle().take(300));
        rig.misses((1000..2000).flat_map(|number| [number; 3]));
        assert_eq!(rig.misses(0..60), lost, "{policy:?}");
    }
}

#[test]
fn a_stream_evicts_neither_the_working_set_nor_its_own_read_ahead() {
    let rig = Rig::new(Policy::Adaptive, 100);
    rig.misses((5000..5050).chain((0..50).cycle().take(250)));
    for number in 1000..2000 {
        rig.cache.breada(rig.at(number), 16).unwrap().brelse();
        rig.cache.settle();
    }
    assert_eq!((rig.cache.stats().readahead_wasted, rig.misses(0..50)), (0, 0));
}

#[test]
fn writing_blocks_out_does_not_make_them_hot() {
    let rig = Rig::new(Policy::Adaptive, 100);
    rig.misses((5000..5060).chain((0..40).cycle().take(200)));
    for number in 1000..2000 {
        rig.cache.getblk(rig.at(number)).unwrap().bdwrite();
        if number % 60 == 0 {
            rig.cache.bflush(rig.dev).unwrap();
        }
        rig.cache.settle();
    }
    assert_eq!(rig.misses(0..40), 0);
}

#[test]
fn an_old_buffer_is_reused_first_however_hot_it_was() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        let rig = Rig::new(policy, 20);
        rig.misses((0..20).cycle().take(100));
        rig.cache.bread(rig.at(7)).unwrap().mark_old();
        assert_eq!(rig.misses((0..=20).rev().filter(|&number| number != 7)), 1, "{policy:?}");
    }
}

#[test]
fn adaptive_stays_within_a_point_of_lru_where_recency_is_all_that_matters() {
    let mut rng = fastrand::Rng::with_seed(1);
    let sliding: Vec<_> = (0..30_000).map(|n| n / 10 + rng.u32(..80)).collect();
    let jumping: Vec<_> = (0..30_000).map(|n| n / 1500 * 1000 + rng.u32(..90)).collect();
    for (name, trace) in [("sliding", sliding), ("jumping", jumping)] {
        for buffers in [1, 2, 10, 50, 100, 200] {
            let [lru, adaptive] = ratios(buffers, &trace);
            assert!(adaptive >= lru - 1.0, "{name} in {buffers} buffers: {adaptive} and {lru}");
        }
    }
}

#[test]
fn adaptive_resists_a_loop_again_after_falling_back_to_lru() {
    let (rig, mut rng) = (Rig::new(Policy::Adaptive, 100), fastrand::Rng::with_seed(1));
    rig.misses((0..20_000).map(|n| n / 10 + rng.u32(..100)));
    rig.misses((5000..5150).cycle().take(3000));
    assert!(rig.misses(5000..5150) < 60);
}
