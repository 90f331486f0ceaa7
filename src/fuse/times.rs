//! Keeping a modification time that is set while a mapping has dirty pages.
//!
//! We learn of a write through a mapping only when the kernel sends its page, and that changes the time. So
//! before such a request is answered, the kernel is made to send those pages, and the time is set again.
//!
//! Linux lets nothing interrupt that wait. If we are killed while there are pages to send, the waiting thread
//! keeps the connection open until someone aborts it. The only other way to get them is to answer with a wrong
//! size, at which an append could then write.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fuser::ReplyAttr;

use super::adapter::{Adapter, Connection};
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
        let result = self.guard_time(file).and_then(|()| work());
        turn.before_reply(0);
        let set = match result {
            Ok(set) if set.attr.kind == fuser::FileType::RegularFile && set.attr.size > 0 => set,
            result => return reply.send(result),
        };
        let pending = PendingTime { file, is_synchronous: self.options.sync, reply, set };
        let connection = self.connection.wait();
        // tar sets the time of each file, and must not pay to wake a thread. So this one waits for the pages
        // itself, if another is sure to be left to receive them.
        if self.time_setters.fetch_add(1, Relaxed) + 1 < self.options.threads() {
            pending.answer(connection);
        } else {
            connection.pending_times.send(pending).expect("the collector never ends");
        }
        self.time_setters.fetch_sub(1, Relaxed);
    }
}

/// A request that is answered once the kernel has sent the file's pages.
pub struct PendingTime {
    file: Ino,
    is_synchronous: bool,
    reply: ReplyAttr,
    set: Attr,
}

impl PendingTime {
    pub fn answer(self, connection: &Connection) {
        connection.kernel.invalidate_pages(self.file, &(0..MAX_FILE_SIZE));
        let result = self.set_again(&connection.fs);
        self.reply.send(result);
    }

    fn set_again(&self, fs: &Fs) -> Result<Attr> {
        let mtime = self.set.attr.mtime.into();
        if fs.stat(self.file)?.mtime == mtime {
            return Ok(self.set);
        }
        fs.setattr(self.file, &Change { mtime: Some(mtime), ..Change::default() })?;
        if self.is_synchronous {
            fs.sync()?;
        }
        // The pages may have changed the count of blocks.
        Ok(Attr { ttl: Duration::ZERO, ..self.set })
    }
}
