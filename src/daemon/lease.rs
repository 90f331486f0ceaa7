//! The write lease on the image, which holds up another program's `open` until we have committed.
//!
//! The lease is yielded to each such program, and taken again once that has closed the image.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use crate::device::ImageHandle;

/// While someone has the image open, we try for the lease again after this long at first.
const FIRST_RETRY: Duration = Duration::from_millis(5);
/// The wait doubles with each try, up to this.
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// Slurm suspends a job with SIGTSTP and, a few seconds later, SIGSTOP. A stopped daemon could not
/// yield the lease, so it goes without for this long after the first.
const SUSPENSION: Duration = Duration::from_secs(30);

pub struct Lease {
    image: Arc<ImageHandle>,
    wait: Duration,
    /// When to try for it next, if we do not have it.
    pub next_try: Option<Instant>,
}

impl Lease {
    pub fn take(image: Arc<ImageHandle>) -> Self {
        let mut lease = Self { image, wait: FIRST_RETRY, next_try: None };
        lease.try_again();
        lease
    }

    pub fn try_again(&mut self) {
        self.next_try = None;
        // Any other error means that the host has no leases.
        if self.image.take_lease() == Err(Errno::EAGAIN) {
            self.next_try = Some(Instant::now() + self.wait);
            self.wait = (self.wait * 2).min(LONGEST_RETRY);
        }
    }

    pub fn yield_to_opener(&mut self) {
        self.yield_for(FIRST_RETRY);
    }

    pub fn yield_for_suspension(&mut self) {
        self.yield_for(SUSPENSION);
    }

    fn yield_for(&mut self, time: Duration) {
        self.image.yield_lease();
        self.wait = FIRST_RETRY;
        self.next_try = Some(Instant::now() + time);
    }
}
