//! A disk that fails. Each request of a workload fails in turn, alone or with all that follow it.

use nix::errno::Errno;

use super::model::Model;
use super::op::Op;
use super::power_cut::{History, cuts};
use super::{MIB, copy, options, read_only, sequence};
use crate::device::Memory;
use crate::device::faulty::{self, Faulty, Record};
use crate::error::Error;
use crate::fs::Fs;
use crate::layout::{BLOCK, Checksums};

pub fn workload() -> Vec<Op> {
    let mut rng = fastrand::Rng::with_seed(7);
    let big =
        [Op::Append("b", 40 * BLOCK), Op::Fsync, Op::Truncate("b", 100), Op::Rename("a", "d/a")];
    big.into_iter().chain((0..60).map(|_| Op::random(&mut rng))).collect()
}

#[derive(Clone, Copy, Debug)]
enum Failure {
    /// Only one request fails.
    Once,
    /// All later requests of the same kind fail too.
    Lasting,
}

/// Runs the workload while request number `n` of this kind fails, counting from 0, and checks the
/// errors and the image. Returns whether the workload made such a request.
fn fail_nth(base: &Memory, kind: faulty::Op, n: usize, failure: Failure) -> bool {
    let device = Faulty::new(copy(base));
    let errno = if n.is_multiple_of(2) { libc::EIO } else { libc::ENOSPC };
    let mut seen = 0;
    device.fail(errno, move |op, _| {
        if op != kind {
            return false;
        }
        seen += 1;
        match failure {
            Failure::Once => seen == n + 1,
            Failure::Lasting => seen > n,
        }
    });
    let assert_has_errno = |error: Error| {
        assert_eq!(error.errno(), Errno::from_raw(errno), "{kind:?} {n}: {error}");
    };
    let mut history = History::new(Model::of(&read_only(base).unwrap()).unwrap());
    let mut work = |fs: Fs| {
        // The operation that fails is in the history too, but no later sync vouches for it.
        let mut succeeded = 0;
        for op in workload() {
            if let Err(error) = history.perform(&fs, &device, op) {
                assert_has_errno(error);
                break;
            }
            succeeded = history.len();
        }
        for ending in [Fs::sync, Fs::sync, Fs::close] {
            if let Err(error) = ending(&fs) {
                assert_has_errno(error);
                continue;
            }
            if kind == faulty::Op::Flush {
                assert!(device.count(kind) <= n, "success after a failed flush");
            }
            history.acknowledge(&device, succeeded);
        }
        fs.cache().check().unwrap();
    };
    match Fs::open(device.clone(), options(16)) {
        Ok(fs) => work(fs),
        Err(error) => assert_has_errno(error),
    }

    // Only the power cuts from the last flush on are checked.
    let records = device.records();
    let mut rng = fastrand::Rng::with_seed(n as u64);
    let last_flush =
        records.iter().rposition(|record| matches!(record, Record::Flush)).unwrap_or(0);
    let check = |state: Memory, at| -> Result<(), String> {
        if at >= last_flush {
            history.verify(&state, at, None)?;
        }
        Ok(())
    };
    assert_eq!(cuts(base, &records, &mut rng, 1, check), Ok(()), "{kind:?} {n}, {failure:?}");
    device.count(kind) > n
}

#[test]
fn any_failed_read_write_or_flush_is_reported_and_leaves_a_recoverable_image() {
    fail_each(&sequence::start(2 * MIB, None));
}

#[test]
fn that_holds_without_checksums() {
    fail_each(&sequence::start_with(Checksums::Off, 2 * MIB, None));
}

#[test]
fn that_holds_while_an_image_grows() {
    fail_each(&sequence::growing(&sequence::start(2 * MIB, Some(10))));
}

fn fail_each(base: &Memory) {
    for kind in [faulty::Op::Read, faulty::Op::Write, faulty::Op::Flush] {
        let mut requests = 0;
        while fail_nth(base, kind, requests, Failure::Once)
            && fail_nth(base, kind, requests, Failure::Lasting)
        {
            requests += 1;
        }
        println!("{kind:?}: each of {requests} requests failed");
        assert!(requests > 10);
    }
}
