//! The classic algorithms, case by case, on a device that the test can stall and fail.

use std::io::IoSlice;
use std::sync::Arc;
use std::thread::scope;

use super::watch::Status;
use super::{Addr, BlockNo, Cache, Config, DevNo, Policy};
use crate::device::faulty::{Faulty, Op, wait_until};
use crate::device::{BlockDevice, Memory};

const SIZE: usize = 512;

struct Rig {
    cache: Cache,
    dev: DevNo,
    device: Arc<Faulty>,
}

/// A cache with four hash queues and one device, each block of which is filled with its own number.
fn rig_with(config: Config) -> Rig {
    let memory = Memory::new(256 * SIZE as u64);
    for block in 1..=255 {
        memory.write_at(offset(block.into()), &[IoSlice::new(&[block; SIZE])]).unwrap();
    }
    let cache = Cache::new(Config { block_size: SIZE, queues: 4, ..config }).unwrap();
    let device = Faulty::new(memory);
    Rig { dev: cache.attach(device.clone()), cache, device }
}

fn rig(buffers: usize) -> Rig {
    rig_with(Config::new(buffers))
}

fn offset(block: u32) -> u64 {
    u64::from(block) * SIZE as u64
}

impl Rig {
    fn at(&self, block: u32) -> Addr {
        self.dev.block(BlockNo::new(block).unwrap())
    }

    fn read(&self, block: u32) -> u8 {
        self.cache.bread(self.at(block)).unwrap()[0]
    }

    fn load(&self, blocks: &[u32]) {
        for &block in blocks {
            assert_eq!(u32::from(self.read(block)), block);
        }
    }

    fn dirty(&self, block: u32, byte: u8) {
        let mut buf = self.cache.getblk(self.at(block)).unwrap();
        buf.fill(byte);
        buf.bdwrite();
    }

    fn on_device(&self, block: u32) -> u8 {
        let mut byte = [0];
        self.device
            .memory
            .read_at(offset(block), &mut [std::io::IoSliceMut::new(&mut byte)])
            .unwrap();
        byte[0]
    }

    /// The free list, head first, with 0 for a buffer without a block.
    fn free(&self) -> Vec<u32> {
        self.cache.check().unwrap();
        self.cache.free_list().iter().map(|buf| buf.block.map_or(0, BlockNo::get)).collect()
    }

    /// The blocks on one hash queue, in ascending order.
    fn queue(&self, number: usize) -> Vec<u32> {
        let mut blocks = Vec::new();
        self.cache.survey(|queue, buf| {
            if queue == number
                && let Some(block) = buf.block
            {
                blocks.push(block.get());
            }
        });
        blocks.sort_unstable();
        blocks
    }

    /// How often getblk has met one of its five cases, counting from 1.
    fn met_case(&self, case: usize) -> u64 {
        self.cache.stats().getblk_cases[case - 1]
    }
}

#[test]
fn case_1_takes_a_cached_buffer_off_the_free_list() {
    let rig = rig(3);
    rig.load(&[1, 2, 3]);
    let buf = rig.cache.getblk(rig.at(2)).unwrap();
    assert!(buf.is_valid());
    assert_eq!(buf[0], 2);
    assert_eq!(rig.free(), [1, 3]);
    buf.brelse();
    assert_eq!(rig.free(), [1, 3, 2]);
    assert_eq!(rig.met_case(1), 1);
    assert_eq!(rig.device.count(Op::Read), 3);
}

#[test]
fn case_2_reuses_the_head_and_an_unfilled_buffer_returns_there() {
    let rig = rig(3);
    rig.load(&[1, 2, 3]);
    let buf = rig.cache.getblk(rig.at(8)).unwrap();
    assert!(!buf.is_valid());
    assert_eq!(rig.queue(1), [0; 0]);
    assert_eq!(rig.queue(0), [8]);
    buf.brelse();
    assert_eq!(rig.free(), [8, 2, 3]);
}

#[test]
fn case_3_goes_on_while_the_delayed_write_is_stalled() {
    let rig = rig(3);
    rig.dirty(1, 99);
    rig.load(&[2, 3]);
    rig.device.stall(|op, _| op == Op::Write);
    rig.load(&[4]);
    assert_eq!(rig.free(), [3, 4]);
    assert_eq!(rig.met_case(3), 1);
    assert_eq!(rig.on_device(1), 1);
    rig.device.resume();
    rig.cache.settle();
    assert_eq!(rig.free(), [1, 3, 4]);
    assert_eq!(rig.on_device(1), 99);
}

