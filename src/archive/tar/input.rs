//! An archive's bytes. Headers are read once, in order. Data is kept where it can be read later:
//! in the archive if that is a plain file, or else in a temporary one.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::header::{RECORD, is_zeros};
use crate::archive::stream::{Stream, Trailer};
use crate::error::Escaped;

/// How much is read past the end marker: enough for any padding, and so to reach a checksum.
const MAX_TAIL: u64 = 64 << 20;
const TRUNCATED: &str = "the archive is truncated";

pub struct Input {
    stream: Stream<'static>,
    /// How much of the archive has been read.
    pub at: u64,
    store: Arc<File>,
    stored: u64,
    /// Whether `store` is a temporary file.
    spools: bool,
}

fn in_tmpdir(action: &str) -> String {
    format!("cannot {action} a temporary file in TMPDIR ({})", Escaped::path(&std::env::temp_dir()))
}

impl Input {
    /// `file` is what `stream` reads, if that can be read again.
    pub fn new(stream: Stream<'static>, file: Option<Arc<File>>) -> Result<Self> {
        let Some(mut store) = file else {
            let store = Arc::new(tempfile::tempfile().with_context(|| in_tmpdir("make"))?);
            return Ok(Self { stream, at: 0, store, stored: 0, spools: true });
        };
        let (position, stored) = (store.stream_position()?, store.seek(SeekFrom::End(0))?);
        store.seek(SeekFrom::Start(position))?;
        Ok(Self { stream, at: 0, store, stored, spools: false })
    }

    pub fn store(&self) -> Arc<File> {
        self.store.clone()
    }

    /// Whether it is an archive without members.
    pub fn is_empty(&mut self) -> bool {
        self.peek().is_ok_and(is_zeros)
    }

    /// The next record, or what there is of it.
    pub fn peek(&mut self) -> io::Result<&[u8]> {
        self.stream.peek(RECORD)
    }

    /// Reads `len` bytes, and steps over their padding.
    pub fn take(&mut self, len: u64) -> Result<Vec<u8>> {
        let (padded, mut bytes) = (len.next_multiple_of(RECORD as u64), Vec::new());
        self.at += self.stream.by_ref().take(padded).read_to_end(&mut bytes)? as u64;
        ensure!(bytes.len() as u64 == padded, TRUNCATED);
        bytes.truncate(len as usize);
        Ok(bytes)
    }

    /// Steps over `len` bytes and their padding, and returns where they start in the store.
    pub fn keep(&mut self, len: u64) -> Result<u64> {
        let (padded, at) =
            (len.checked_next_multiple_of(RECORD as u64).context(TRUNCATED)?, self.at);
        if self.spools {
            let kept = self.spool(padded)?;
            ensure!(kept.end - kept.start == padded, TRUNCATED);
            return Ok(kept.start);
        }
        ensure!(padded <= self.stored.saturating_sub(at), TRUNCATED);
        self.at += padded;
        if self.stream.skip_buffered(padded) < padded {
            self.store.seek(SeekFrom::Start(self.at))?;
        }
        Ok(at)
    }

    /// Copies all that is left of a stream to the store.
    pub fn keep_rest(&mut self) -> Result<Range<u64>> {
        self.spool(u64::MAX)
    }

    fn spool(&mut self, mut len: u64) -> Result<Range<u64>> {
        let (start, mut hole) = (self.stored, false);
        while len > 0
            && let bytes @ [_, ..] = self.stream.fill_buf()?
        {
            let bytes = &bytes[..len.min(bytes.len() as u64) as usize];
            hole = is_zeros(bytes);
            if !hole {
                self.store.write_all_at(bytes, self.stored).with_context(|| in_tmpdir("write"))?;
            }
            let count = self.stream.skip_buffered(len);
            (self.at, self.stored, len) = (self.at + count, self.stored + count, len - count);
        }
        if hole {
            self.store.set_len(self.stored).with_context(|| in_tmpdir("write"))?;
        }
        Ok(start..self.stored)
    }

    /// Reads past the end marker, and returns whether there is anything but zeros.
    pub fn has_more(&mut self) -> Result<bool> {
        let (mut left, mut more) = (MAX_TAIL, false);
        while left > 0 {
            match self.stream.fill_buf() {
                Ok([]) => break,
                Err(error) if Trailer::caused(&error) => return Ok(true),
                bytes => more |= !is_zeros(bytes?),
            }
            left -= self.stream.skip_buffered(left);
        }
        Ok(more)
    }
}
