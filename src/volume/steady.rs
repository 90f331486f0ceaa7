//! A plain image that is being read, and must not change meanwhile.
//!
//! Our locks keep out our own writers, but not `cp`. A newer image has valid checksums too, so a reader
//! would serve a mix of the two. A packed image needs no such care: its reader has the checksums of all
//! its frames from the start.

use std::fs::{File, Metadata};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use crate::device::{BlockDevice, Image};
use crate::layout::BLOCK;
use crate::sys::{open_path, stack};

pub struct Steady {
    image: Image,
    /// Where the filesystem begins, after the header of an encrypted image.
    offset: u64,
    /// Its superblock and its log's header, which has a checksum of every change.
    start: Vec<u8>,
    /// The file's times, unless it holds more than this filesystem. A neighbour's writer would change them.
    /// They save reading the start again, and show a copy that does not begin there.
    first: Option<Metadata>,
    /// A loop device's file, and when that was modified. The device would show the old start from its cache.
    backing: Option<(File, SystemTime)>,
    /// A change is remembered, since the old start may come back before the rest does.
    is_spoiled: AtomicBool,
}

fn read_start(image: &Image, offset: u64) -> io::Result<Vec<u8>> {
    let mut start = vec![0; 3 * BLOCK];
    image.read_at(offset, &mut [IoSliceMut::new(&mut start)])?;
    Ok(start)
}

/// The file below a loop device, if it holds nothing but `image`.
fn backing_of(image: &Image) -> Option<(File, SystemTime)> {
    let path = stack::below(&image.handle().lasting_path()).last()?.path;
    // What has been written to the device already must not change the file's time later.
    image.flush().ok()?;
    let file = open_path(&path).ok()?;
    let meta = file.metadata().ok().filter(|meta| meta.len() == image.size())?;
    Some((file, meta.modified().ok()?))
}

impl Steady {
    /// Returns nothing if the image's start cannot be read. Only a rescue goes on then.
    pub fn over(image: Image, offset: u64) -> Option<Self> {
        let first =
            image.metadata().ok().filter(|meta| meta.is_file() && meta.len() == image.size());
        let backing = backing_of(&image);
        let start = read_start(&image, offset).ok()?;
        Some(Self { image, offset, start, first, backing, is_spoiled: false.into() })
    }

    fn has_changed(&self) -> io::Result<bool> {
        if let Some((file, modified)) = &self.backing
            && file.metadata()?.modified()? != *modified
        {
            return Ok(true);
        }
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
        if self.is_spoiled.load(Relaxed) || self.has_changed()? {
            self.is_spoiled.store(true, Relaxed);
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
