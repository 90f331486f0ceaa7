//! `readi`: reading files and symlinks.

use std::ops::Range;

use nix::errno::Errno;
use zerocopy::IntoBytes;

use super::flow::Recipient;
use super::readahead::Ahead;
use crate::cache::{Buf, Run};
use crate::error::{Result, ensure};
use crate::fs::Fs;
use crate::fs::inode::Inode;
use crate::layout::{self, BLOCK, BLOCK64, BODY, Bytes, FileType, Ino, Kind};

/// What `seek` looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// A part of a file that is in one run of blocks.
enum Piece<'a> {
    /// So many zeros.
    Hole(usize),
    /// These bytes of these locked buffers.
    Data(Run<'a>, Range<usize>),
}

impl Piece<'_> {
    /// Its bytes, if they are in one piece of memory.
    fn as_slice(&self) -> Option<&[u8]> {
        let Self::Data(run, bytes) = self else { return None };
        Some(&run.contiguous()?[bytes.clone()])
    }

    /// Has its buffers reused first. The next read needs the rest of a block that it ends in, unless that
    /// `ends_file`.
    fn mark_old(&mut self, ends_file: bool) {
        let Self::Data(run, bytes) = self else { return };
        let used_up = if ends_file { bytes.end.div_ceil(BLOCK) } else { bytes.end / BLOCK };
        for buf in &mut run[..used_up] {
            buf.mark_old();
        }
    }

    fn append_to(&self, out: &mut Vec<u8>) {
        match self {
            Self::Hole(len) => out.resize(out.len() + len, 0),
            Self::Data(run, bytes) => {
                for (buf, start) in run.iter().zip((0..).step_by(BLOCK)) {
                    let from = bytes.start.saturating_sub(start);
                    out.extend_from_slice(&buf[from..BLOCK.min(bytes.end - start)]);
                }
            }
        }
    }
}

impl Inode {
    pub fn ensure_file(&self) -> Result<()> {
        ensure(!self.is_dir(), Errno::EISDIR)?;
        ensure(self.file_type() == FileType::File, Errno::EINVAL)
    }
}

