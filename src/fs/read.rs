//! Reading files and symlinks.

use nix::errno::Errno;
use zerocopy::IntoBytes;

use super::{Fs, Inode};
use crate::cache::Buf;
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
        self.lend(ino, offset, out.len(), |bytes| {
            out[..bytes.len()].copy_from_slice(bytes);
            bytes.len()
        })
    }

    /// Shows `borrow` the `len` bytes at `offset`, or those up to the end of the file. If they are
    /// in one piece in the cache, as they usually are, they are not copied but stay locked meanwhile.
    pub fn lend<T>(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        borrow: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        let core = self.iget(ino)?;
        let ip = core.inode.read();
        ip.ensure_file()?;
        self.note_access(&ip);
        let len = ip.size.saturating_sub(offset).min(len as u64) as usize;
        let (mut ahead, passing) = match len {
            0 => Default::default(),
            _ => self.ahead_in_file(&core, &ip, &(offset..offset + len as u64)),
        };

        let mut copied = Vec::new();
        while copied.len() < len {
            let (at, left) = (offset + copied.len() as u64, len - copied.len());
            let skip = (at % BLOCK64) as usize;
            let extent =
                self.bmap(&ip, (at / BLOCK64) as u32, (skip + left).div_ceil(BLOCK) as u32)?;
            let Some(first) = extent.start else {
                copied.resize(len.min(copied.len() + extent.len as usize * BLOCK - skip), 0);
                continue;
            };
            ahead.extend(self.ahead_on_disk(&ip, first, extent.len));
            let addr = self.disk().addr(first, Kind::Data).streamed(passing);
            let mut run = self.cache().breada_run(addr, extent.len, &std::mem::take(&mut ahead))?;
            let end = (skip + left).min(run.len() * BLOCK);
            if passing {
                run[..end / BLOCK].iter_mut().for_each(Buf::mark_old);
            }
            if let Some(bytes) = run.contiguous().filter(|_| end - skip == len) {
                return Ok(borrow(&bytes[skip..end]));
            }
            copied.reserve(left);
            for (buf, start) in run.iter().zip((0..).step_by(BLOCK)) {
                copied.extend_from_slice(&buf[skip.saturating_sub(start)..BLOCK.min(end - start)]);
            }
        }
        // If all was a hole.
        self.cache().read_spans(&ahead);
        Ok(borrow(&copied))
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
