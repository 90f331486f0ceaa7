//! Keeping a modification time that is set while a mapping has dirty pages.
//!
//! We learn of a write through a mapping only when the kernel sends its page, and that changes the time. So
//! before such a request is answered, the kernel is made to send those pages, and the time is set again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fuser::ReplyAttr;

use super::adapter::Adapter;
use super::kernel::Kernel;
use super::reply::{Attr, Reply};
use crate::error::Result;
use crate::fs::{Change, Fs};
use crate::layout::{Ino, MAX_FILE_SIZE};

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
        let set = match result {
            Ok(set) if set.attr.kind == fuser::FileType::RegularFile && set.attr.size > 0 => set,
            result => return reply.send(result),
        };
        let (fs, is_synchronous) = (self.fs.clone(), self.options.sync);
        let pending = PendingTime { fs, file, is_synchronous, answer: Some((reply, set)) };
        let collect = move |kernel: &Kernel| {
            kernel.invalidate_pages(file, &(0..MAX_FILE_SIZE));
            drop(pending);
        };
        // tar sets the time of each file, and must not pay for a thread. So this one waits for the pages
        // itself, if another is sure to be left to receive them.
        if self.time_setters.fetch_add(1, Relaxed) + 1 < self.options.threads() {
            collect(self.kernel());
        } else {
            self.kernel().in_background(collect);
        }
        self.time_setters.fetch_sub(1, Relaxed);
    }
}

/// A request that waits for the pages. It is answered when it is dropped, even if no thread could be
/// started for it.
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
