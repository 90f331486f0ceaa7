//! Input that can be looked at before it is read, and decompressed if it needs that.

use std::io::{self, BufRead, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;

const BUFFER: usize = 64 << 10;
/// The most memory that xz may ask for. Its strongest preset needs 65 MiB.
const XZ_MEMORY: u64 = 1 << 30;

pub struct Stream<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Box<[u8]>,
    /// The part of `buffer` that has not been consumed.
    start: usize,
    end: usize,
}

impl<'a> Stream<'a> {
    pub fn new(input: impl Read + 'a) -> Self {
        Self { input: Box::new(input), buffer: vec![0; BUFFER].into(), start: 0, end: 0 }
    }

    /// The next `len` bytes, or as many as there are. They stay to be read.
    pub fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        while self.end - self.start < len {
            self.buffer.copy_within(self.start..self.end, 0);
            self.end -= self.start;
            self.start = 0;
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // Return the buffered bytes first. The error comes again once they are consumed.
                Err(error) if self.end > 0 && Trailer::caused(&error) => break,
                count => self.end += count?,
            }
        }
        Ok(&self.buffer[self.start..self.end.min(self.start + len)])
    }

    /// Consumes up to `len` bytes without reading any more, and returns how many.
    pub fn skip_buffered(&mut self, len: u64) -> u64 {
        let count = len.min((self.end - self.start) as u64);
        self.start += count as usize;
        count
    }

    /// Undoes gzip, zstd, xz or bzip2, and says whether there was any.
    pub fn decompress(mut self) -> io::Result<(Self, bool)> {
        let Some(format) = Format::of(self.peek(Format::MAGIC)?) else { return Ok((self, false)) };
        let members = Members { current: Some(format.open(self)?), data_followed: false };
        Ok((Self::new(members), true))
    }
}

impl BufRead for Stream<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)?;
        Ok(&self.buffer[self.start..self.end])
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
    }
}

impl Read for Stream<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}

#[derive(Clone, Copy)]
enum Format {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Format {
    const MAGIC: usize = 6;

    fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            // A frame, or one that is to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0] => Some(Self::Xz),
            // The start of a block, or the end of an empty file.
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41] | [b'B', b'Z', b'h', _, 0x17, 0x72] => {
                Some(Self::Bzip2)
            }
            _ => None,
        }
    }

    fn open(self, input: Stream<'_>) -> io::Result<Member<'_>> {
        Ok(match self {
            Self::Gzip => Member::Gzip(GzDecoder::new(input)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                // As much as `--long` can ask for. The window is taken only as it is used.
                decoder.window_log_max(31)?;
                Member::Zstd(decoder)
            }
            Self::Xz => {
                let state = liblzma::stream::Stream::new_stream_decoder(XZ_MEMORY, 0)?;
                Member::Xz(XzDecoder::new_stream(input, state))
            }
            Self::Bzip2 => Member::Bzip2(BzDecoder::new(input)),
        })
    }
}

/// One compressed stream. A compressed file is any number of them, one after another.
enum Member<'a> {
    Gzip(GzDecoder<Stream<'a>>),
    Zstd(zstd::Decoder<'static, Stream<'a>>),
    Xz(XzDecoder<Stream<'a>>),
    Bzip2(BzDecoder<Stream<'a>>),
}

impl<'a> Member<'a> {
    fn reader(&mut self) -> &mut dyn Read {
        match self {
            Self::Gzip(decoder) => decoder,
            Self::Zstd(decoder) => decoder,
            Self::Xz(decoder) => decoder,
            Self::Bzip2(decoder) => decoder,
        }
    }

    /// Opens what follows this member, which has ended. Zeros may come between members, because tar
    /// pads what it writes.
    fn open_next(self) -> io::Result<Members<'a>> {
        let mut rest = match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.finish(),
            Self::Xz(decoder) => decoder.into_inner(),
            Self::Bzip2(decoder) => decoder.into_inner(),
        };
        while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
            rest.consume(zeros);
        }
        let start = rest.peek(Format::MAGIC)?;
        let data_followed = !start.is_empty();
        let current = match Format::of(start) {
            Some(format) => Some(format.open(rest)?),
            None => None,
        };
        Ok(Members { current, data_followed })
    }
}

/// The members of a compressed file, read as one stream.
struct Members<'a> {
    /// The member that is being read. `None` after the last one.
    current: Option<Member<'a>>,
    /// Whether anything but zeros followed the member that ended last.
    data_followed: bool,
}

impl Members<'_> {
    fn decode(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.current {
            let count = member.reader().read(out)?;
            if count > 0 || out.is_empty() {
                return Ok(count);
            }
            if let Some(ended) = self.current.take() {
                *self = ended.open_next()?;
            }
        }
        Ok(0)
    }
}

impl Read for Members<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self.decode(out) {
            Ok(0) if self.data_followed => Err(io::Error::other(Trailer)),
            Ok(count) => Ok(count),
            Err(error) => Err(io::Error::other(format!("cannot decompress: {error}"))),
        }
    }
}

/// The error for other data after the last whole member. All before it has been verified.
#[derive(Debug, thiserror::Error)]
#[error("other data follows the compressed data")]
pub struct Trailer;

impl Trailer {
    pub fn caused(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|inner| inner.is::<Self>())
    }
}