impl Fs {
    /// Reads at `offset` into `out`. The count is short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.read_with(ino, offset, out.len(), Recipient::MayAskAgain, |bytes| {
            out[..bytes.len()].copy_from_slice(bytes);
            bytes.len()
        })
    }

    /// Shows `use_bytes` the `len` bytes at `offset`, or those up to the end of the file. If they are
    /// in one piece in the cache, as they usually are, they are not copied but stay locked meanwhile.
    pub fn read_with<T>(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        recipient: Recipient,
        use_bytes: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        self.lock_and_read(ino, offset, len, recipient, use_bytes)
            .map_err(|error| self.with_path(error))
    }

    /// `read_with`, but its error does not give the path of a damaged file.
    pub fn lock_and_read<T>(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        recipient: Recipient,
        use_bytes: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        let core = self.iget(ino)?;
        let _content = core.content.read();
        let ip = core.inode.read();
        ip.ensure_file()?;
        self.ensure_verified(&ip)?;
        self.note_access(&ip);
        let len = ip.size.saturating_sub(offset).min(len as u64) as usize;
        if len == 0 {
            return Ok(use_bytes(&[]));
        }
        let bytes = offset..offset + len as u64;
        let mut ahead = self.ahead_in_file(&core, &ip, &bytes);
        let is_last_use = self.is_last_use(&core, &ip, recipient, ahead.flow);

        let mut copied = Vec::new();
        while copied.len() < len {
            let left = len - copied.len();
            let mut piece = self.readi(&ip, offset + copied.len() as u64, left, &mut ahead)?;
            if is_last_use {
                piece.mark_old(bytes.end == ip.size);
            }
            if let Some(bytes) = piece.as_slice()
                && bytes.len() == len
            {
                return Ok(use_bytes(bytes));
            }
            copied.reserve(left);
            piece.append_to(&mut copied);
        }
        // If the whole range was a hole, nothing has started the read-ahead yet.
        self.disk().read_ahead(&ahead.spans);
        Ok(use_bytes(&copied))
    }

    /// Reads as many of the `len` bytes at `offset` as are in one run of blocks. `ip` is locked.
    fn readi(&self, ip: &Inode, offset: u64, len: usize, ahead: &mut Ahead) -> Result<Piece<'_>> {
        let lbn = (offset / BLOCK64) as u32;
        let skip = (offset % BLOCK64) as usize;
        let blocks = (skip + len).div_ceil(BLOCK) as u32;
        let extent = self.bmap(ip, lbn, blocks)?;
        self.ensure_not_lost(ip, &extent)?;
        let hole = |blocks: u32| Piece::Hole(len.min(blocks as usize * BLOCK - skip));
        let Some(mapped) = extent.run_of(ip.ino) else { return Ok(hole(extent.len)) };

        ahead.spans.extend(self.ahead_on_disk(ip, mapped.first, mapped.count));
        self.read_beside_tables(mapped, ahead.flow);
        let expected = self.expect(mapped)?;
        if expected.is_zeros() {
            return Ok(hole(expected.run.count));
        }
        let run = self.read_verified(&expected, ahead.flow, &std::mem::take(&mut ahead.spans))?;
        let end = (skip + len).min(run.len() * BLOCK);
        Ok(Piece::Data(run, skip..end))
    }

    /// Reads a directory's logical block, unless it is a hole.
    pub fn dir_block(&self, dir: &Inode, lbn: u32) -> Result<Option<Buf<'_>>> {
        let Some(block) = self.bmap(dir, lbn, 1)?.start else { return Ok(None) };
        Ok(Some(self.disk().read(block, Kind::Directory.of(dir.ino.0, lbn))?))
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        let core = self.iget(ino)?;
        let ip = core.inode.read();
        ensure(ip.file_type() == FileType::Symlink, Errno::EINVAL)?;
        self.ensure_verified(&ip)?;
        self.note_access(&ip);
        let size = ip.size as usize;
        if ip.content().is_none() {
            return Ok(ip.addr.as_bytes()[..size].to_vec());
        }
        let mut target = Vec::new();
        for lbn in 0..size.div_ceil(BODY) as u32 {
            let block = self.bmap(&ip, lbn, 1)?.start;
            let block = block.ok_or_else(|| self.bad_inode(ino, "has lost its target"))?;
            let buf = self.disk().read(block, Kind::Symlink.of(ino.0, lbn))?;
            target.extend(layout::body::<Bytes>(&buf));
        }
        target.truncate(size);
        Ok(target)
    }

    /// The parts of a file that have been written: neither holes nor only preallocated.
    pub fn data_ranges(&self, ino: Ino) -> Result<Vec<Range<u64>>> {
        let core = self.iget(ino)?;
        let ip = core.inode.read();
        self.ensure_verified(&ip)?;
        let mut ranges = Vec::<Range<u64>>::new();
        let mut lbn = 0;
        while lbn < ip.size_in_blocks() {
            let extent = self.bmap(&ip, lbn, ip.size_in_blocks() - lbn)?;
            self.ensure_not_lost(&ip, &extent)?;
            let expected = extent.run_of(ino).map(|run| self.expect(run)).transpose()?;
            let start = u64::from(lbn) * BLOCK64;
            lbn += expected.as_ref().map_or(extent.len, |expected| expected.run.count);
            let end = ip.size.min(u64::from(lbn) * BLOCK64);
            match ranges.last_mut() {
                _ if expected.is_none_or(|expected| expected.is_zeros()) => {}
                Some(last) if last.end == start => last.end = end,
                _ => ranges.push(start..end),
            }
        }
        Ok(ranges)
    }

    /// The first offset from `offset` on that is in data, or in a hole. The end counts as a hole.
    pub fn seek(&self, ino: Ino, offset: u64, wanted: Seek) -> Result<u64> {
        let core = self.iget(ino)?;
        let ip = core.inode.read();
        ip.ensure_file()?;
        self.ensure_verified(&ip)?;
        ensure(offset < ip.size, Errno::ENXIO)?;
        let end = ip.size_in_blocks();
        let mut lbn = (offset / BLOCK64) as u32;
        while lbn < end {
            let extent = self.bmap(&ip, lbn, end - lbn)?;
            // A program that skipped a lost block would put zeros in its copy.
            let is_data = extent.start.is_some() || self.ensure_not_lost(&ip, &extent).is_err();
            let found = if is_data { Seek::Data } else { Seek::Hole };
            if found == wanted {
                return Ok(offset.max(u64::from(lbn) * BLOCK64));
            }
            lbn += extent.len;
        }
        match wanted {
            Seek::Data => Err(Errno::ENXIO.into()),
            Seek::Hole => Ok(ip.size),
        }
    }
}