#[test]
fn case_4_sleeps_until_any_buffer_is_released() {
    let rig = rig(2);
    let [first, _second] = [1, 2].map(|block| rig.cache.bread(rig.at(block)).unwrap());
    scope(|threads| {
        let sleeper = threads.spawn(|| rig.read(3));
        wait_until(|| rig.met_case(4) == 1);
        assert!(!sleeper.is_finished());
        first.brelse();
        assert_eq!(sleeper.join().unwrap(), 3);
    });
    assert_eq!(rig.free(), [3]);
}

#[test]
fn case_5_sleeps_until_that_buffer_is_released() {
    let rig = rig(3);
    let mut held = rig.cache.bread(rig.at(1)).unwrap();
    scope(|threads| {
        let sleeper = threads.spawn(|| rig.read(1));
        wait_until(|| rig.met_case(5) == 1);
        rig.cache.survey(|_, buf| assert!(buf.status.contains(Status::LOCKED | Status::WANTED)));
        rig.load(&[2]);
        assert!(!sleeper.is_finished());
        held[0] = 77;
        held.bdwrite();
        assert_eq!(sleeper.join().unwrap(), 77);
    });
    assert_eq!(rig.met_case(5), 1, "the release of another buffer woke it");
}

#[test]
fn a_sleeper_wakes_to_find_its_buffer_given_to_another_block() {
    let rig = rig(1);
    let held = rig.cache.bread(rig.at(1)).unwrap();
    scope(|threads| {
        let sleeper = threads.spawn(|| rig.read(1));
        wait_until(|| rig.met_case(5) == 1);
        // Release the buffer and take it for block 2, before the sleeper can get the mutex.
        let shared = &*rig.cache.shared;
        let id = held.id;
        let mut pool = shared.pool.lock();
        held.release(&mut pool, super::Call::Brelse);
        pool.reassign(id, rig.at(2));
        let mut stolen = super::Buf::new(shared, &pool, id, rig.at(2));
        drop(pool);
        wait_until(|| rig.met_case(4) == 1);
        stolen.fill(2);
        stolen.brelse();
        assert_eq!(sleeper.join().unwrap(), 1);
    });
    assert_eq!(rig.device.count(Op::Read), 2);
    assert_eq!(rig.free(), [1]);
}

#[test]
fn two_threads_that_miss_on_one_block_cause_one_read() {
    let rig = rig(4);
    rig.device.stall(|op, _| op == Op::Read);
    scope(|threads| {
        let readers = [(); 2].map(|()| threads.spawn(|| rig.read(9)));
        wait_until(|| rig.met_case(5) == 1 && rig.device.stalled() == 1);
        rig.device.resume();
        assert_eq!(readers.map(|reader| reader.join().unwrap()), [9, 9]);
    });
    assert_eq!(rig.device.count(Op::Read), 1);
}

#[test]
fn breada_returns_while_the_next_block_is_still_being_read() {
    let rig = rig(8);
    rig.device.stall(|_, at| at == offset(6));
    assert_eq!(rig.cache.breada(rig.at(5), 3).unwrap()[0], 5);
    wait_until(|| rig.device.stalled() == 1);
    rig.device.resume();
    rig.load(&[6, 7, 8]);
    let stats = rig.cache.stats();
    assert_eq!(stats.device_reads, 2);
    assert_eq!(stats.readahead_blocks, 3);
    assert_eq!(stats.readahead_used, 3);
}

#[test]
fn read_ahead_stops_at_the_end_of_the_device_and_of_the_spare_buffers() {
    let rig = rig(8);
    rig.cache.breada(rig.at(254), 5).unwrap();
    assert_eq!(rig.cache.stats().readahead_blocks, 1);
    rig.cache.settle();
    rig.cache.breada(rig.at(1), 100).unwrap();
    assert_eq!(rig.cache.stats().readahead_blocks, 1 + 5);
}

