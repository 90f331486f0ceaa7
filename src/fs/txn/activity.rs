//! When a commit is due, though nobody has asked for one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// A pause this long counts as idle.
const IDLE: Duration = Duration::from_millis(250);
/// Under constant load, a commit starts when the oldest change is this old.
const MAX_AGE: Duration = Duration::from_millis(4500);

/// What the committer is to do.
pub enum Due {
    /// Commit the running transaction.
    Running,
    /// Finish the commit of one that the writer has closed.
    Closed,
}

/// Tells the committer that there is work.
#[derive(Default)]
pub struct Activity {
    /// Changes since the committer last acted.
    changes: AtomicU64,
    news: Mutex<News>,
    wake: Condvar,
}

/// What ends the committer's sleep at once.
#[derive(Default, PartialEq)]
enum News {
    #[default]
    None,
    Closed,
    Ended,
}

impl Activity {
    pub fn note(&self) {
        if self.changes.fetch_add(1, Relaxed) == 0 {
            let _news = self.news.lock();
            self.wake.notify_one();
        }
    }

    /// Says that a transaction has been closed, and waits for its commit.
    pub fn note_closed(&self) {
        let mut news = self.news.lock();
        if *news == News::None {
            *news = News::Closed;
            self.wake.notify_one();
        }
    }

    pub fn end(&self) {
        *self.news.lock() = News::Ended;
        self.wake.notify_all();
    }

    /// Sleeps until a commit is due. Returns `None` when the filesystem has been closed.
    pub fn wait_until_due(&self) -> Option<Due> {
        let mut news = self.news.lock();
        self.wake
            .wait_while(&mut news, |news| *news == News::None && self.changes.load(Relaxed) == 0);
        let oldest = Instant::now();
        let mut seen = 0;
        while *news == News::None
            && seen != self.changes.load(Relaxed)
            && oldest.elapsed() < MAX_AGE
        {
            seen = self.changes.load(Relaxed);
            self.wake.wait_for(&mut news, IDLE);
        }
        match *news {
            News::None => {
                self.changes.store(0, Relaxed);
                Some(Due::Running)
            }
            News::Closed => {
                *news = News::None;
                Some(Due::Closed)
            }
            News::Ended => None,
        }
    }
}
