//! `writei`: writing files.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;

use super::log_cleanup;
use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::fs::inode::{Change, Inode};
use crate::fs::txn::{Operation, Step};
use crate::layout::{BLOCK, BLOCK64, Ino, MAX_FILE_SIZE};

impl Fs {
    /// Writes `data` at `offset`. The count is short if an error came after some was written.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        if data.is_empty() {
            return Ok(0);
        }
        self.begin()?.write(ino, offset, data)
    }

    /// `write` at the end of the file, wherever that is. Returns where the bytes went.
    pub fn append(&self, ino: Ino, data: &[u8]) -> Result<Range<u64>> {
        let mut op = self.begin()?;
        let end = self.peek(ino)?.size;
        Ok(end..end + op.write(ino, end, data)? as u64)
    }

    /// Writes all of `data`, or fails.
    pub fn write_all(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let mut done = 0;
        while done < data.len() {
            done += self.write(ino, offset + done as u64, &data[done..])?;
        }
        Ok(())
    }
}

impl Operation<'_> {
    fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        ensure(offset < MAX_FILE_SIZE, Errno::EFBIG)?;
        let data = &data[..(MAX_FILE_SIZE - offset).min(data.len() as u64) as usize];
        let core = self.fs.iget(ino)?;
        let _content = core.content.write();
        let ip = *core.inode.read();
        ip.ensure_file()?;
        core.is_written.store(true, Relaxed);
        self.allow_lookalikes()?;
        self.zero_past_end(&ip, offset)?;
        if self.fs.options.clock.is_some() && !self.sb().has_checksums() {
            // Neither a time nor a checksum will show in the metadata that this data is new.
            self.add_to_history(data);
        }

        let mut done = 0;
        while done < data.len() {
            let rest = &data[done..];
            match self.step_on(ino, |step, ip| step.writei(ip, offset + done as u64, rest)) {
                Ok(count) => done += count,
                Err(_) if done > 0 && self.fs.journal.is_running() => break,
                Err(error) => return Err(self.fs.with_path(error)),
            }
        }
        self.secure().inspect_err(|_| log_cleanup(self.take_back(&ip)))?;
        Ok(done)
    }

    /// Cuts off what a write that has failed has added to the file that was `old`. Data that the host has
    /// refused would otherwise hold up all commits.
    fn take_back(&mut self, old: &Inode) -> Result<()> {
        let (ino, size) = (old.ino, old.size);
        let ip = self.fs.peek(ino)?;
        // If it has taken no blocks, they were preallocated, and a truncation would free them all.
        if ip.size == size || ip.blocks == old.blocks {
            return Ok(());
        }
        self.excuse_deletion(&ip);
        self.step_on(ino, |step, ip| {
            step.apply(ip, &Change { size: Some(size), ..Change::default() })
        })?;
        self.finish_truncation(ino)?;
        self.secure()
    }
}

impl Step<'_> {
    /// Writes as much of `data` at `offset` as goes to one run of blocks. Returns how much that is.
    fn writei(&mut self, ip: &mut Inode, offset: u64, data: &[u8]) -> Result<usize> {
        let lbn = (offset / BLOCK64) as u32;
        let skip = (offset % BLOCK64) as usize;
        let mut end = offset + data.len() as u64;
        let flow = self.fs.write_flow(ip, lbn, end);
        let reaches_end = end >= ip.size;

        let run = if skip > 0 || (data.len() < BLOCK && !reaches_end) {
            // Some of this block stays. It may prove to be damaged, so it has a step to itself.
            let part = &data[..data.len().min(BLOCK - skip)];
            let extent = self.fs.bmap(ip, lbn, 1)?;
            self.fs.ensure_not_lost(ip, &extent)?;
            let claimed = self.claim(ip, extent)?;
            self.patch(claimed, skip, part, flow)?;
            end = offset + part.len() as u64;
            claimed.run
        } else {
            let blocks = if reaches_end { data.len().div_ceil(BLOCK) } else { data.len() / BLOCK };
            let extent = self.fs.bmap(ip, lbn, self.data_room().min(blocks as u32))?;
            let run = self.claim(ip, extent)?.run;
            end = end.min(offset + u64::from(run.count) * BLOCK64);
            self.copy_in(run, &data[..(end - offset) as usize], flow)?;
            run
        };
        if offset < ip.size {
            self.note_overwrite(run.first, run.count);
        }
        if end > ip.size {
            ip.size = end;
            self.expose_data();
        }
        self.touch(ip);
        Ok((end - offset) as usize)
    }
}
