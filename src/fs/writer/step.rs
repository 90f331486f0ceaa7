//! A step: changes that reach the disk together or not at all.

use std::ops::{Deref, DerefMut};

use nix::errno::Errno;

use super::{STEP_DATA, STEP_METADATA, Writer};
use crate::cache::{BlockNo, Buf};
use crate::disk::DataRun;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::grow::Lack;
use crate::layout::Superblock;

/// What a step may need before it can begin, and cannot do itself.
#[derive(Clone, Copy)]
pub(in crate::fs) enum Remedy {
    Checkpoint,
    /// More blocks or inodes. If there are none to be had, the step is refused.
    More(Lack),
}

pub(in crate::fs) struct Step<'a> {
    pub fs: &'a Fs,
    writer: &'a mut Writer,
    /// Whether it has changed metadata, and so can no longer be refused.
    has_changed: bool,
    remedy: Option<Remedy>,
}

impl<'a> Step<'a> {
    pub(super) fn new(fs: &'a Fs, writer: &'a mut Writer) -> Self {
        Self { fs, writer, has_changed: false, remedy: None }
    }

    /// Stops the journal if the step has failed half-way. Returns what it has asked for, if anything.
    pub(super) fn end<T>(mut self, result: &Result<T>) -> Option<Remedy> {
        if std::mem::take(&mut self.has_changed)
            && let Err(error) = result
        {
            self.fs.journal.stop(error);
        }
        self.remedy
    }

    /// The calls that can refuse a step for want of room make this check, so that a misplaced one
    /// is found by any test.
    pub fn assert_unchanged(&self) {
        assert!(!self.has_changed, "a step must make its checks before its first change");
    }

    /// Asks to be run again after `remedy`. The step must end by returning this error.
    pub fn again_after(&mut self, remedy: Remedy) -> Error {
        self.assert_unchanged();
        self.remedy = Some(remedy);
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
        self.writer.log.write(self.fs.disk(), buf);
    }

    /// The superblock, to change. The commit logs it.
    pub fn sb_mut(&mut self) -> &mut Superblock {
        self.has_changed = true;
        &mut self.writer.sb
    }

    /// How many blocks of file data this step may change. It must find buffers for them even if
    /// every write under way fails.
    pub fn data_room(&self) -> u32 {
        let buffers = self.fs.options.cache.buffers as u32 / 8;
        self.log.room().saturating_sub(STEP_METADATA).min(buffers).max(STEP_DATA)
    }

    /// Releases changed file data. The journal decides whether it is written in place.
    pub fn write_data(&mut self, run: DataRun<'_>) {
        self.writer.log.write_data(self.fs.disk(), run);
    }

    /// Releases changed file data, to be written with the transaction or not at all.
    pub fn log_data(&mut self, run: DataRun<'_>) {
        self.writer.log.log_data(self.fs.disk(), run);
    }

    /// Fills blocks of file data with zeros.
    pub fn zero_data(&mut self, first: BlockNo, count: u32) -> Result<()> {
        self.writer.log.zero_data(self.fs.disk(), first, count)
    }

    /// Says that these blocks are new, or read as zeros, and that this transaction exposes their content.
    pub fn note_unvouched(&mut self, first: BlockNo, count: u32) {
        self.writer.log.note_unvouched(first, count);
    }

    /// Says that the transaction must not outlive a crash without its file data.
    pub fn expose_data(&mut self) {
        self.writer.log.expose_data();
    }

    /// Says that the transaction must not outlive a crash without what the device has been given
    /// outside the journal, such as a new length.
    pub fn flush_before_commit(&mut self) {
        self.writer.log.flush_before_commit();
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
