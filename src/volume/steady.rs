//! A plain image that is being read, and must not change meanwhile.
//!
//! Our locks keep out our own writers, but not `cp`. A newer image has valid checksums too, so a reader
//! would serve a mix of the two. A packed image needs no such care: its reader has the checksums of all
//! its frames from the start.
//!
//! The [history](LogHeader::history) in an image's start tells it from all others. An image without one may start
//! like another, so any write to its files counts as a change, even if it is to a neighbour.

use std::fs::{File, Metadata};
use std::io::{self, IoSlice, IoSliceMut};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use parking_lot::Mutex;
use zerocopy::FromBytes;

use crate::device::{BlockDevice, Device, Image, Uncached};
use crate::error::Escaped;
use crate::layout::{BLOCK, BODY, LogHeader};
use crate::sys::watch::{Watch, change_time};
use crate::sys::{open_path, stack};

const CHANGED: &str =
    "the image has been changed since it was opened; replace an image by renaming";
const WRITTEN: &str = "its file has been changed since it was opened, and the image is too old to show \
                       whether that matters; replace an image by renaming, or change it once with this release";

/// The boot block, the superblock and the log's header.
type Start = [u8; 3 * BLOCK];

pub struct Steady {
    image: Image,
    uncached: Vec<Uncached>,
    /// Where the filesystem begins, after the header of an encrypted image.
    offset: u64,
    start: Box<Start>,
    /// The file's times, unless it holds more than this filesystem. A neighbour's writer would change them.
    /// They save reading the start again, and show a copy that does not begin there.
    first: Option<Metadata>,
    /// A loop device's file, and when that was modified, which shows such a copy too.
    backing: Option<(File, SystemTime)>,
    /// If the image has no history, one for each file or device that holds its bytes.
    watches: Vec<Mutex<Watch>>,
    /// A change is remembered, since the old start may come back before the rest does.
    fault: OnceLock<&'static str>,
}

fn read_start(device: &impl BlockDevice, offset: u64) -> io::Result<Start> {
    let mut start = [0; _];
    device.read_at(offset, &mut [IoSliceMut::new(&mut start)])?;
    Ok(start)
}

fn has_history(start: &Start) -> bool {
    LogHeader::read_from_prefix(&start[3 * BLOCK - BODY..]).is_ok_and(|(log, _)| log.history != 0)
}

/// The file below a loop device, if it holds nothing but `image`.
fn backing_of(image: &Image, path: &Path) -> Option<(File, SystemTime)> {
    let file = open_path(&stack::below(path).last()?.path).ok()?;
    let meta = file.metadata().ok().filter(|meta| meta.len() == image.size())?;
    Some((file, meta.modified().ok()?))
}

/// Fails if one cannot be reached, as when it is deleted, closed to us, or in another mount namespace.
fn watch_files(path: &Path) -> io::Result<Vec<Mutex<Watch>>> {
    let watch = |file: PathBuf| {
        Watch::on(&file).map(Mutex::new).map_err(|error| {
            io::Error::other(format!(
                "cannot watch {} for changes ({error}), and the image is too old to show them; \
                 change it once with this release, or read a copy in a file",
                Escaped::path(&file)
            ))
        })
    };
    [path.into()].into_iter().chain(stack::names_below(path)).map(watch).collect()
}

impl Steady {
    /// Guards the `image` at `path`, which has the filesystem `plain` from `offset` on. It stays unguarded if
    /// that one's start cannot be read. Only a rescue goes on then.
    pub fn over(image: Image, path: &Path, plain: &Device, offset: u64) -> io::Result<Device> {
        let Ok(plain_start) = read_start(plain, 0) else { return Ok(Arc::new(image)) };
        let meta = image.metadata()?;
        Ok(Arc::new(Self {
            watches: if has_history(&plain_start) { Vec::new() } else { watch_files(path)? },
            uncached: Uncached::open_all(&image, path)?,
            first: Some(meta).filter(|meta| meta.is_file() && meta.len() == image.size()),
            backing: backing_of(&image, path),
            start: read_start(&image, offset)?.into(),
            image,
            offset,
            fault: OnceLock::new(),
        }))
    }

    fn find_fault(&self) -> io::Result<Option<&'static str>> {
        if self.has_changed()? {
            return Ok(Some(CHANGED));
        }
        for watch in &self.watches {
            if watch.lock().suspects_a_write()? {
                return Ok(Some(WRITTEN));
            }
        }
        Ok(None)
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
            if change_time(&now) == change_time(first) {
                return Ok(false);
            }
        }
        for device in &self.uncached {
            if device.read(self.offset, self.start.len())? != *self.start {
                return Ok(true);
            }
        }
        Ok(self.uncached.is_empty() && read_start(&self.image, self.offset)? != *self.start)
    }

    /// Passes on the `result` of a read, unless the image has changed by now.
    fn vouch_for(&self, result: io::Result<()>) -> io::Result<()> {
        if self.fault.get().is_none()
            && let Some(fault) = self.find_fault()?
        {
            self.fault.get_or_init(|| fault);
        }
        self.fault.get().map_or(result, |&fault| Err(io::Error::other(fault)))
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
