//! Fitting a command into the limits that ulimit sets on a login node.

use std::io;

use anyhow::{Result, anyhow, ensure};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::unistd::getuid;

use super::options::Options;
use crate::layout::BLOCK64;
use crate::sys::proc::{self, Process};

const MIB: u64 = 1 << 20;

/// A daemon needs these threads besides its first: the committer, the collector, the control channel's,
/// fuser's own, one for requests and one for I/O. A child process counts as one more while it starts.
const FEWEST_THREADS: u64 = 7;
/// The address space of a thread's stack, and of the buffer that fuser gives each that serves requests.
const STACK: u64 = 2 * MIB + (64 << 10);
const REQUEST_BUFFER: u64 = 16 * MIB + (64 << 10);
/// The least heap that a daemon starts with.
const HEAP: u64 = 32 * MIB;
/// With this much address space to spare, each thread can have a heap of its own from glibc.
const AMPLE_SPACE: u64 = 8 << 30;
/// The most that a thread of `pack` needs, with its frames, at any level.
const PACKING_THREAD: u64 = 16 * MIB;
/// The descriptors that a daemon opens, with a few for clients of its control channel.
const DESCRIPTORS: u64 = 20;

/// Lowers the numbers of threads in `options` as far as this process's limits require. If even the
/// fewest do not fit, the error names the limit. Call it before any thread starts.
pub fn fit_threads(options: &mut Options) -> Result<()> {
    let cache = options.fs.cache.buffers as u64 * BLOCK64;
    let spare = spare_threads()?.min(spare_space(cache)? / (STACK + REQUEST_BUFFER)) as usize;
    // Several threads for requests need a watchman.
    let spare = spare.saturating_sub(1);
    // Requests get two thirds of the spare threads, and I/O the rest.
    let for_requests = (spare - spare / 3).min(options.fuse.threads() - 1);
    let for_io = (spare - for_requests).min(options.fs.cache.io_threads - 1);
    options.fuse.threads = Some(1 + for_requests);
    options.fs.cache.io_threads = 1 + for_io;
    Ok(())
}

/// The error for a process or a thread that could not be started.
pub fn explain(what: &str, error: impl Into<io::Error>) -> anyhow::Error {
    add_hint(anyhow!("cannot start {what}: {}", error.into()))
}

/// Names the limit that is the likely cause of a failure to start. Others of this user's processes may
/// have taken what was there when we looked.
pub fn add_hint(error: anyhow::Error) -> anyhow::Error {
    // Libraries pass some of these errors on as text alone.
    let message = format!("{error:#}");
    // A thread that gets no stack fails as one too many does.
    let of_threads = if address_space().is_ok_and(|(limit, _)| limit != RLIM_INFINITY) {
        "-u and -v"
    } else {
        "-u"
    };
    for (errno, flag) in [(libc::EAGAIN, of_threads), (libc::ENOMEM, "-v"), (libc::EMFILE, "-n")] {
        if message.contains(&io::Error::from_raw_os_error(errno).to_string()) {
            return anyhow!("{message}; see ulimit {flag}");
        }
    }
    error
}

/// Raises the limit on descriptors as far as it goes, and fails if that is too low.
pub fn fit_descriptors() -> Result<()> {
    // Each run that shares the mount takes one more. The command does not inherit this limit.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let open = proc::open_descriptors().map_or(0, |open| open.len() as u64);
    let needed = open + DESCRIPTORS;
    ensure!(most >= needed, "the daemon needs {needed} descriptors, and ulimit -n is {most}");
    Ok(())
}

/// How many threads the daemon may take beyond the fewest.
fn spare_threads() -> Result<u64> {
    let (limit, _) = getrlimit(Resource::RLIMIT_NPROC)?;
    if limit == RLIM_INFINITY || proc::all_threads().is_some_and(|tasks| limit > 4 * tasks + 1024) {
        return Ok(u64::MAX);
    }
    let used = own_tasks();
    let left = limit.saturating_sub(used);
    // The limit does not bind root.
    ensure!(
        left >= FEWEST_THREADS || getuid().is_root(),
        "the daemon needs {FEWEST_THREADS} more threads, and ulimit -u {limit} leaves {left}"
    );
    // Spare threads come out of the first quarter of the limit, so the rest stays for jobs and for later
    // daemons. One daemon takes only a part, since others may be counting the same ones just now.
    Ok((limit / 4).saturating_sub(used + FEWEST_THREADS).min(limit / 16))
}

/// How many threads this user has, as far as we can see.
fn own_tasks() -> u64 {
    let statuses = proc::processes().into_iter().filter_map(|id| Process::Other(id).status());
    statuses.filter(|status| status.ruid == getuid().as_raw()).map(|status| status.threads).sum()
}

/// The lower of the two limits on address space, and its flag.
fn address_space() -> Result<(u64, &'static str)> {
    let (all, _) = getrlimit(Resource::RLIMIT_AS)?;
    let (data, _) = getrlimit(Resource::RLIMIT_DATA)?;
    Ok(if data < all { (data, "-d") } else { (all, "-v") })
}

/// Has a command that is no daemon waste no address space, and exit with `failure` if it runs out. Call it
/// before any thread starts.
pub fn fit_memory(failure: u8) {
    if address_space().is_ok_and(|(limit, _)| limit != RLIM_INFINITY) {
        use_one_heap();
    }
    super::memory::exit_when_out(failure);
}

/// How many threads `pack` compresses on: one for each core, within a quarter of the address space.
pub fn packing_threads() -> Result<usize> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Ok(cores.min((address_space()?.0 / 4 / PACKING_THREAD).max(1) as usize))
}

/// How many bytes of address space the daemon may spend on threads beyond the fewest.
fn spare_space(cache: u64) -> Result<u64> {
    let (limit, flag) = address_space()?;
    if limit.saturating_sub(cache) >= AMPLE_SPACE {
        return Ok(u64::MAX);
    }
    use_one_heap();
    let own_size = Process::This.stat().map_or(0, |stat| stat.vsize);
    // The buffers' headers and hash queues take up to a sixteenth as much as the buffers.
    let needed = own_size + cache + cache / 16 + FEWEST_THREADS * STACK + REQUEST_BUFFER + HEAP;
    ensure!(
        limit >= needed,
        "the daemon needs {} KiB with this cache=, and ulimit {flag} is {}",
        needed >> 10,
        limit >> 10
    );
    // The heap grows with the files in use, and gets the other half.
    Ok((limit - needed) / 2)
}

/// Keeps glibc from setting 64 MiB of address space aside for each thread's heap.
#[allow(unsafe_code)]
fn use_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}
