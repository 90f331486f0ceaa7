//! A plain image that is being read, and must not change meanwhile.
//!
//! Our locks keep out our own writers, but not `cp`. A newer image has valid checksums too, so a reader
//! would serve a mix of the two. A packed image needs no such care: its reader has the checksums of all
//! its frames from the start.

use std::io::{self, IoSlice, IoSliceMut};
use std::time::SystemTime;

use crate::device::{BlockDevice, Image};
use crate::layout::BLOCK;

pub struct Steady {
    image: Image,
    first: Stamp,
}

/// What tells one state of an image from the next.
#[derive(PartialEq)]
enum Stamp {
    /// The file's modification time, if the filesystem starts the file.
    Time(SystemTime),
    /// Otherwise a neighbour's writer may change that. Then it is its superblock and its log's header,
    /// which every writer changes.
    Start(Vec<u8>),
}

fn read_start(image: &Image) -> io::Result<Vec<u8>> {
    let mut start = vec![0; 3 * BLOCK];
    image.read_at(0, &mut [IoSliceMut::new(&mut start)])?;
    Ok(start)
}

impl Steady {
    /// Returns nothing if the image's start cannot be read. Only a rescue goes on then.
    pub fn over(image: Image) -> Option<Self> {
        let meta = image.metadata().ok()?;
        let first = if meta.is_file() && meta.len() == image.size() {
            Stamp::Time(meta.modified().ok()?)
        } else {
            Stamp::Start(read_start(&image).ok()?)
        };
        Some(Self { image, first })
    }

    /// Passes on the `result` of a read, unless the image has changed by now.
    fn vouch_for(&self, result: io::Result<()>) -> io::Result<()> {
        let now = match self.first {
            Stamp::Time(_) => Stamp::Time(self.image.metadata()?.modified()?),
            Stamp::Start(_) => Stamp::Start(read_start(&self.image)?),
        };
        if now != self.first {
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
