//! When commits happen: on request, in the background, and at the end.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Fs;
use crate::error::Result;
use crate::journal::Leave;
use crate::layout::UNFINISHED;

/// A pause this long counts as idle.
const IDLE: Duration = Duration::from_millis(250);
/// Under constant load, a commit starts when the oldest change is this old.
const MAX_AGE: Duration = Duration::from_millis(4500);
/// In a hurry, this takes the place of both.
const HURRIED: Duration = Duration::from_millis(20);

/// Tells the committer that there is work.
#[derive(Default)]
pub(super) struct Activity {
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

    /// Sleeps until a commit is due. Returns false when the filesystem has been closed.
    fn wait_until_due(&self) -> bool {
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

impl Fs {
    /// Makes every finished operation durable. Callers that arrive during a commit share the next.
    pub fn sync(&self) -> Result<()> {
        if self.options.read_only {
            return Ok(());
        }
        let mine = self.writer.lock().log().sequence;
        // Wait without the writer's lock, so that others can add to the transaction meanwhile.
        self.journal.wait_for_commit()?;
        if self.journal.is_durable(mine) {
            return Ok(());
        }
        let mut op = self.begin_own();
        if op.log().sequence > mine {
            // Another caller has closed our transaction, and is committing it.
            drop(op);
            return self.journal.wait_for_commit();
        }
        op.finish_postponed();
        op.store_atimes();
        let mut commit = op.close_transaction()?;
        drop(op);
        commit.finish()?;
        drop(commit);
        if self.options.discard {
            self.begin_own().release_freed();
        }
        Ok(())
    }

    /// Has every change committed within moments from now on, since we may soon be killed.
    pub fn hurry(&self) {
        if !self.activity.hurried.swap(true, Relaxed) {
            let _ended = self.activity.ended.lock();
            self.activity.wake.notify_one();
        }
    }

    /// Commits changes when the filesystem is idle or they grow old, until `close`.
    pub fn commit_in_background(&self) {
        while self.activity.wait_until_due() {
            match self.sync() {
                Ok(()) => {
                    let mut op = self.begin_own();
                    if op.host.is_budget_spent() {
                        op.give_back_ahead();
                    }
                }
                Err(_) if !self.journal.is_running() => return,
                Err(error) => {
                    log::error!("not everything is on disk, and will be tried again: {error}");
                    // Trying again that often would only flood the log.
                    self.activity.hurried.store(false, Relaxed);
                    self.activity.note();
                }
            }
        }
    }

    /// Frees the files that were unlinked while in use, commits, and marks the image clean. Later
    /// changes are refused.
    pub fn close(&self) -> Result<()> {
        *self.activity.ended.lock() = true;
        self.activity.wake.notify_all();
        let mut op = self.begin_own();
        if self.options.read_only || op.closed {
            return self.journal.check_running();
        }
        op.store_atimes();
        op.closed = true;
        if !op.log().is_open() {
            return self.journal.check_running();
        }
        if op.sb().read_features & UNFINISHED != 0 {
            // The filesystem that `format` began is whole with this commit.
            op.step(|step| {
                step.sb_mut().read_features &= !UNFINISHED;
                Ok(())
            })?;
        }
        // Commit first, so that trouble with one orphan costs nothing else. If this fails, it may be
        // waiting for an orphan's block, and the checkpoint tries again.
        let _ = op.commit();
        let finished = op.finish_orphans();
        op.checkpoint(Leave::Clean)?;
        op.give_back_ahead();
        finished
    }
}
