//! Reading files and symlinks.

use nix::errno::Errno;
use zerocopy::IntoBytes;

use super::readahead::SMALL_FILE;
use super::{Fs, Inode};
use crate::error::{Result, ensure};
use crate::layout::{self, BLOCK, BLOCK64, BODY, Bytes, FileType, Ino, Kind};

impl Inode {
    pub(super) fn ensure_file(&self) -> Result<()> {
        ensure(!self.is_dir(), Errno::EISDIR)?;
        ensure(self.file_type() == FileType::File, Errno::EINVAL)
    }
}

impl Fs {
    /// Reads at `offset` into `out`. The count is short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let core = self.iget(ino)?;
        let ip = core.inode.read();
        ip.ensure_file()?;
        self.note_access(&ip);
        let len = ip.size.saturating_sub(offset).min(out.len() as u64) as usize;
        if len == 0 {
            return Ok(0);
        }
        // A pass over a file that is larger than the cache would only push everything else out.
        let sequential = self.read_ahead(&core, &ip, &(offset..offset + len as u64));
        let passing = sequential && ip.size_in_blocks() as usize > self.options.cache.buffers;

        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let mut skip = (at % BLOCK64) as usize;
            let blocks = (skip + len - done).div_ceil(BLOCK) as u32;
            let extent = self.bmap(&ip, (at / BLOCK64) as u32, blocks)?;
            let Some(first) = extent.start else {
                let count = (extent.len as usize * BLOCK - skip).min(len - done);
                out[done..done + count].fill(0);
                done += count;
                continue;
            };
            if at == 0 && ip.size_in_blocks() <= SMALL_FILE {
                self.read_neighbouring_files(first, extent.len);
            }
            let mut run =
                self.cache().bread_run(self.disk().addr(first, Kind::Data), extent.len)?;
            for buf in run.iter_mut() {
                let count = (BLOCK - skip).min(len - done);
                out[done..done + count].copy_from_slice(&buf[skip..skip + count]);
                if passing && skip + count == BLOCK {
                    buf.mark_old();
                }
                (done, skip) = (done + count, 0);
            }
        }
        Ok(len)
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        let core = self.iget(ino)?;
        let ip = core.inode.read();
        ensure(ip.file_type() == FileType::Symlink, Errno::EINVAL)?;
        self.note_access(&ip);
        let size = ip.size as usize;
        if ip.content().is_none() {
            return Ok(ip.addr.as_bytes()[..size].to_vec());
        }
        let mut target = Vec::new();
        for lbn in 0..size.div_ceil(BODY) as u32 {
            let block = self.bmap(&ip, lbn, 1)?.start;
            let block = block.ok_or_else(|| self.bad_inode(ino, "has lost its target"))?;
            target.extend(layout::body::<Bytes>(
                &self.disk().read(block, Kind::Symlink.of(ino.0, lbn))?,
            ));
        }
        target.truncate(size);
        Ok(target)
    }

    /// The first offset from `offset` on that is in data, or in a hole. The end counts as a hole.
    pub fn seek(&self, ino: Ino, offset: u64, data: bool) -> Result<u64> {
        let core = self.iget(ino)?;
        let ip = core.inode.read();
        ip.ensure_file()?;
        ensure(offset < ip.size, Errno::ENXIO)?;
        let (mut lbn, end) = ((offset / BLOCK64) as u32, ip.size_in_blocks());
        while lbn < end {
            let extent = self.bmap(&ip, lbn, end - lbn)?;
            if extent.start.is_some() == data {
                return Ok(offset.max(u64::from(lbn) * BLOCK64));
            }
            lbn += extent.len;
        }
        ensure(!data, Errno::ENXIO).map(|()| ip.size)
    }
}
