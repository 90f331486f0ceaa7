//! When a commit is due, though nobody has asked for one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// A pause this long counts as idle.
const IDLE: Duration = Duration::from_millis(250);
/// Under constant load, a commit starts when the oldest change is this old.
const MAX_AGE: Duration = Duration::from_millis(4500);
/// In a hurry, this takes the place of both.
const HURRIED: Duration = Duration::from_millis(20);

/// Tells the committer that there is work.
#[derive(Default)]
pub struct Activity {
    /// Changes since the committer last acted.
    changes: AtomicU64,
    hurried: AtomicBool,
    ended: Mutex<bool>,
    wake: Condvar,
}

impl Activity {
    pub fn note(&self) {
        if self.changes.fetch_add(1, Relaxed) == 0 {
            let _ended = self.ended.lock();
            self.wake.notify_one();
        }
    }

    /// Says whether every change is to be committed within moments.
    pub fn set_hurried(&self, hurried: bool) {
        if self.hurried.swap(hurried, Relaxed) != hurried {
            let _ended = self.ended.lock();
            self.wake.notify_one();
        }
    }

    pub fn end(&self) {
        *self.ended.lock() = true;
        self.wake.notify_all();
    }

    /// Sleeps until a commit is due. Returns false when the filesystem has been closed.
    pub fn wait_until_due(&self) -> bool {
        let mut ended = self.ended.lock();
        self.wake.wait_while(&mut ended, |ended| !*ended && self.changes.load(Relaxed) == 0);
        let oldest = Instant::now();
        let mut seen = 0;
        while !*ended && seen != self.changes.load(Relaxed) && oldest.elapsed() < MAX_AGE {
            seen = self.changes.load(Relaxed);
            if self.hurried.load(Relaxed) {
                self.wake.wait_for(&mut ended, HURRIED);
                break;
            }
            self.wake.wait_for(&mut ended, IDLE);
        }
        self.changes.store(0, Relaxed);
        !*ended
    }
}
