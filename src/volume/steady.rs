//! A plain image that is being read, and must not change meanwhile.
//!
//! Our locks keep out our own writers, but not `cp`. A newer image has valid checksums too, so a reader
//! would serve a mix of the two. A packed image needs no such care: its reader has the checksums of all
//! its frames from the start.

use std::fs::Metadata;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::fanotify::{EventFFlags, Fanotify, InitFlags, MarkFlags, MaskFlags};

use crate::device::{BlockDevice, Image};
use crate::layout::BLOCK;

pub struct Steady {
    image: Image,
    /// Where the filesystem begins, after the header of an encrypted image.
    offset: u64,
    /// Its superblock and its log's header, which every writer changes.
    start: Vec<u8>,
    /// The file's times, unless it holds more than this filesystem. A neighbour's writer would change them.
    first: Option<Metadata>,
    /// Two builds with one UUID can have the same start, and be given the same time. Only this tells those apart.
    writes: Option<Fanotify>,
}

fn read_start(image: &Image, offset: u64) -> io::Result<Vec<u8>> {
    let mut start = vec![0; 3 * BLOCK];
    image.read_at(offset, &mut [IoSliceMut::new(&mut start)])?;
    Ok(start)
}

/// Has the kernel report this machine's writes to `image`, as it does for users from Linux 5.13 on. A node's
/// jobs could use up inotify, which other programs need.
fn watch(image: &Image) -> nix::Result<Fanotify> {
    let flags = InitFlags::FAN_CLOEXEC | InitFlags::from_bits_retain(libc::FAN_REPORT_FID);
    let writes = Fanotify::init(flags, EventFFlags::O_RDONLY)?;
    let file = image.handle();
    writes.mark(MarkFlags::FAN_MARK_ADD, MaskFlags::FAN_MODIFY, file.file(), None::<&str>)?;
    Ok(writes)
}

impl Steady {
    /// Returns nothing if the image's start cannot be read. Only a rescue goes on then.
    pub fn over(image: Image, offset: u64) -> Option<Self> {
        let first =
            image.metadata().ok().filter(|meta| meta.is_file() && meta.len() == image.size());
        let writes = first.as_ref().and_then(|_| watch(&image).ok());
        Some(Self { start: read_start(&image, offset).ok()?, image, offset, first, writes })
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
        let has_event = |writes: &Fanotify| {
            poll(&mut [PollFd::new(writes.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
        };
        Ok(self.writes.as_ref().is_some_and(has_event)
            || read_start(&self.image, self.offset)? != self.start)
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
