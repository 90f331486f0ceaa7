//! A packed image: a plain one that is cut into frames, each compressed alone with zstd.
//!
//! A read decompresses every frame that it touches, and keeps none of them. Keeping them is the
//! buffer cache's job, which is told the bounds of the frames so that it asks for whole ones.
//!
//! No byte is returned unless its frame matches its own checksum, and the one in the table. `check` compares
//! the frames with their hashes too.

mod table;
#[cfg(all(test, feature = "pack"))]
mod tests;
#[cfg(feature = "pack")]
mod write;

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::ops::Range;
use std::sync::Arc;

use blake3::Hash;
use parking_lot::Mutex;
use zstd::bulk::Decompressor;
use zstd::zstd_safe;

use super::{BlockDevice, check_range};
use table::{BLOCK, MAX_FRAME};
pub(super) use table::{FrameHash, Table, damaged_frame, index_size};
#[cfg(feature = "pack")]
pub use write::Packer;

/// The plain bytes in an image's first frame: three blocks, or 256 KiB where all frames have one size.
const FIRST_FRAMES: [u64; 2] = [3 * BLOCK as u64, 256 << 10];
/// The most bytes that are fetched from the file at once, unless one frame takes more.
const MAX_FETCH: u64 = 1 << 20;
/// The byte of a frame's header that has its flags, and the flag without which zstd verifies nothing.
const DESCRIPTOR: usize = 4;
const HAS_CHECKSUM: u8 = 1 << 2;

pub struct Packed<D> {
    file: D,
    table: Table,
    /// The workspaces that no thread is using.
    idle: Mutex<Vec<Workspace>>,
}

/// What one thread needs for a read.
struct Workspace {
    decompressor: Decompressor<'static>,
    packed: Vec<u8>,
    plain: Vec<u8>,
}

/// Whether a file that begins with `start` begins like a packed image. Other zstd files have a larger
/// first frame, or one that does not state its size.
pub fn starts_packed(start: &[u8]) -> bool {
    zstd_safe::get_frame_content_size(start)
        .is_ok_and(|size| size.is_some_and(|size| FIRST_FRAMES.contains(&size)))
}

impl<D: BlockDevice> Packed<D> {
    /// Opens `file`. Returns `None` if it does not end with a seek table.
    pub fn open(file: D) -> io::Result<Option<Self>> {
        let Some(table) = Table::read(&file)? else { return Ok(None) };
        Ok(Some(Self { file, table, idle: Mutex::default() }))
    }

    /// The first block of each frame, and then the number of blocks.
    pub fn bounds(&self) -> Arc<Vec<u32>> {
        self.table.blocks.clone()
    }

    /// The length of the packed file.
    pub fn file_size(&self) -> u64 {
        self.file.size()
    }

    /// What stands for all of its content. An image without hashes has none.
    pub fn digest(&self) -> Option<Hash> {
        self.table.digest()
    }

    /// Reads every frame, and returns an error for each that cannot be read. `progress` hears of the
    /// plain bytes that are done.
    pub fn check(&self, progress: &dyn Fn(u64)) -> io::Result<Vec<io::Error>> {
        let mut space = self.take_workspace()?;
        let mut faults = Vec::new();
        let hashes = self.table.read_hashes(&self.file).unwrap_or_else(|fault| {
            faults.push(fault);
            Vec::new()
        });
        let mut next = 0;
        while next < self.table.frames() {
            let result =
                self.unpack(next..self.table.frames(), &mut space, |frame, packed, plain| {
                    if hashes.get(frame).is_some_and(|hash| blake3::hash(packed) != *hash) {
                        let at = self.table.place(frame..frame).start;
                        return Err(damaged_frame(at, "it does not match its hash"));
                    }
                    next += 1;
                    progress(plain.len() as u64);
                    Ok(())
                });
            if let Err(fault) = result {
                // A server that cannot be reached says nothing of the image.
                if fault.kind() != ErrorKind::InvalidData && fault.raw_os_error().is_none() {
                    return Err(fault);
                }
                // A fault of the file is met again with each frame before it in the same request.
                if faults.last().is_none_or(|last| last.to_string() != fault.to_string()) {
                    faults.push(fault);
                }
                next += 1;
            }
        }
        faults.extend(self.table.check_padding(&self.file).err());
        Ok(faults)
    }

