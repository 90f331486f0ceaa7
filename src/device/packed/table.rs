//! The end of a packed image: the seek table, which says where each frame is, and the frames' hashes.
//!
//! The table is that of zstd's seekable format, with checksums. All numbers are 32-bit little-endian:
//!
//! ```text
//! frames | hashes | padding | magic, length | packed size, plain size, checksum | ... | count, flags, magic
//! ```
//!
//! The hashes and the padding are frames that zstd skips. They have the last entries, with a plain size
//! of 0. The padding makes the file a whole number of blocks, so that a loop device shows all of it.
//!
//! The hashes end with a [`Seal`], which vouches for the table. An image may lack them. Its frames then have
//! one size, and its table needs no seal: the packed sizes must add up to the file's length, and each
//! checksum must equal the one that ends its frame.

use std::fmt::Display;
use std::io::{self, IoSliceMut, Write};
use std::ops::Range;
use std::sync::Arc;

use blake3::{Hash, Hasher};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::device::BlockDevice;

const SKIPPABLE_MAGIC: u32 = 0x184d_2a5e;
const SEEKABLE_MAGIC: u32 = 0x8f92_eab1;
const PADDING_MAGIC: u32 = 0x184d_2a50;
const HASHES_MAGIC: u32 = 0x184d_2a51;
/// zstd's checksum of no bytes.
const EMPTY_CHECKSUM: u32 = 0x51d8_e999;
const HAS_CHECKSUMS: u8 = 1 << 7;
/// The format tells readers to ignore these.
const UNUSED_FLAGS: u8 = 0b11;

/// The most entries in a table. A reader keeps 16 bytes for each.
const MAX_ENTRIES: u32 = 1 << 24;
/// The most plain bytes in a frame. Each thread that reads needs a buffer of this size.
pub const MAX_FRAME: u32 = 1 << 20;
/// A frame has at least a header, one block and a checksum.
const MIN_PACKED: usize = 14;
/// A frame holds whole blocks of this size.
pub const BLOCK: u32 = 4096;
/// The table is read this many entries at a time, so that a false count costs no memory.
const ENTRIES_AT_ONCE: usize = 1 << 16;
/// So many bytes of the file's end are fetched with the footer. They hold the table of most images.
const FIRST_FETCH: u64 = 32 << 10;

/// The BLAKE3 hash of a frame, as it is in the file.
pub type FrameHash = [u8; 32];

