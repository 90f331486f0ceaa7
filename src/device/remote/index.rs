//! The end of a packed image on a server: its seek table and its hashes, which are kept in memory.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::ops::Range;

use blake3::Hash;

use super::http::Server;
use super::retry::{Fault, Retry};
use super::{Store, replaced};
use crate::device::BlockDevice;
use crate::device::packed::{FrameHash, Table, index_size, starts_packed};

/// The most that a server can make us keep. It is enough for one and a half million frames.
const MAX_INDEX: u64 = 64 << 20;
/// Enough of a file's start to recognise it. Some servers know no range that counts from the end, so this
/// also tells its length.
const START: u64 = 8 << 10;
/// The most bytes that are asked for at once.
const PIECE: u64 = 2 << 20;

/// The last bytes of a file.
pub struct End {
    pub start: u64,
    bytes: Vec<u8>,
}

pub struct Index {
    pub end: End,
    pub table: Table,
    pub hashes: Vec<FrameHash>,
    pub digest: Hash,
}

fn unusable(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}

const NOT_PACKED: &str = "only a packed image can be read from a URL; publish what sixfs pack makes of it, or download it";

impl Index {
    /// Verifies the table and the hashes against the digest.
    fn of(end: End) -> io::Result<Self> {
        let table = Table::read(&end)?
            .ok_or(unusable("it does not end like a packed image: the upload may be unfinished"))?;
        let digest = table.digest().ok_or(unusable(
            "it has no hashes, which a URL needs; pack it again, with sixfs pack OLD NEW",
        ))?;
        Ok(Self { hashes: table.read_hashes(&end)?, table, digest, end })
    }

    /// The index that is kept under `digest`, if it is sound.
    pub fn load(store: &Store, digest: &Hash) -> Option<Self> {
        let mut bytes = store.get(digest, MAX_INDEX + 8)?;
        let (_, start) = bytes.split_last_chunk()?;
        let start = i64::from_le_bytes(*start).try_into().ok()?;
        bytes.truncate(bytes.len() - 8);
        Self::of(End { start, bytes }).ok().filter(|index| index.digest == *digest)
    }

    /// Keeps it under its digest: the end of the file, and then where that starts.
    pub fn save(&self, store: &Store) -> io::Result<()> {
        if Self::load(store, &self.digest).is_some() {
            return Ok(());
        }
        store.put(&self.digest, &[&self.end.bytes[..], &self.end.start.to_le_bytes()].concat())
    }

    pub fn fetch(server: &Server, retry: &Retry) -> io::Result<Self> {
        let (size, start) = fetch(server, retry, &(0..START))?;
        if start.starts_with(b"LUKS") {
            return Err(unusable("it is encrypted, and so cannot be read from a URL; download it"));
        }
        if !starts_packed(&start) || i64::try_from(size).is_err() {
            return Err(unusable(NOT_PACKED));
        }
        let mut end = End { start: size, bytes: Vec::new() };
        // This is enough unless the image compresses unusually well.
        end.extend_to((size / 2048).min(PIECE / 2) + (32 << 10), server, retry)?;
        match index_size(&end.bytes) {
            Some(len) if len > MAX_INDEX => {
                return Err(unusable("it has too many frames to be read from a URL; download it"));
            }
            len => end.extend_to(len.unwrap_or(0), server, retry)?,
        }
        Self::of(end)
    }
}

/// Returns the file's length, and those of some `bytes` that it has.
fn fetch(server: &Server, retry: &Retry, bytes: &Range<u64>) -> io::Result<(u64, Vec<u8>)> {
    let attempt = |url| {
        let mut reply = server.get(url, bytes.clone())?;
        let size =
            reply.size.ok_or(Fault::refusal("the server does not tell the file's length"))?;
        let found = reply.take(bytes.end.min(size).saturating_sub(bytes.start))?;
        reply.trust();
        Ok((size, found))
    };
    retry.persist(bytes, || server.try_somewhere(attempt))
}

impl End {
    /// Fetches what it lacks of the last `len` bytes.
    fn extend_to(&mut self, len: u64, server: &Server, retry: &Retry) -> io::Result<()> {
        let start = self.size().saturating_sub(len).min(self.start);
        let mut bytes = Vec::new();
        bytes.try_reserve_exact((self.size() - start) as usize)?;
        for at in (start..self.start).step_by(PIECE as usize) {
            let (size, piece) = fetch(server, retry, &(at..self.start.min(at + PIECE)))?;
            if size != self.size() {
                return Err(replaced());
            }
            bytes.extend(piece);
        }
        bytes.append(&mut self.bytes);
        *self = Self { start, bytes };
        Ok(())
    }
}

impl BlockDevice for End {
    fn size(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let within =
            offset.checked_sub(self.start).and_then(|skip| self.bytes.get(skip as usize..));
        let mut bytes = within.ok_or(unusable("its seek table is damaged"))?;
        parts.iter_mut().try_for_each(|part| bytes.read_exact(part))
    }

    fn write_at(&self, _offset: u64, _parts: &[IoSlice<'_>]) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
