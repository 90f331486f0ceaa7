//! The seek table at the end of a packed image, which says where each frame is.
//!
//! It is that of zstd's seekable format, with checksums. All numbers are 32-bit little-endian:
//!
//! ```text
//! frames | padding | magic, length | packed size, plain size, checksum | ... | count, flags, magic
//! ```
//!
//! The padding is a frame that zstd skips. It has the last entry, with a plain size of 0. It makes the
//! file a whole number of blocks, so that a loop device shows all of it.
//!
//! The table has no checksum of its own, and needs none. Its sizes must add up to the file's length,
//! and each of its checksums must equal the one that ends the frame.

use std::fmt::Display;
use std::io::{self, IoSliceMut, Write};
use std::ops::Range;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::device::BlockDevice;

const SKIPPABLE_MAGIC: u32 = 0x184d_2a5e;
const SEEKABLE_MAGIC: u32 = 0x8f92_eab1;
const PADDING_MAGIC: u32 = 0x184d_2a50;
/// zstd's checksum of no bytes.
const EMPTY_CHECKSUM: u32 = 0x51d8_e999;
const HAS_CHECKSUMS: u8 = 1 << 7;
/// The format tells readers to ignore these.
const UNUSED_FLAGS: u8 = 0b11;

/// The most frames, not counting the padding. Their table takes 48 MiB, in the file and in memory.
pub const MAX_FRAMES: u32 = 1 << 22;
/// The most plain bytes in a frame. Each thread that reads needs a buffer of this size.
const MAX_FRAME: u32 = 1 << 20;
/// A frame has at least a header, one block and a checksum.
const MIN_PACKED: usize = 14;
/// A frame holds whole blocks of this size.
const BLOCK: u32 = 4096;
/// The table is read this many entries at a time, so that a false count costs no memory.
const ENTRIES_AT_ONCE: usize = 1 << 16;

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
    packed_size: U32,
    plain_size: U32,
    checksum: [u8; 4],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Footer {
    count: U32,
    flags: u8,
    magic: U32,
}

/// Where the frames are. All of them hold the same number of plain bytes.
pub struct Table {
    pub frame_size: u32,
    /// Where each frame starts in the file, and then where the last one ends.
    starts: Vec<u64>,
    checksums: Vec<[u8; 4]>,
    padding_size: u32,
}

impl Header {
    fn new(count: u32) -> Self {
        let length = count as usize * size_of::<Entry>() + size_of::<Footer>();
        Self { magic: SKIPPABLE_MAGIC.into(), length: (length as u32).into() }
    }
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
}

/// Writes the padding and the table, after the frames that `entries` describe.
pub fn write(mut entries: Vec<Entry>, out: &mut impl Write) -> io::Result<()> {
    let count = entries.len() as u32 + 1;
    let frames: u64 = entries.iter().map(|entry| u64::from(entry.packed_size)).sum();
    let unpadded = frames + 2 * size_of::<Header>() as u64 + u64::from(Header::new(count).length);
    let zeros = (unpadded.next_multiple_of(BLOCK.into()) - unpadded) as u32;
    out.write_all(Header { magic: PADDING_MAGIC.into(), length: zeros.into() }.as_bytes())?;
    out.write_all(&vec![0; zeros as usize])?;
    entries.push(Entry {
        packed_size: (size_of::<Header>() as u32 + zeros).into(),
        plain_size: 0.into(),
        checksum: EMPTY_CHECKSUM.to_le_bytes(),
    });

    let footer = Footer { count: count.into(), flags: HAS_CHECKSUMS, magic: SEEKABLE_MAGIC.into() };
    out.write_all(Header::new(count).as_bytes())?;
    out.write_all(entries.as_bytes())?;
    out.write_all(footer.as_bytes())
}

