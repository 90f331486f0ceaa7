//! A step: changes that reach the disk together or not at all.

use std::ops::{Deref, DerefMut};

use nix::errno::Errno;

use super::{STEP_DATA, STEP_METADATA};
use crate::cache::{BlockNo, Buf, Run};
use crate::error::{Error, Result};
use crate::fs::{Fs, Writer};
use crate::journal::{Fill, Overwrite};
use crate::layout::Superblock;

/// What a step has run out of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lack {
    Blocks,
    Inodes,
}

pub struct Step<'a> {
    pub fs: &'a Fs,
    writer: &'a mut Writer,
    /// Whether it has changed metadata, and so can no longer be refused.
    has_changed: bool,
    /// What it has run out of. It is run again if there is more to be had.
    lack: Option<Lack>,
    overwrite: Overwrite,
}

impl<'a> Step<'a> {
    pub(super) fn new(fs: &'a Fs, writer: &'a mut Writer) -> Self {
        Self { fs, overwrite: writer.txn.overwrite, writer, has_changed: false, lack: None }
    }

    /// Stops the journal if the step has failed half-way. Returns what it has lacked, if anything.
    pub(super) fn end<T>(mut self, result: &Result<T>) -> Option<Lack> {
        if std::mem::take(&mut self.has_changed)
            && let Err(error) = result
        {
            self.fs.journal.stop(error);
        }
        self.lack
    }

    /// The calls that can refuse a step for want of room make this check, so that a misplaced one
    /// is found by any test.
    pub fn assert_unchanged(&self) {
        assert!(!self.has_changed, "a step must make its checks before its first change");
    }

    /// Asks to be run again with more of what it lacks. The step must end by returning this error.
    pub fn again_with(&mut self, lack: Lack) -> Error {
        self.assert_unchanged();
        self.lack = Some(lack);
        Errno::EAGAIN.into()
    }

    /// Makes a change that is whole by itself, so that the step may still be refused after it.
    pub fn on_its_own(&mut self, change: impl FnOnce(&mut Self)) {
        let had_changed = self.has_changed;
        change(self);
        self.has_changed = had_changed;
    }

    /// Adds a changed metadata block to the transaction, and releases it.
    pub fn write(&mut self, buf: Buf<'_>) {
        self.has_changed = true;
        self.writer.txn.log.write(self.fs.disk(), buf);
    }

    /// The superblock, to change. The commit logs it.
    pub fn sb_mut(&mut self) -> &mut Superblock {
        self.has_changed = true;
        &mut self.writer.txn.sb
    }

    /// How many blocks of file data this step may change. It must find buffers for them even if
    /// every write under way fails.
    pub fn data_room(&self) -> u32 {
        let buffers = self.fs.options.cache.buffers as u32 / 8;
        self.log().room().saturating_sub(STEP_METADATA).min(buffers).max(STEP_DATA)
    }

    /// Releases changed file data. The journal decides whether it is written in place.
    pub fn write_data(&mut self, run: Run<'_>, fill: Fill) {
        self.writer.txn.log.write_data(self.fs.disk(), run, self.overwrite, fill);
    }

    /// Makes this step's overwrites happen with the transaction or not at all, even without checksums.
    pub fn log_overwrites(&mut self) {
        self.overwrite = Overwrite::Logged;
    }

    /// Says that this step replaces a user's bytes in these blocks. The old ones must not outlast the unmount.
    pub fn note_overwrite(&mut self, first: BlockNo, count: u32) {
        self.writer.txn.log.note_overwrite(first, count);
    }

    /// Fills blocks of file data with zeros.
    pub fn zero_data(&mut self, first: BlockNo, count: u32) -> Result<()> {
        self.writer.txn.log.zero_data(self.fs.disk(), first, count)
    }

    /// Says that these blocks are new, or read as zeros, and that this transaction exposes their content.
    pub fn note_unvouched(&mut self, first: BlockNo, count: u32) {
        self.writer.txn.log.note_unvouched(first, count);
    }

    /// Says that the transaction must not outlive a crash without its file data.
    pub fn expose_data(&mut self) {
        self.writer.txn.log.expose_data();
    }

    /// Says that the transaction must not outlive a crash without what the device has been given
    /// outside the journal, such as a new length.
    pub fn flush_before_commit(&mut self) {
        self.writer.txn.log.flush_before_commit();
    }
}

impl Drop for Step<'_> {
    /// Only a panic ends a step without `end`. A program may outlive that, and must not commit half a step.
    fn drop(&mut self) {
        if self.has_changed {
            self.fs.journal.stop(&Error::Unusable("a panic has interrupted a change".into()));
        }
    }
}

impl Deref for Step<'_> {
    type Target = Writer;

    fn deref(&self) -> &Writer {
        self.writer
    }
}

impl DerefMut for Step<'_> {
    fn deref_mut(&mut self) -> &mut Writer {
        self.writer
    }
}