#[test]
fn a_failed_read_leaves_an_invalid_buffer_at_the_head() {
    let rig = rig(3);
    rig.load(&[1, 2, 3]);
    rig.device.fail(libc::EIO, |_, _| true);
    let error = rig.cache.bread(rig.at(7)).err().unwrap();
    assert!(error.to_string().starts_with("cannot read block 7: Input/output error"));
    assert_eq!(rig.free(), [7, 2, 3]);
    assert_eq!(rig.cache.free_list()[0].status, Status::ERROR);
    rig.device.mend();
    rig.load(&[7]);
}

#[test]
fn bwrite_waits_bawrite_does_not_and_bdwrite_does_no_io() {
    let rig = rig(4);
    let changed = |block| {
        let mut buf = rig.cache.bread(rig.at(block)).unwrap();
        buf[0] = 0;
        buf
    };
    changed(1).bwrite().unwrap();
    rig.device.stall(|op, _| op == Op::Write);
    changed(2).bawrite();
    changed(4).bdwrite();
    wait_until(|| rig.device.stalled() == 1);
    assert_eq!([1, 2, 4].map(|block| rig.on_device(block)), [0, 2, 4]);
    rig.device.resume();
    rig.cache.bsync(rig.dev).unwrap();
    assert_eq!([1, 2, 4].map(|block| rig.on_device(block)), [0, 0, 0]);
    assert_eq!(rig.device.count(Op::Write), 3);
    assert_eq!(rig.device.count(Op::Flush), 1);
}

#[test]
fn a_failed_write_is_reported_and_kept_until_it_succeeds() {
    let rig = rig(2);
    rig.device.fail(libc::ENOSPC, |op, _| op == Op::Write);
    rig.dirty(1, 101);
    rig.dirty(3, 103);
    let stuck = rig.cache.bread(rig.at(5)).err().unwrap();
    assert_eq!(stuck.io_error().raw_os_error(), Some(libc::ENOSPC));
    let unflushed = rig.cache.bflush(rig.dev).unwrap_err();
    assert_eq!(unflushed.io_error().raw_os_error(), Some(libc::ENOSPC));
    assert!(unflushed.to_string().starts_with("cannot write block "), "{unflushed}");
    rig.cache.binval(rig.dev);
    rig.cache.check().unwrap();
    rig.device.mend();
    rig.cache.bflush(rig.dev).unwrap();
    assert_eq!(rig.on_device(1), 101);
    assert_eq!(rig.on_device(3), 103);
    assert_eq!(rig.read(5), 5);
}

#[test]
fn neighbouring_delayed_writes_go_in_one_request() {
    let rig = rig(8);
    for block in [12, 10, 20, 11] {
        rig.dirty(block, 0);
    }
    rig.cache.bflush(rig.dev).unwrap();
    assert_eq!(rig.cache.stats().device_writes, 2);
    assert_eq!(rig.cache.stats().blocks_written, 4);
}

#[test]
fn devices_share_the_pool_but_not_their_blocks() {
    let rig = rig(4);
    let other = rig.cache.attach(Memory::new(1 << 20));
    let seven = other.block(BlockNo::new(7).unwrap());
    rig.dirty(7, 1);
    assert_eq!(rig.cache.bread(seven).unwrap()[0], 0);
    assert_eq!(rig.queue(3), [7]);
    assert_eq!(rig.queue(0), [7]);
    rig.cache.bflush(other).unwrap();
    rig.cache.binval(other);
    assert_eq!(rig.free(), [0, 0, 0, 7]);
    assert_eq!(rig.on_device(7), 7);
    let device = rig.device.clone();
    drop(rig);
    assert_eq!(device.count(Op::Write), 1, "dropping the cache writes what is delayed");
}

/// The state of block 11, which is at the head of the free list.
enum Head {
    Clean,
    DelayedWrite,
}

/// The textbook's figure: four full queues, and a free list that starts with 11 and 14.
fn textbook(head: Head) -> Rig {
    let rig = rig(16);
    match head {
        Head::Clean => rig.load(&[11]),
        Head::DelayedWrite => rig.dirty(11, 111),
    }
    rig.load(&[14, 28, 32, 12, 64, 5, 9, 61, 13, 6, 38, 26, 23, 39, 51]);
    let queues = [[12, 28, 32, 64], [5, 9, 13, 61], [6, 14, 26, 38], [11, 23, 39, 51]];
    assert_eq!([0, 1, 2, 3].map(|number| rig.queue(number)), queues);
    assert_eq!(rig.free()[..2], [11, 14]);
    rig
}

