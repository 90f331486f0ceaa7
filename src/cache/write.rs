//! Writing a run of buffers on its holder's thread.

use std::time::Instant;

use super::batch::Run;
use super::io::{Direction, Job, Place};
use super::pool::BufId;
use super::watch::Call;
use super::{BlockNo, Locked, Pool, Result, Shared};

impl Pool {
    /// Makes as few requests as possible to write some locked buffers.
    fn write_jobs(&mut self, ids: impl Iterator<Item = BufId>) -> Vec<Job> {
        let mut jobs = Vec::<Job>::new();
        for id in ids {
            let mut job = Job { awaited: true, ..self.job(Direction::Write, id) };
            // A redirected block is read again, and its place is soon reused.
            job.stream &= self[id].block == Some(job.first);
            let rest = match jobs.last_mut() {
                Some(last) => last.merge(job),
                None => Some(job),
            };
            jobs.extend(rest);
        }
        jobs
    }
}

impl Shared {
    /// Carries out all `jobs`, even if one fails. Their buffers stay locked.
    fn write_all(&self, pool: &mut Locked<'_>, jobs: &[Job]) -> Result<()> {
        let began = Instant::now();
        let results = jobs.iter().map(|job| self.transfer(pool, job));
        let result = results.fold(Ok(()), Result::and);
        pool.note_wait(Some(began));
        result
    }
}

impl Run<'_> {
    /// `bwrite` for each buffer.
    pub(crate) fn bwrite(mut self) -> Result<()> {
        let cache = self.cache;
        let mut pool = cache.pool.lock();
        let ids =
            Vec::from_iter(self.bufs.drain(..).map(|buf| buf.hand_over(&mut pool, Call::Bwrite)));
        for &id in &ids {
            pool.delay(id);
        }
        let jobs = pool.write_jobs(ids.iter().copied());
        let result = cache.write_all(&mut pool, &jobs);
        for id in ids {
            cache.brelse(&mut pool, id);
        }
        result
    }

    /// Copies to their own addresses the blocks that are kept at a place that `is_wanted` picks, and ends
    /// their redirection. They must not be delayed writes. If a write fails, they stay where they were.
    pub(crate) fn move_home(self, is_wanted: impl Fn(BlockNo) -> bool) -> Result<()> {
        let mut pool = self.cache.pool.lock();
        let dev = pool[self[0].id].dev;
        let mut moves: Vec<(BufId, BlockNo, Place)> = Vec::new();
        for buf in self.iter() {
            let place = pool.place(buf.id);
            if is_wanted(place.at) {
                pool.attached(dev).moved.remove(&buf.block());
                moves.push((buf.id, buf.block(), place));
            }
        }
        let jobs = pool.write_jobs(moves.iter().map(|&(id, ..)| id));
        let result = self.cache.write_all(&mut pool, &jobs);
        if result.is_err() {
            pool.attached(dev)
                .moved
                .extend(moves.into_iter().map(|(_, block, place)| (block, place)));
        }
        drop(pool);
        result
    }
}
