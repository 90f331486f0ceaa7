//! Compressing a plain image, on all cores.
//!
//! Each frame is compressed alone and written in its turn, so the output does not depend on how many
//! threads there are.

use std::io::{self, IoSliceMut, Write};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, Scope};

use zstd::bulk::Compressor;

use super::FRAME;
use super::table::{self, Entry, MAX_FRAMES};
use crate::device::{BlockDevice, check_range};

/// The size of the largest image that can be packed: 1 TiB.
pub const MAX_PACKED: u64 = MAX_FRAMES as u64 * FRAME as u64;
/// How many frames each thread may be ahead of the output. With few, one slow frame would stop all.
const BACKLOG: usize = 8;

/// A thread that is sent the numbers of frames, and answers with those frames, in order.
struct Worker {
    orders: Sender<usize>,
    frames: Receiver<io::Result<Vec<u8>>>,
}

/// Writes `plain` to `out` as a packed image, and tells `progress` of the plain bytes that are done.
/// The size of `plain` must be a whole number of MiB.
pub fn write_packed(
    plain: &impl BlockDevice,
    level: i32,
    out: &mut impl Write,
    progress: &dyn Fn(u64),
) -> io::Result<()> {
    check_range(0, plain.size(), MAX_PACKED)?;
    let count = plain.size().div_ceil(FRAME.into()) as usize;
    thread::scope(|scope| {
        let workers = start_workers(scope, plain, level)?;
        let worker_for = |frame: usize| &workers[frame % workers.len()];
        let mut unordered = 0..count;
        let mut entries = Vec::with_capacity(count);
        for frame in 0..count {
            let ordered = unordered.start - frame;
            for next in unordered.by_ref().take(BACKLOG * workers.len() - ordered) {
                worker_for(next).orders.send(next).map_err(io::Error::other)?;
            }
            let packed = worker_for(frame).frames.recv().map_err(io::Error::other)??;
            out.write_all(&packed)?;
            entries.push(Entry::of(&packed, FRAME));
            progress(FRAME.into());
        }
        table::write(entries, out)
    })
}

/// Starts a worker for each core, or as many as the process's limits allow.
fn start_workers<'scope>(
    scope: &'scope Scope<'scope, '_>,
    plain: &'scope impl BlockDevice,
    level: i32,
) -> io::Result<Vec<Worker>> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut workers = vec![start_worker(scope, plain, level)?];
    workers.extend((1..cores).map_while(|_| start_worker(scope, plain, level).ok()));
    Ok(workers)
}

fn start_worker<'scope>(
    scope: &'scope Scope<'scope, '_>,
    plain: &'scope impl BlockDevice,
    level: i32,
) -> io::Result<Worker> {
    let mut compressor = Compressor::new(level)?;
    compressor.include_checksum(true)?;
    let mut bytes = vec![0; FRAME as usize];
    let mut compress = move |frame: usize| {
        plain.read_at(frame as u64 * u64::from(FRAME), &mut [IoSliceMut::new(&mut bytes)])?;
        compressor.compress(&bytes)
    };
    let (orders, inbox) = channel();
    let (outbox, frames) = channel();
    thread::Builder::new().name("pack".into()).spawn_scoped(scope, move || {
        for frame in inbox {
            if outbox.send(compress(frame)).is_err() {
                break;
            }
        }
    })?;
    Ok(Worker { orders, frames })
}