#[test]
fn textbook_55_takes_the_buffer_of_11_and_goes_to_the_tail() {
    let rig = textbook(Head::Clean);
    let buffer_of_11 = rig.cache.shared.pool.lock().incore(rig.at(11));
    let buf = rig.cache.bread(rig.at(55)).unwrap();
    assert_eq!(Some(buf.id), buffer_of_11);
    assert_eq!(rig.queue(3), [23, 39, 51, 55]);
    buf.brelse();
    assert_eq!(rig.free()[0], 14);
    assert_eq!(rig.free()[15], 55);
}

#[test]
fn textbook_55_takes_the_buffer_of_14_if_11_is_a_delayed_write() {
    let rig = textbook(Head::DelayedWrite);
    let buffer_of_14 = rig.cache.shared.pool.lock().incore(rig.at(14));
    rig.device.stall(|op, _| op == Op::Write);
    let buf = rig.cache.bread(rig.at(55)).unwrap();
    assert_eq!(Some(buf.id), buffer_of_14);
    assert_eq!(rig.free()[0], 28);
    assert_eq!(rig.queue(2), [6, 26, 38]);
    assert_eq!(rig.queue(3), [11, 23, 39, 51, 55]);
    rig.device.resume();
    rig.cache.settle();
    assert_eq!(rig.free()[0], 11);
    assert_eq!(rig.on_device(11), 111);
}

/// The value of a call that may fail, but only with the EIO that the test made the device return.
fn unless_device_failed<T>(rig: &Rig, result: super::Result<T>) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(error) => {
            assert!(rig.device.has_failed(), "{error}");
            assert_eq!(error.io_error().raw_os_error(), Some(libc::EIO), "{error}");
            None
        }
    }
}

/// Makes one random call on `block`, whose first byte is `expected`, and keeps that up to date.
fn random_call(rig: &Rig, rng: &mut fastrand::Rng, block: u32, expected: &mut u8) {
    let cache = &rig.cache;
    let addr = rig.at(block);
    let got = match rng.u8(..20) {
        0 => {
            unless_device_failed(rig, cache.bflush(rig.dev));
            return;
        }
        1 => {
            cache.binval(rig.dev);
            return;
        }
        2 => {
            if !cache.write_behind(rig.dev) {
                unless_device_failed(rig, cache.bflush(rig.dev));
            }
            return;
        }
        3 => {
            if let Some(run) = unless_device_failed(rig, cache.breada_run(addr, 5, &[])) {
                assert_eq!(run[0][0], *expected);
            }
            return;
        }
        4..8 => cache.breada(addr, rng.u32(..6)),
        8..10 => cache.getblk(addr),
        _ => cache.bread(addr),
    };
    let Some(mut buf) = unless_device_failed(rig, got) else { return };
    assert!(!buf.is_valid() || buf[0] == *expected, "block {block} is stale");
    if rng.u8(..8) == 0 {
        buf.mark_old();
    }
    if rng.bool() {
        *expected = rng.u8(..);
        buf.fill(*expected);
        match rng.u8(..4) {
            0 => {
                unless_device_failed(rig, buf.bwrite());
            }
            1 => buf.bawrite(),
            _ => buf.bdwrite(),
        }
    }
}

#[test]
fn invariants_hold_after_each_step_of_random_sequences_on_a_flaky_device() {
    for (seed, &policy) in (0..120).zip(Policy::ALL.iter().cycle()) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let rig = rig_with(Config { io_threads: 0, policy, ..Config::new(rng.usize(1..24)) });
        let mut faults = rng.fork();
        rig.device.fail(libc::EIO, move |_, _| seed % 3 == 0 && faults.u8(..10) == 0);
        let mut model: Vec<u8> = (0..40).collect();
        for step in 0..400 {
            let block = rng.u32(1..40);
            random_call(&rig, &mut rng, block, &mut model[block as usize]);
            assert_eq!(rig.cache.check(), Ok(()), "seed {seed}, step {step}");
        }
        rig.device.mend();
        rig.cache.bflush(rig.dev).unwrap();
        assert_eq!(
            (0..40).map(|block| rig.on_device(block)).collect::<Vec<_>>(),
            model,
            "seed {seed}"
        );
    }
}

