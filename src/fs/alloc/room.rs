//! Running a step, and finding room for it when the filesystem or its host is full.

use crate::error::{Error, Result};
use crate::fs::txn::{Operation, Step};
use crate::journal::Leave;

impl Operation<'_> {
    /// Runs one step. If it lacks blocks, inodes or room on the host, and more can be had, it runs again.
    pub fn step<T>(&mut self, mut work: impl FnMut(&mut Step<'_>) -> Result<T>) -> Result<T> {
        self.with_room(|op| {
            loop {
                op.make_room()?;
                // A checkpoint may have freed more.
                op.release_freed();
                match op.try_step(&mut work) {
                    (_, Some(lack)) => op.remedy_lack(lack)?,
                    (result, None) => return result,
                }
            }
        })
    }

    /// Runs `work`, and runs it again for as long as a full host refuses it and can be given some room.
    pub fn with_room<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        loop {
            self.release_freed();
            let result = work(self);
            // If no room can be released, the first error is still the one to report.
            if !result.as_ref().is_err_and(Error::is_full_host)
                || !self.release_room().unwrap_or(false)
            {
                return result;
            }
        }
    }

    /// Sets the features that a reader must know, in a step of its own.
    pub fn set_features(&mut self, features: u32) -> Result<()> {
        self.step(|step| {
            step.sb_mut().read_features = features;
            Ok(())
        })
    }

    /// Gives a full host some room that the image does not need: that of free blocks, or else that of the
    /// log. Returns whether there was any to try.
    fn release_room(&mut self) -> Result<bool> {
        if let Some(group) = self.host.roomy_groups.pop_first() {
            let data = self.sb().data(group);
            self.give_back_free(data)?;
        } else if self.freed.count() > 0 {
            self.commit()?;
        } else {
            return self.shrink_log();
        }
        Ok(true)
    }

    /// Empties the log and gives back most of its room, if it has taken much. Returns whether it had.
    pub fn shrink_log(&mut self) -> Result<bool> {
        if !self.take_log_surplus() {
            return Ok(false);
        }
        self.checkpoint(Leave::Open)?;
        let slots = self.shorten_log();
        self.give_back(slots)?;
        Ok(true)
    }
}