/// The start of a frame that zstd skips.
#[derive(FromBytes, IntoBytes, Immutable, PartialEq)]
#[repr(C)]
struct Header {
    magic: U32,
    /// How many bytes of the frame follow.
    length: U32,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    pub packed_size: U32,
    pub plain_size: U32,
    checksum: [u8; 4],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Footer {
    count: U32,
    flags: u8,
    magic: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Seal {
    /// The hash of the frames' hashes.
    of_hashes: [u8; 32],
    /// The image's digest: the hash of the table's entries, and then of `of_hashes`.
    digest: [u8; 32],
}

/// Where the frames are.
pub struct Table {
    /// The first block that each frame holds, and then the number of blocks.
    pub blocks: Arc<Vec<u32>>,
    /// Where each frame starts in the file, and then where the last one ends.
    starts: Vec<u64>,
    checksums: Vec<[u8; 4]>,
    padding: Range<u64>,
    seal: Option<Seal>,
}

impl Header {
    /// For a frame of `size` bytes in all.
    fn new(magic: u32, size: u64) -> Self {
        Self {
            magic: magic.into(),
            length: (size.saturating_sub(size_of::<Self>() as u64) as u32).into(),
        }
    }
}

fn table_size(entries: usize) -> u64 {
    (size_of::<Header>() + entries * size_of::<Entry>() + size_of::<Footer>()) as u64
}

fn hashes_size(frames: usize) -> u64 {
    (size_of::<Header>() + frames * size_of::<FrameHash>() + size_of::<Seal>()) as u64
}

/// How many bytes of a file's end are enough to read its table and its hashes, if it ends with a table.
pub fn index_size(end: &[u8]) -> Option<u64> {
    let (_, footer) = Footer::read_from_suffix(end).ok()?;
    let count = footer.count.get() as usize;
    let padding = size_of::<Header>() as u64 + u64::from(BLOCK);
    (footer.magic == SEEKABLE_MAGIC)
        .then(|| FIRST_FETCH.max(table_size(count) + hashes_size(count) + padding))
}

impl Entry {
    /// Describes the frame `packed`, which ends with its checksum.
    pub fn of(packed: &[u8], plain_size: u32) -> Self {
        Self {
            packed_size: (packed.len() as u32).into(),
            plain_size: plain_size.into(),
            checksum: packed.last_chunk().copied().unwrap_or_default(),
        }
    }

    fn skipped(size: u64) -> Self {
        Self {
            packed_size: (size as u32).into(),
            plain_size: 0.into(),
            checksum: EMPTY_CHECKSUM.to_le_bytes(),
        }
    }
}

/// Writes all that follows the frames that have these `entries` and `hashes`. Returns the digest.
pub fn write(
    mut entries: Vec<Entry>,
    hashes: &[FrameHash],
    out: &mut impl Write,
) -> io::Result<Hash> {
    let count = entries.len() + 2;
    if count > MAX_ENTRIES as usize {
        return Err(io::Error::other(format!("a packed image has at most {MAX_ENTRIES} frames")));
    }
    entries.push(Entry::skipped(hashes_size(hashes.len())));
    let before: u64 = entries.iter().map(|entry| u64::from(entry.packed_size)).sum();
    let unpadded = before + size_of::<Header>() as u64 + table_size(count);
    let zeros = vec![0; (unpadded.next_multiple_of(BLOCK.into()) - unpadded) as usize];
    let padding_size = (size_of::<Header>() + zeros.len()) as u64;
    entries.push(Entry::skipped(padding_size));

    let of_hashes = blake3::hash(hashes.as_bytes()).into();
    let digest =
        Hasher::new().update(entries.as_bytes()).update(&of_hashes as &[u8; 32]).finalize();
    let footer =
        Footer { count: (count as u32).into(), flags: HAS_CHECKSUMS, magic: SEEKABLE_MAGIC.into() };
    for part in [
        Header::new(HASHES_MAGIC, hashes_size(hashes.len())).as_bytes(),
        hashes.as_bytes(),
        Seal { of_hashes, digest: digest.into() }.as_bytes(),
        Header::new(PADDING_MAGIC, padding_size).as_bytes(),
        &zeros,
        Header::new(SKIPPABLE_MAGIC, table_size(count)).as_bytes(),
        entries.as_bytes(),
        footer.as_bytes(),
    ] {
        out.write_all(part)?;
    }
    Ok(digest)
}

impl Table {
    /// Reads and checks the table at the end of `file`. Returns `None` if no table ends there.
    pub fn read(file: &impl BlockDevice) -> io::Result<Option<Self>> {
        let mut end = vec![0; file.size().min(FIRST_FETCH) as usize];
        read_into(file, file.size() - end.len() as u64, &mut end[..])?;
        let Ok((_, footer)) = Footer::read_from_suffix(&end) else { return Ok(None) };
        if footer.magic != SEEKABLE_MAGIC {
            return Ok(None);
        }
        require(
            footer.flags & !UNUSED_FLAGS == HAS_CHECKSUMS,
            "it has no checksums, or unknown flags",
        )?;
        let count = footer.count.get();
        require(
            (2..=MAX_ENTRIES).contains(&count),
            format_args!("it claims {count} frames, and there can be 2 to {MAX_ENTRIES}"),
        )?;

        let size = table_size(count as usize);
        require(size <= file.size(), format_args!("the file is too short for {count} frames"))?;
        let at = file.size() - size;
        require(has_header(file, at, Header::new(SKIPPABLE_MAGIC, size))?, "its start is missing")?;
        Self::read_entries(file, at, count as usize).map(Some)
    }

    /// Reads the `count` entries of the table that starts `at` some byte.
    fn read_entries(file: &impl BlockDevice, at: u64, count: usize) -> io::Result<Self> {
        let mut table = Self {
            blocks: Arc::new(vec![0]),
            starts: vec![0],
            checksums: Vec::new(),
            padding: 0..0,
            seal: None,
        };
        let mut digest = Hasher::new();
        let mut skipped = Vec::new();
        for first in (0..count).step_by(ENTRIES_AT_ONCE) {
            let mut entries = vec![Entry::new_zeroed(); (count - first).min(ENTRIES_AT_ONCE)];
            let offset = size_of::<Header>() + first * size_of::<Entry>();
            read_into(file, at + offset as u64, &mut entries[..])?;
            digest.update(entries.as_bytes());
            for (number, entry) in (first..).zip(entries) {
                if entry.plain_size == 0 && number > 0 && number + 2 >= count {
                    skipped.push(u64::from(entry.packed_size));
                } else {
                    require(
                        skipped.is_empty() && number + 1 < count,
                        "its last frame is not padding",
                    )?;
                    table.push(entry)?;
                }
            }
        }

        let frames = table.frames();
        let hashes = if let [size, _] = skipped[..] { size } else { 0 };
        require(
            skipped.len() == 1 || hashes == hashes_size(frames),
            format_args!("it claims to pack {frames} hashes into {hashes} bytes"),
        )?;
        table.padding = table.starts[frames] + hashes..at;
        let end = table.starts[frames] + skipped.iter().sum::<u64>();
        require(end == at, "its frames do not fill the file")?;
        if hashes == 0 {
            let has_one_size =
                (0..frames).all(|frame| table.plain(frame).len() == table.plain(0).len());
            require(has_one_size, "its frames differ in size, and it has no digest")?;
        } else {
            let mut seal = Seal::new_zeroed();
            read_into(file, table.padding.start - size_of::<Seal>() as u64, &mut seal)?;
            let digest = digest.update(&seal.of_hashes).finalize();
            require(digest == seal.digest, "it does not match the image's digest")?;
            table.seal = Some(seal);
        }
        Ok(table)
    }

    fn push(&mut self, entry: Entry) -> io::Result<()> {
        let number = self.frames();
        let plain = entry.plain_size.get();
        let packed = entry.packed_size.get();
        let end = self.blocks[number].saturating_add(plain / BLOCK);
        require(
            (1..=MAX_FRAME).contains(&plain) && plain.is_multiple_of(BLOCK) && end < u32::MAX,
            format_args!(
                "frame {number} claims {plain} bytes, \
                 but a frame holds whole blocks of 4 KiB, and at most 1 MiB"
            ),
        )?;
        require(
            (MIN_PACKED..=zstd::zstd_safe::compress_bound(plain as usize))
                .contains(&(packed as usize)),
            format_args!("frame {number} claims to pack {plain} bytes into {packed}"),
        )?;
        Arc::make_mut(&mut self.blocks).push(end);
        self.starts.push(self.starts[number] + u64::from(packed));
        self.checksums.push(entry.checksum);
        Ok(())
    }

    pub fn frames(&self) -> usize {
        self.checksums.len()
    }

    pub fn digest(&self) -> Option<Hash> {
        Some(self.seal.as_ref()?.digest.into())
    }

    /// Reads the hash of each frame, and checks them against the digest. An image without one has none.
    pub fn read_hashes(&self, file: &impl BlockDevice) -> io::Result<Vec<FrameHash>> {
        let Some(seal) = &self.seal else { return Ok(Vec::new()) };
        let at = self.starts[self.frames()];
        let mut hashes = vec![FrameHash::default(); self.frames()];
        read_into(file, at + size_of::<Header>() as u64, &mut hashes[..])?;
        let header = Header::new(HASHES_MAGIC, self.padding.start - at);
        if !has_header(file, at, header)? || blake3::hash(hashes.as_bytes()) != seal.of_hashes {
            return Err(damaged_frame(at, "its hashes do not match the image's digest"));
        }
        Ok(hashes)
    }

    /// Checks the start of the padding. We never need it, but `zstd -d` does.
    pub fn check_padding(&self, file: &impl BlockDevice) -> io::Result<()> {
        let Range { start, end } = self.padding;
        if !has_header(file, start, Header::new(PADDING_MAGIC, end - start))? {
            return Err(damaged_frame(start, "it is not the padding"));
        }
        Ok(())
    }

    /// The bytes of the file that some frames take.
    pub fn place(&self, frames: Range<usize>) -> Range<u64> {
        self.starts[frames.start]..self.starts[frames.end]
    }

    /// The frames that start in some `bytes` of the file.
    pub fn starting_in(&self, bytes: Range<u64>) -> Range<usize> {
        let starting_before =
            |byte| self.starts[..self.frames()].partition_point(|&start| start < byte);
        starting_before(bytes.start)..starting_before(bytes.end)
    }

    /// The blocks that a frame holds.
    pub fn plain(&self, frame: usize) -> Range<u32> {
        self.blocks[frame]..self.blocks[frame + 1]
    }

    /// The frames that hold some plain `bytes`.
    pub fn holding(&self, bytes: Range<u64>) -> Range<usize> {
        let starting_before =
            |byte| self.blocks.partition_point(|&block| u64::from(block) * u64::from(BLOCK) < byte);
        starting_before(bytes.start + 1) - 1..starting_before(bytes.end)
    }

    /// The last four bytes of a frame, unless it is damaged or another has taken its place.
    pub fn checksum(&self, frame: usize) -> &[u8; 4] {
        &self.checksums[frame]
    }
}

fn has_header(file: &impl BlockDevice, at: u64, expected: Header) -> io::Result<bool> {
    let mut header = Header::new_zeroed();
    read_into(file, at, &mut header)?;
    Ok(header == expected)
}

fn read_into<T>(file: &impl BlockDevice, offset: u64, value: &mut T) -> io::Result<()>
where
    T: FromBytes + IntoBytes + ?Sized,
{
    file.read_at(offset, &mut [IoSliceMut::new(value.as_mut_bytes())])
}

/// The error for the frame that starts at byte `start` of the file.
pub fn damaged_frame(start: u64, fault: impl Display) -> io::Error {
    let message = format!("the frame at byte {start} is damaged: {fault}");
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn require(holds: bool, fault: impl Display) -> io::Result<()> {
    if holds {
        return Ok(());
    }
    let message = format!(
        "its seek table is damaged, or not from sixfs pack: {fault}; zstd -d may still unpack it"
    );
    Err(io::Error::new(io::ErrorKind::InvalidData, message))
}