#[test]
fn invariants_hold_and_no_update_is_lost_under_many_threads_on_a_tiny_pool() {
    for &policy in Policy::ALL {
        let rig = &rig_with(Config { policy, ..Config::new(3) });
        let work = move |thread: u32| {
            let mut rng = fastrand::Rng::with_seed(thread.into());
            // Each thread has a block of its own, and all of them count up in block 1.
            let own = 10 + thread;
            let mut expected = own as u8;
            for _ in 0..1000 {
                random_call(rig, &mut rng, own, &mut expected);
                let mut counter = rig.cache.bread(rig.at(1)).unwrap();
                let count = u16::from_le_bytes([counter[0], counter[1]]) + 1;
                counter[..2].copy_from_slice(&count.to_le_bytes());
                counter.bdwrite();
                rig.cache.check().unwrap();
            }
        };
        scope(|threads| {
            for thread in 0..12 {
                threads.spawn(move || work(thread));
            }
        });
        assert_eq!(rig.cache.bread(rig.at(1)).unwrap()[..2], (0x0101 + 12_000u16).to_le_bytes());
        assert!(rig.cache.stats().getblk_cases.iter().all(|&count| count > 0));
    }
}

#[test]
fn a_full_event_queue_drops_and_counts_instead_of_waiting() {
    let rig = rig(4);
    let watcher = rig.cache.watch(2);
    rig.load(&[1, 1]);
    let dropped = watcher.dropped.load(std::sync::atomic::Ordering::Relaxed);
    assert_eq!(watcher.events.try_iter().count(), 2);
    assert_eq!(dropped, 4);
}

#[test]
fn a_run_takes_old_buffers_in_the_order_of_their_memory_and_then_the_least_recently_used() {
    let rig = rig(16);
    rig.load(&Vec::from_iter(1..=16));
    for block in [4, 2, 7, 3, 6, 1] {
        rig.cache.bread(rig.at(block)).unwrap().mark_old();
    }
    let run = rig.cache.getblk_run(rig.at(100), 4).unwrap();
    assert_eq!(Vec::from_iter(run.iter().map(|buf| buf.id.0)), [0, 1, 2, 3]);
    let next = rig.cache.getblk_run(rig.at(200), 3).unwrap();
    assert_eq!(Vec::from_iter(next.iter().map(|buf| buf.id.0)), [5, 6, 4]);
    rig.cache.check().unwrap();
}

#[test]
fn a_miss_brings_its_whole_cluster_in_one_request() {
    let rig = rig_with(Config { io_threads: 0, ..Config::new(64) });
    rig.cache.set_clusters(rig.dev, Vec::from_iter((0..=256).step_by(8)).into());
    rig.load(&[19, 16, 23, 1, 7, 255, 248]);
    let stats = rig.cache.stats();
    assert_eq!((stats.device_reads, stats.blocks_read, stats.misses), (3, 23, 3));

    // The cluster that the caller reads is not read ahead as well, and the next one is read whole.
    drop(rig.cache.breada(rig.at(34), 7).unwrap());
    rig.load(&[32, 39, 40, 47]);
    assert_eq!(rig.cache.stats().device_reads, 5);
    rig.cache.check().unwrap();
}

#[test]
fn a_cluster_is_not_read_over_changed_or_redirected_blocks() {
    let rig = rig(64);
    rig.cache.set_clusters(rig.dev, Vec::from_iter((0..=256).step_by(8)).into());
    rig.dirty(17, 99);
    rig.cache.redirect(rig.at(22), super::Place::plain(BlockNo::new(100).unwrap()));
    rig.load(&[19, 16, 23]);
    assert_eq!((rig.read(17), rig.read(22)), (99, 100));
    assert!(!rig.cache.incore(rig.at(101)));
    rig.cache.check().unwrap();
}

#[test]
fn a_block_past_the_end_cannot_become_a_delayed_write() {
    let cache = Cache::new(Config::new(4)).unwrap();
    let dev = cache.attach(crate::device::Memory::new(2 * 4096 + 100));
    cache.getblk(dev.block(BlockNo::FIRST)).unwrap().bdwrite();
    let error =
        std::io::Error::from(cache.getblk(dev.block(BlockNo::FIRST.plus(1))).err().unwrap());
    assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
    assert_eq!(error.to_string(), "cannot write block 2: past the end of the device");
    cache.bsync(dev).unwrap();
}
