//! A plain image that is being read, and must not change meanwhile.
//!
//! Our locks keep out our own writers, but not `cp`. A newer image has valid checksums too, so a reader
//! would serve a mix of the two. A packed image needs no such care: its reader has the checksums of all
//! its frames from the start.

use std::fs::Metadata;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::MetadataExt;

use crate::device::{BlockDevice, Image};
use crate::layout::BLOCK;

pub struct Steady {
    image: Image,
    /// Where the filesystem begins, after the header of an encrypted image.
    offset: u64,
    /// Its superblock and its log's header, which has a checksum of every change.
    start: Vec<u8>,
    /// The file's times, unless it holds more than this filesystem. A neighbour's writer would change them.
    /// They save reading the start again, and show a copy that does not begin there.
    first: Option<Metadata>,
}

fn read_start(image: &Image, offset: u64) -> io::Result<Vec<u8>> {
    let mut start = vec![0; 3 * BLOCK];
    image.read_at(offset, &mut [IoSliceMut::new(&mut start)])?;
    Ok(start)
}

impl Steady {
    /// Returns nothing if the image's start cannot be read. Only a rescue goes on then.
    pub fn over(image: Image, offset: u64) -> Option<Self> {
        let first =
            image.metadata().ok().filter(|meta| meta.is_file() && meta.len() == image.size());
        Some(Self { start: read_start(&image, offset).ok()?, image, offset, first })
    }

    fn has_changed(&self) -> io::Result<bool> {
        if let Some(first) = &self.first {
            let now = self.image.metadata()?;
            if now.modified()? != first.modified()? {
                return Ok(true);
            }
            // This changes with `ln`, `mv` and `chmod`, but also when `cp -p` puts the other time back.
            if (now.ctime(), now.ctime_nsec()) == (first.ctime(), first.ctime_nsec()) {
                return Ok(false);
            }
        }
        Ok(read_start(&self.image, self.offset)? != self.start)
    }

    /// Passes on the `result` of a read, unless the image has changed by now.
    fn vouch_for(&self, result: io::Result<()>) -> io::Result<()> {
        if self.has_changed()? {
            return Err(io::Error::other(
                "the image has been changed since it was opened; replace an image by renaming",
            ));
        }
        result
    }
}

impl BlockDevice for Steady {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.vouch_for(self.image.read_at(offset, parts))
    }

    fn read_stream(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.vouch_for(self.image.read_stream(offset, parts))
    }

    fn write_at(&self, _offset: u64, _parts: &[IoSlice<'_>]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
