//! The cost of a cache hit, beside two general-purpose caches that hold the same blocks.

use std::hint::black_box;
use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion};
use sixfs::cache::{BlockNo, Cache, Config};
use sixfs::device::Memory;

/// Small blocks keep a million of them in memory. Each hit reads one byte in any case.
const BLOCK: usize = 64;

/// The time that `threads` take to do `hits` hits each, on the blocks of `keys` in turn.
fn time(
    threads: usize,
    hits: u64,
    keys: &[BlockNo],
    hit: &(impl Fn(BlockNo) -> u8 + Sync),
) -> Duration {
    let start = Instant::now();
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let keys = keys.iter().cycle().skip(thread * keys.len() / threads).take(hits as usize);
            scope.spawn(move || keys.for_each(|&key| _ = black_box(hit(key))));
        }
    });
    start.elapsed()
}

fn compare(criterion: &mut Criterion, buffers: usize) {
    let blocks = || (1..=buffers as u32).filter_map(BlockNo::new);
    let mut config = Config::new(buffers);
    config.block_size = BLOCK;
    let cache = Cache::new(config).unwrap();
    let disk = cache.attach(Memory::new(1 << 40));
    let mut lru = lru::LruCache::new(NonZeroUsize::new(buffers).unwrap());
    // Twice the room, as its shards fill unevenly.
    let quick = quick_cache::sync::Cache::new(2 * buffers);
    for block in blocks() {
        cache.bread(disk.block(block)).unwrap();
        lru.put((disk, block), Box::new([0u8; BLOCK]));
        quick.insert((disk, block), std::sync::Arc::new([0u8; BLOCK]));
    }
    let lru = Mutex::new(lru);

    // "hot" keeps to 1,000 blocks, which takes memory latency out of the comparison of sizes.
    for (spread, reach) in [("all", buffers), ("hot", 1000)] {
        let mut rng = fastrand::Rng::with_seed(1);
        let chosen = rng.choose_multiple(blocks(), reach);
        let keys: Vec<_> =
            (0..4 * reach.max(1 << 14)).map(|_| chosen[rng.usize(..reach)]).collect();
        for threads in if spread == "all" { 1..=2 } else { 1..=1 } {
            let mut group = criterion.benchmark_group(format!("{spread}/threads={threads}"));
            let id = |name| BenchmarkId::new(name, buffers);
            let hit = |key| cache.bread(disk.block(key)).unwrap()[0];
            group.bench_function(id("sixfs"), |b| b.iter_custom(|n| time(threads, n, &keys, &hit)));
            let hit = |key| lru.lock().unwrap().get(&(disk, key)).unwrap()[0];
            group.bench_function(id("lru"), |b| b.iter_custom(|n| time(threads, n, &keys, &hit)));
            let hit = |key| quick.get(&(disk, key)).unwrap()[0];
            group.bench_function(id("quick_cache"), |b| {
                b.iter_custom(|n| time(threads, n, &keys, &hit))
            });
        }
    }
    assert_eq!(cache.stats().misses, buffers as u64);
}

fn main() {
    let (warm_up, measure) = (Duration::from_millis(300), Duration::from_secs(2));
    let criterion = Criterion::default().warm_up_time(warm_up).measurement_time(measure);
    let mut criterion = criterion.sample_size(10).configure_from_args();
    [1000, 1_000_000].into_iter().for_each(|buffers| compare(&mut criterion, buffers));
}
