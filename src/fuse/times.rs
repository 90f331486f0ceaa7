//! Keeping a modification time that is set while a mapping has dirty pages.
//!
//! We learn of a write through a mapping only when the kernel sends its page, and that changes the time. So
//! before such a request is answered, the kernel is made to send those pages, and the time is set again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use fuser::ReplyAttr;

use super::adapter::Adapter;
use super::reply::{Attr, Reply};
use crate::error::Result;
use crate::fs::{Change, Fs};
use crate::layout::{Ino, MAX_FILE_SIZE};

/// The newest files that have only been written, through descriptors that cannot be mapped. tar and cp set
/// the time of each, and must not pay for a thread, or lose the kernel's pages.
#[derive(Default)]
pub struct Unmapped([AtomicU32; 32]);

impl Unmapped {
    fn slot(&self, file: Ino) -> &AtomicU32 {
        &self.0[file.0 as usize % self.0.len()]
    }

    pub fn add(&self, file: Ino) {
        self.slot(file).store(file.0, Relaxed);
    }

    /// Notes a request that may come from a program that maps the file.
    pub fn remove(&self, file: Ino) {
        if self.contains(file) {
            self.slot(file).store(0, Relaxed);
        }
    }

    fn contains(&self, file: Ino) -> bool {
        self.slot(file).load(Relaxed) == file.0
    }
}

impl Adapter {
    /// Serves a request whose `work` gives `file` a modification time of the caller's choice.
    pub fn set_time_and_reply(
        &self,
        file: Ino,
        reply: ReplyAttr,
        work: impl FnOnce() -> Result<Attr>,
    ) {
        let mut turn = self.begin_turn();
        let result = work();
        turn.before_reply(0);
        match result {
            Ok(set)
                if set.attr.kind == fuser::FileType::RegularFile
                    && set.attr.size > 0
                    && !self.unmapped.contains(file) =>
            {
                let (fs, is_synchronous) = (self.fs.clone(), self.options.sync);
                let pending = PendingTime { fs, file, is_synchronous, answer: Some((reply, set)) };
                self.kernel().in_background(move |kernel| {
                    kernel.invalidate_pages(file, &(0..MAX_FILE_SIZE));
                    drop(pending);
                });
            }
            result => reply.send(result),
        }
    }
}

/// A request that waits for a thread of its own. It is answered when it is dropped, even if no thread
/// could be started.
struct PendingTime {
    fs: Arc<Fs>,
    file: Ino,
    is_synchronous: bool,
    answer: Option<(ReplyAttr, Attr)>,
}

impl PendingTime {
    fn set_again(&self, set: Attr) -> Result<Attr> {
        let mtime = set.attr.mtime.into();
        if self.fs.stat(self.file)?.mtime == mtime {
            return Ok(set);
        }
        self.fs.setattr(self.file, &Change { mtime: Some(mtime), ..Change::default() })?;
        if self.is_synchronous {
            self.fs.sync()?;
        }
        // The pages may have changed the count of blocks.
        Ok(Attr { ttl: Duration::ZERO, ..set })
    }
}

impl Drop for PendingTime {
    fn drop(&mut self) {
        if let Some((reply, set)) = self.answer.take() {
            reply.send(self.set_again(set));
        }
    }
}
