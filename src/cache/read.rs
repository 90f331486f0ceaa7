//! Reading buffers that their holder waits for.

use std::time::Instant;

use super::io::{Direction, Job};
use super::pool::Status;
use super::{Buf, Pool, Result, Shared};

impl Pool {
    /// Makes a request for the first of `bufs`, and for those that follow it on the device and are not
    /// valid either.
    fn read_job(&mut self, bufs: &[Buf<'_>]) -> Job {
        let mut job = self.job(Direction::Read, bufs[0].id);
        for buf in bufs[1..].iter().take_while(|buf| !buf.is_valid()) {
            if self.place(buf.id).at != job.first.plus(job.parts.len() as u32) {
                break;
            }
            job.parts.extend(self.job(Direction::Read, buf.id).parts);
        }
        job
    }
}

impl Shared {
    /// Reads those of `bufs` that are not valid, on this thread. They stay locked.
    #[cold]
    pub(super) fn read(&self, mut bufs: &mut [Buf<'_>]) -> Result<()> {
        let mut pool = self.pool.lock();
        let mut may_widen = true;
        while let Some(skip) = bufs.iter().position(|buf| !buf.is_valid()) {
            bufs = &mut bufs[skip..];
            let mut job = pool.read_job(bufs);
            let wanted = job.parts.len();
            let neighbours = if may_widen { pool.widen(&mut job) } else { Vec::new() };
            let began = Instant::now();
            let result = self.transfer(&mut pool, &job);
            for &id in &neighbours {
                self.brelse(&mut pool, id);
            }
            if result.is_err() && !neighbours.is_empty() {
                // The fault may lie in blocks that nobody has asked for.
                may_widen = false;
                continue;
            }
            result?;
            pool.note_read(job.parts.len(), began);
            for buf in &mut bufs[..wanted] {
                buf.status = Status::VALID;
            }
        }
        Ok(())
    }
}
