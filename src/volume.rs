//! The one way from a path to a filesystem: lock the file, recognise what it holds, stack the devices.
//!
//! ```text
//! Scratch   if the changes are to be thrown away
//! Packed    if the file is compressed
//! Image     the file or block device, with its locks
//! ```
//!
//! A V6 disk is copied into a filesystem in memory, which takes the place of the lower two.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::HumanBytes;

use crate::archive::{Source, v6};
use crate::device::{Access, BlockDevice, Image, Packed, Scratch, starts_packed};
use crate::fs::{Fs, Options, fsck};
use crate::layout::{BLOCK, NO_LIMIT, starts_plain};

/// An image that is open and locked.
pub struct Volume {
    pub image: Image,
    pub content: Content,
}

pub enum Content {
    Plain,
    Packed(Arc<Packed<Image>>),
    V6(v6::Disk),
    /// Anything else. It is tried as a plain image, since it may be one that has lost its superblock.
    Unknown,
}

impl Content {
    /// Recognises what starts at `offset` of `path`, without locking it.
    pub fn at(path: &Path, offset: u64) -> io::Result<Self> {
        Self::of(&Image::open_unlocked(path, offset)?)
    }

    fn of(image: &Image) -> io::Result<Self> {
        let start = start_of(image);
        if starts_plain(&start) {
            return Ok(Self::Plain);
        }
        let found = Source::in_image(image.reader())
            .map_err(|error| io::Error::other(format!("{error:#}")))?;
        let is_compressed_image = found.is_image();
        if let Source::V6(disk) = found {
            return Ok(Self::V6(disk));
        }
        match Packed::open(image.share()) {
            Ok(Some(packed)) => Ok(Self::Packed(Arc::new(packed))),
            Ok(None) if starts_packed(&start) => Err(io::Error::other(
                "it starts like a packed image, but does not end like one: \
                 the copy may be unfinished, cut short, or followed by other bytes",
            )),
            Ok(None) if is_compressed_image => Err(io::Error::other(
                "it is an image that is compressed as a whole, so its blocks cannot be found; \
                 decompress it, and then use sixfs pack",
            )),
            Err(error) if starts_packed(&start) || is_compressed_image => Err(error),
            Ok(None) | Err(_) => Ok(Self::Unknown),
        }
    }

    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Packed(_) | Self::V6(_))
    }
}

/// The blocks by which an image is recognised.
fn start_of(image: &Image) -> [u8; 2 * BLOCK] {
    let mut start = [0; 2 * BLOCK];
    // If this cannot be read, a plain image may still be opened by its backup superblock.
    let _ = image.reader().read(&mut start);
    start
}

impl Volume {
    /// Opens what starts at `offset` of `path`, and gives a daemon `grace` to show that it is finishing.
    /// What cannot be changed is opened for reading, whatever the `access`.
    pub fn open(path: &Path, access: Access, offset: u64, grace: Duration) -> io::Result<Self> {
        if access.writes() && !starts_plain(&start_of(&Image::open_unlocked(path, offset)?)) {
            let volume = Self::open(path, Access::Read, offset, grace)?;
            if volume.content.is_read_only() {
                return Ok(volume);
            }
        }
        let image = Image::open_within(grace, path, access, offset)?;
        Ok(Self { content: Content::of(&image)?, image })
    }

    /// Refuses what cannot be changed.
    pub fn ensure_writable(&self) -> io::Result<()> {
        let reason = match self.content {
            Content::Plain | Content::Unknown => return Ok(()),
            Content::Packed(_) => {
                "it is packed, and so read-only; to change it, unpack it with zstd -d PACKED -o NEW"
            }
            Content::V6(_) => "it is a V6 disk, which is only ever read; mkfs-sixfs -d copies it",
        };
        Err(io::Error::new(io::ErrorKind::ReadOnlyFilesystem, reason))
    }

    /// The device that holds the filesystem's blocks. It fits `options` to that device.
    pub fn into_device(self, options: &mut Options) -> Result<Arc<dyn BlockDevice>> {
        Ok(match self.content {
            Content::Plain | Content::Unknown => Arc::new(self.image),
            Content::Packed(packed) => {
                options.cluster = packed.frame_size() / BLOCK as u32;
                packed
            }
            Content::V6(disk) => disk.convert(options.clone())?,
        })
    }

    /// Opens the filesystem. A reader gets it even if its superblock or its log is damaged.
    pub fn into_fs(self, mut options: Options) -> Result<Fs> {
        let device = self.into_device(&mut options)?;
        if !options.read_only {
            return Ok(Fs::open(device, options)?);
        }
        let (fs, warnings) = fsck::open_to_read(device, options)?;
        for warning in warnings {
            log::warn!("{warning}; run sixfs fsck");
        }
        Ok(fs)
    }

    /// Opens the filesystem for writing, with all changes going to the temporary file `changes`. It
    /// grows as needed, and the room of deleted files goes back to the host.
    pub fn into_scratch_fs(self, changes: Image, mut options: Options) -> Result<Fs> {
        let below = self.into_device(&mut options)?;
        let length = HumanBytes(below.size());
        let scratch = Scratch::over(below, changes)
            .with_context(|| format!("cannot make a sparse scratch file of {length}"))?;
        let fs = Fs::open(scratch, Options { discard: true, is_scratch: true, ..options })?;
        let prepared = fs.recover().and_then(|()| fs.resize(None, Some(NO_LIMIT)));
        prepared.context("cannot write to its scratch file")?;
        Ok(fs)
    }
}
