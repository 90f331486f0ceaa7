//! A disk that fails: each request of a workload in turn, once or for good.

use nix::errno::Errno;

use super::model::{Model, Op};
use super::power_cut::{History, cuts};
use super::{MIB, copy, crash, options, read_only};
use crate::device::Memory;
use crate::device::faulty::{self, Faulty};
use crate::error::Error;
use crate::fs::Fs;
use crate::layout::BLOCK;

pub fn workload() -> Vec<Op> {
    let mut rng = fastrand::Rng::with_seed(7);
    let big =
        [Op::Append("b", 40 * BLOCK), Op::Fsync, Op::Truncate("b", 100), Op::Rename("a", "d/a")];
    big.into_iter().chain((0..60).map(|_| Op::random(&mut rng))).collect()
}

/// Returns whether the workload had an `n`th request of this kind.
fn fail_nth(base: &Memory, kind: faulty::Op, n: usize, lasting: bool) -> bool {
    let (device, mut seen) = (Faulty::new(copy(base)), 0);
    let errno = if n.is_multiple_of(2) { libc::EIO } else { libc::ENOSPC };
    device.fail(errno, move |op, _| {
        seen += usize::from(op == kind);
        op == kind && (seen == n + 1 || lasting && seen > n)
    });
    let named =
        |error: Error| assert_eq!(error.errno(), Errno::from_raw(errno), "{kind:?} {n}: {error}");
    let mut history = History::new(Model::of(&read_only(base).unwrap()).unwrap());
    let work = |fs: Fs| {
        let failed = workload()
            .into_iter()
            .try_for_each(|op| history.perform(&fs, &device, op))
            .map_err(named);
        let done = history.len() - usize::from(failed.is_err());
        for ending in [Fs::sync, Fs::sync, Fs::close] {
            if ending(&fs).map_err(named).is_ok() {
                assert!(
                    kind != faulty::Op::Flush || device.count(kind) <= n,
                    "success after a failed flush"
                );
                history.acknowledge(&device, done);
            }
        }
        fs.cache().check().unwrap();
    };
    Fs::open(device.clone(), options(16)).map_or_else(named, work);

    let (records, mut rng) = (device.records(), fastrand::Rng::with_seed(n as u64));
    let last_flush = records.iter().rposition(|record| record.as_write().is_none()).unwrap_or(0);
    let check = |state: Memory, at| {
        if at < last_flush { Ok(()) } else { history.verify(&state, at, None).map(drop) }
    };
    assert_eq!(
        cuts(base, &records, &mut rng, 1, check),
        Ok(()),
        "{kind:?} {n}, lasting: {lasting}"
    );
    device.count(kind) > n
}

#[test]
fn any_failed_read_write_or_flush_is_reported_and_leaves_a_recoverable_image() {
    let base = crash::start(2 * MIB, None);
    for kind in [faulty::Op::Read, faulty::Op::Write, faulty::Op::Flush] {
        let requests = (0..)
            .take_while(|&n| fail_nth(&base, kind, n, false) && fail_nth(&base, kind, n, true))
            .count();
        println!("{kind:?}: each of {requests} requests failed");
        assert!(requests > 10);
    }
}