impl Table {
    /// Reads and checks the table at the end of `file`. Returns `None` if no table ends there.
    pub fn read(file: &impl BlockDevice) -> io::Result<Option<Self>> {
        let Some(footer_at) = file.size().checked_sub(size_of::<Footer>() as u64) else {
            return Ok(None);
        };
        let mut footer = Footer::new_zeroed();
        read_into(file, footer_at, &mut footer)?;
        if footer.magic != SEEKABLE_MAGIC {
            return Ok(None);
        }
        require(
            footer.flags & !UNUSED_FLAGS == HAS_CHECKSUMS,
            "it has no checksums, or unknown flags",
        )?;
        let count = footer.count.get();
        require(
            (2..=MAX_FRAMES + 1).contains(&count),
            format_args!("it claims {count} frames, and there can be 2 to {}", MAX_FRAMES + 1),
        )?;

        let length = size_of::<Header>() as u64 + u64::from(count) * size_of::<Entry>() as u64;
        require(length <= footer_at, format_args!("the file is too short for {count} frames"))?;
        let header_at = footer_at - length;
        let mut header = Header::new_zeroed();
        read_into(file, header_at, &mut header)?;
        require(header == Header::new(count), "its start is missing")?;

        let mut padding = Entry::new_zeroed();
        read_into(file, footer_at - size_of::<Entry>() as u64, &mut padding)?;
        require(padding.plain_size == 0, "its last frame is not padding")?;
        let mut table =
            Self::read_entries(file, header_at + size_of::<Header>() as u64, count - 1)?;
        table.padding_size = padding.packed_size.get();
        let end = table.padding_start() + u64::from(table.padding_size);
        require(end == header_at, "its frames do not fill the file")?;
        Ok(Some(table))
    }

    fn read_entries(file: &impl BlockDevice, mut at: u64, count: u32) -> io::Result<Self> {
        let mut table =
            Self { frame_size: 0, starts: vec![0], checksums: Vec::new(), padding_size: 0 };
        while table.frames() < count as usize {
            let left = count as usize - table.frames();
            let mut entries = vec![Entry::new_zeroed(); left.min(ENTRIES_AT_ONCE)];
            read_into(file, at, &mut entries[..])?;
            at += entries.as_bytes().len() as u64;
            for entry in entries {
                table.push(entry)?;
            }
        }
        Ok(table)
    }

    fn push(&mut self, entry: Entry) -> io::Result<()> {
        let number = self.frames();
        let plain = entry.plain_size.get();
        let packed = entry.packed_size.get();
        if number == 0 {
            self.frame_size = plain;
        }
        require(
            plain == self.frame_size
                && (1..=MAX_FRAME).contains(&plain)
                && plain.is_multiple_of(BLOCK),
            format_args!(
                "frame {number} claims {plain} bytes, \
                 but all frames must hold the same number of 4 KiB blocks, and at most 1 MiB"
            ),
        )?;
        require(
            (MIN_PACKED..=zstd::zstd_safe::compress_bound(plain as usize))
                .contains(&(packed as usize)),
            format_args!("frame {number} claims to pack {plain} bytes into {packed}"),
        )?;
        self.starts.push(self.starts[number] + u64::from(packed));
        self.checksums.push(entry.checksum);
        Ok(())
    }

    pub fn frames(&self) -> usize {
        self.checksums.len()
    }

    fn padding_start(&self) -> u64 {
        self.starts[self.frames()]
    }

    /// Checks the start of the padding. We never need it, but `zstd -d` does.
    pub fn check_padding(&self, file: &impl BlockDevice) -> io::Result<()> {
        let mut header = Header::new_zeroed();
        read_into(file, self.padding_start(), &mut header)?;
        let size = size_of::<Header>() as u64 + u64::from(header.length);
        if header.magic != PADDING_MAGIC || size != u64::from(self.padding_size) {
            return Err(damaged_frame(self.padding_start(), "it is not the padding"));
        }
        Ok(())
    }

    /// The bytes of the file that some frames take.
    pub fn place(&self, frames: Range<usize>) -> Range<u64> {
        self.starts[frames.start]..self.starts[frames.end]
    }

    /// The last four bytes of a frame, unless it is damaged or another has taken its place.
    pub fn checksum(&self, frame: usize) -> &[u8; 4] {
        &self.checksums[frame]
    }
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
