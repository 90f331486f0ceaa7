//! Writing files.

use nix::errno::Errno;

use super::txn::Txn;
use super::{Fs, Inode};
use crate::cache::Addr;
use crate::error::{Result, ensure};
use crate::layout::{BLOCK, BLOCK64, FANOUT, Ino, Kind, MAX_FILE_SIZE};

impl Fs {
    /// Writes `data` at `offset`. The count is short if an error came after some was written.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        if data.is_empty() {
            return Ok(0);
        }
        ensure(offset < MAX_FILE_SIZE, Errno::EFBIG)?;
        let data = &data[..(MAX_FILE_SIZE - offset).min(data.len() as u64) as usize];
        let mut done = 0;
        let result = self.change(|tx| {
            tx.update(ino, |tx, ip| {
                ip.ensure_file()?;
                tx.zero_past_end(ip, offset)?;
                while done < data.len() {
                    if done > 0 {
                        tx.step()?;
                    }
                    let count = tx.write_run(ip, offset + done as u64, &data[done..])?;
                    tx.touch(ip);
                    tx.iupdate(ip)?;
                    done += count;
                }
                Ok(())
            })
        });
        if done == 0 || self.journal.check_running().is_err() {
            result?;
        }
        Ok(done)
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

impl Txn<'_> {
    /// Writes as much of `data` as goes to consecutive blocks, as one step. Returns how much.
    fn write_run(&mut self, ip: &mut Inode, offset: u64, data: &[u8]) -> Result<usize> {
        let (lbn, skip) = ((offset / BLOCK64) as u32, (offset % BLOCK64) as usize);
        let mut extent = self.fs.bmap(ip, lbn, (skip + data.len()).div_ceil(BLOCK) as u32)?;
        let fresh = extent.start.is_none();
        let most = data.len().min(extent.len as usize * BLOCK - skip);
        self.make_way(ip, extent.start, skip, &data[..most])?;
        match extent.start {
            None => self.reserve(extent.cost())?,
            // A copy of the image, or an earlier release, may have made holes of its zeros.
            Some(first) if self.backing.end_of(first.get()) < first.get() + extent.len => {
                let run = self.fs.bmap(ip, lbn, FANOUT)?.len;
                self.back(first, extent.len, first.get() + run)?;
            }
            Some(_) => {}
        }
        extent.len = extent.len.min(self.data_room());
        let (first, count) = match extent.start {
            Some(first) => (first, extent.len),
            None => self.map(ip, lbn, extent)?,
        };
        let data = &data[..data.len().min(count as usize * BLOCK - skip)];
        let end = offset + data.len() as u64;
        if fresh || end > ip.size {
            self.log.expose_data();
        }
        // Once a file has filled most of the cache, the rest of it should not evict what is left.
        let passing = end > ip.size && lbn as usize > self.fs.options.cache.buffers / 4 * 3;
        // The host is slow to write a large file's scattered blocks from its cache, and need not keep them.
        let stream = passing || ip.size_in_blocks() as usize > self.fs.options.cache.buffers;
        self.fill(
            self.fs.disk().addr(first, Kind::Data).streamed(stream),
            skip,
            data,
            fresh,
            passing,
        )?;
        ip.size = ip.size.max(end);
        Ok(data.len())
    }

    /// Copies `data` into the blocks from `addr` on, after `skip` bytes. Only a block that is
    /// partly written, and not `fresh`, is read.
    pub fn fill(
        &mut self,
        mut addr: Addr,
        mut skip: usize,
        mut data: &[u8],
        fresh: bool,
        passing: bool,
    ) -> Result<()> {
        let (disk, cache) = (self.fs.disk(), self.fs.cache());
        while !data.is_empty() {
            let mut run = match if skip == 0 { data.len() / BLOCK } else { 0 } {
                0 if !fresh => cache.breada_run(addr, 1, &[])?,
                whole => cache.getblk_run(addr, whole.max(1) as u32)?,
            };
            for buf in run.iter_mut() {
                let (part, rest) = data.split_at(data.len().min(BLOCK - skip));
                if fresh && part.len() < BLOCK {
                    buf.fill(0);
                }
                buf[skip..skip + part.len()].copy_from_slice(part);
                if passing {
                    buf.mark_old();
                }
                self.log.note_data(disk, buf);
                (addr, skip, data) = (addr.plus(1), 0, rest);
            }
            run.bdwrite();
        }
        Ok(())
    }
}
