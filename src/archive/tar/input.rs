//! An archive's bytes. They are read in order. The data is kept where it can be read again: in the
//! archive if that is a plain file, or else in a temporary one.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::header::RECORD;
use crate::archive::is_zeros;
use crate::archive::node::{Content, Store};
use crate::archive::spool::Spool;
use crate::device::Temporary;
use crate::error::Escaped;
use crate::volume::stream::{Stream, Trailer};

/// How much is read past the end marker: enough for any padding, and so to reach a checksum.
const MAX_TAIL: u64 = 64 << 20;
const TRUNCATED: &str = "the archive is truncated";

pub struct Input {
    stream: Stream<'static>,
    /// How much of the archive has been read.
    pub at: u64,
    /// The file from which members' data can be read later.
    store: Store,
    store_len: u64,
    /// Whether what is read is being copied to `store`.
    spools: bool,
    /// What takes the place of `store` then, if the data is to be kept compressed.
    compressed: Option<Arc<Spool>>,
    keeps_headers: bool,
    /// Some programs end a layer right after its last file's data, without padding.
    pub is_layer: bool,
    /// How the archive ends, once that has been reached.
    ending: Option<Ending>,
}

/// What follows an archive's last member.
#[derive(Clone, Copy)]
pub struct Ending {
    pub has_marker: bool,
    /// Whether anything but zeros follows the marker.
    pub has_more: bool,
}

fn cannot_spool() -> String {
    format!("cannot write a temporary file in TMPDIR ({})", Escaped::path(&std::env::temp_dir()))
}

/// Reads some `bytes` of a store in order.
struct Stored {
    store: Store,
    bytes: Range<u64>,
}

impl Read for Stored {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.bytes.end.saturating_sub(self.bytes.start).min(out.len() as u64);
        let count = self.store.read_at(&mut out[..len as usize], self.bytes.start)?;
        self.bytes.start += count as u64;
        Ok(count)
    }
}

impl Input {
    /// `file` is the file behind `stream`, if its bytes can be read a second time.
    pub fn new(stream: Stream<'static>, file: Option<Arc<File>>) -> Result<Self> {
        let spools = file.is_none();
        let (store, store_len): (Store, _) = match file {
            Some(mut file) => {
                let position = file.stream_position()?;
                let len = file.seek(SeekFrom::End(0))?;
                file.seek(SeekFrom::Start(position))?;
                (file, len)
            }
            None => (Arc::new(Temporary::new_in(&std::env::temp_dir())), 0),
        };
        Ok(Self {
            stream,
            at: 0,
            store,
            store_len,
            spools,
            compressed: None,
            keeps_headers: false,
            is_layer: false,
            ending: None,
        })
    }

    /// Has the headers kept too, and not only the data, so that `rewind` can be called.
    pub fn keep_headers(&mut self) {
        self.keeps_headers = true;
    }

    /// Goes back to the start, after the `ending` has been reached.
    pub fn rewind(&mut self) {
        self.spools = false;
        self.go_to(0);
    }

    /// Reads on from this byte of the store.
    fn go_to(&mut self, at: u64) {
        self.at = at;
        self.stream = Stream::new(Stored { store: self.store.clone(), bytes: at..self.store_len });
    }

    /// Keeps the data compressed in `temporary`, and returns whether it has to be kept. That rules out `rewind`.
    pub fn compress_into(&mut self, temporary: Temporary) -> io::Result<bool> {
        if self.spools {
            self.compressed = Some(Arc::new(Spool::new(temporary)?));
        }
        Ok(self.spools)
    }

    /// Where the data that `keep` has stepped over can be read.
    pub fn store(&self) -> Content {
        match &self.compressed {
            Some(spool) => Content::Spooled(spool.clone()),
            None => Content::Archive(self.store.clone()),
        }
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
        let padded = len.next_multiple_of(RECORD as u64);
        let mut bytes = Vec::new();
        self.at += self.stream.by_ref().take(padded).read_to_end(&mut bytes)? as u64;
        ensure!(bytes.len() as u64 == padded, TRUNCATED);
        if self.spools && self.keeps_headers {
            self.store.write_all_at(&bytes, self.store_len).with_context(cannot_spool)?;
            self.store_len += padded;
        }
        bytes.truncate(len as usize);
        Ok(bytes)
    }

    /// Steps over `len` bytes and their padding, and returns where they start in the store.
    pub fn keep(&mut self, len: u64) -> Result<u64> {
        let padded = len.checked_next_multiple_of(RECORD as u64).context(TRUNCATED)?;
        let is_layer = self.is_layer;
        let is_whole = |left: u64| left >= padded || (left == len && is_layer);
        if self.spools {
            let kept = self.spool(padded)?;
            ensure!(is_whole(kept.end - kept.start), TRUNCATED);
            return Ok(kept.start);
        }
        let start = self.at;
        ensure!(is_whole(self.store_len.saturating_sub(start)), TRUNCATED);
        self.at += padded;
        if self.stream.skip_buffered(padded) < padded {
            self.go_to(self.at);
        }
        Ok(start)
    }

    /// Copies all that is left of a stream to the store.
    pub fn keep_rest(&mut self) -> Result<Range<u64>> {
        self.spool(u64::MAX)
    }

    /// Appends up to `len` bytes to the store, with holes for zeros, and returns where they are.
    fn spool(&mut self, mut len: u64) -> Result<Range<u64>> {
        let start = self.store_len;
        while len > 0 {
            let bytes = self.stream.fill_buf()?;
            if bytes.is_empty() {
                break;
            }
            let bytes = &bytes[..len.min(bytes.len() as u64) as usize];
            if let Some(spool) = &self.compressed {
                spool.append(bytes).context("cannot write a temporary file beside the output")?;
            } else if !is_zeros(bytes) {
                self.store.write_all_at(bytes, self.store_len).with_context(cannot_spool)?;
            }
            let count = self.stream.skip_buffered(len);
            self.at += count;
            self.store_len += count;
            len -= count;
        }
        Ok(start..self.store_len)
    }

    /// Reads what follows the last member. The store may lack that, so it is remembered.
    pub fn ending(&mut self) -> Result<Ending> {
        if let Some(ending) = self.ending {
            return Ok(ending);
        }
        let has_marker = self.peek()?.len() == RECORD;
        let ending = Ending { has_marker, has_more: self.has_more()? };
        self.ending = Some(ending);
        Ok(ending)
    }

    /// Reads past the end marker, and returns whether there is anything but zeros.
    fn has_more(&mut self) -> Result<bool> {
        let mut left = MAX_TAIL;
        let mut more = false;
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