    /// Shows `take` each of `frames` in turn: its number, its packed bytes and its plain ones.
    fn unpack(
        &self,
        mut frames: Range<usize>,
        space: &mut Workspace,
        mut take: impl FnMut(usize, &[u8], &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        while !frames.is_empty() {
            let batch = self.next_batch(&frames);
            let fetched = self.table.place(batch.clone());
            space.packed.resize((fetched.end - fetched.start) as usize, 0);
            self.file.read_at(fetched.start, &mut [IoSliceMut::new(&mut space.packed)])?;
            frames.start = batch.end;
            for frame in batch {
                let place = self.table.place(frame..frame + 1);
                let within =
                    (place.start - fetched.start) as usize..(place.end - fetched.start) as usize;
                let packed = &space.packed[within];
                let plain = &mut space.plain[..self.table.plain(frame).len() * BLOCK as usize];
                self.decompress(frame, &mut space.decompressor, packed, plain)?;
                take(frame, packed, plain)?;
            }
        }
        Ok(())
    }

    /// The first of `frames`, and those after it that can be fetched in the same request.
    fn next_batch(&self, frames: &Range<usize>) -> Range<usize> {
        let fits = |&end: &usize| {
            let place = self.table.place(frames.start..end);
            place.end - place.start <= MAX_FETCH
        };
        let end = (frames.start + 1..=frames.end).take_while(fits).last();
        frames.start..end.unwrap_or(frames.start + 1)
    }

    /// Decompresses `frame` from its `packed` bytes, and fills `plain`.
    fn decompress(
        &self,
        frame: usize,
        decompressor: &mut Decompressor<'_>,
        packed: &[u8],
        plain: &mut [u8],
    ) -> io::Result<()> {
        let damaged = |fault: &str| Err(damaged_frame(self.table.place(frame..frame).start, fault));
        if !packed.ends_with(self.table.checksum(frame)) {
            return damaged("it lacks the checksum that the seek table has for it");
        }
        if packed[DESCRIPTOR] & HAS_CHECKSUM == 0 {
            return damaged("its header says that it has no checksum");
        }
        // The output cannot outgrow the slice, whatever size the frame claims.
        match decompressor.decompress_to_buffer(packed, plain) {
            Ok(size) if size == plain.len() => Ok(()),
            Ok(size) => damaged(&format!("it holds only {size} bytes")),
            Err(error) => damaged(&error.to_string()),
        }
    }

    fn take_workspace(&self) -> io::Result<Workspace> {
        if let Some(space) = self.idle.lock().pop() {
            return Ok(space);
        }
        let plain = vec![0; MAX_FRAME as usize];
        Ok(Workspace { decompressor: Decompressor::new()?, packed: Vec::new(), plain })
    }
}

impl<D: BlockDevice> BlockDevice for Packed<D> {
    fn size(&self) -> u64 {
        u64::from(self.table.blocks[self.table.frames()]) * u64::from(BLOCK)
    }

    fn read_at(&self, offset: u64, mut parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        check_range(offset, len, self.size())?;
        let frames = self.table.holding(offset..offset + len);
        let mut space = self.take_workspace()?;
        let result = self.unpack(frames, &mut space, |frame, _, plain| {
            let start = u64::from(self.table.plain(frame).start) * u64::from(BLOCK);
            let mut wanted = &plain[offset.saturating_sub(start) as usize..];
            let copied = wanted.read_vectored(parts)?;
            IoSliceMut::advance_slices(&mut parts, copied);
            Ok(())
        });
        self.idle.lock().push(space);
        result
    }

    fn write_at(&self, _offset: u64, _parts: &[IoSlice<'_>]) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
