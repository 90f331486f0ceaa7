//! What takes every layer: commits on request and in the background, recovery, and the end.

use super::Fs;
use super::txn::{Due, Excuse};
use crate::error::Result;
use crate::journal::Leave;
use crate::layout::UNFINISHED;

impl Fs {
    /// Finishes what a crash interrupted. A writer calls it once, before its first change.
    pub fn recover(&self) -> Result<()> {
        if self.options.read_only || self.is_clean() {
            return Ok(());
        }
        let mut op = self.begin()?;
        op.excuse(Excuse::Cures);
        op.make_room()?;
        op.finish_orphans()
    }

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
        // The room that this gives back to the host may be what the commit needs.
        op.release_freed();
        let mut commit = op.close_transaction()?;
        drop(op);
        commit.finish()?;
        drop(commit);
        if self.options.discard {
            self.begin_own().release_freed();
        }
        Ok(())
    }

    /// Commits changes when the filesystem is idle or they grow old, until `close`.
    pub fn commit_in_background(&self) {
        while let Some(due) = self.activity.wait_until_due() {
            let result = match due {
                Due::Running => self.sync().and_then(|()| self.give_back_room()),
                Due::Closed => self.journal.wait_for_commit(),
            };
            match result {
                Ok(()) => {}
                Err(_) if !self.journal.is_running() => return,
                Err(error) => {
                    log::error!("not everything is on disk, and will be tried again: {error}");
                    self.activity.note();
                }
            }
        }
    }

    /// Gives the host back room that has been taken and is not in use.
    fn give_back_room(&self) -> Result<()> {
        let mut op = self.begin_own();
        if op.host.is_budget_spent() {
            op.give_back_ahead();
        }
        if self.options.discard && op.log().is_open() && !op.closed {
            op.shrink_log()?;
        }
        Ok(())
    }

    /// Frees the files that were unlinked while in use, commits, and marks the image clean. Later
    /// changes are refused.
    pub fn close(&self) -> Result<()> {
        self.activity.end();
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
            op.set_features(op.sb().read_features & !UNFINISHED)?;
        }
        // Commit first, so that trouble with one orphan costs nothing else. If this fails, it may be
        // waiting for an orphan's block, and the checkpoint tries again.
        let _ = op.commit();
        let finished = op.finish_orphans();
        op.with_room(|op| op.checkpoint(Leave::Clean))?;
        op.release_freed();
        op.give_back_ahead();
        finished
    }
}
