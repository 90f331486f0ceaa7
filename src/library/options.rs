//! Opening and formatting, from a path or on a device.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use super::session::User;
use super::{Filesystem, own_ids};
use crate::device::{Access, BlockDevice, Device, GRACE, Image};
use crate::fs::{self, Change, DEFAULT_CACHE, Fs, MIN_CACHE, cache_of};
use crate::layout::{Ino, NO_LIMIT, Superblock};
use crate::volume::{Content, Volume, guard_growth};

/// How to open or format a filesystem. [`Filesystem::options`] makes one.
///
/// ```no_run
/// let fs = sixfs::Filesystem::options().write(true).cache_size(8 << 20).open("disk.img")?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Options {
    write: bool,
    cache_size: u64,
    nolock: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { write: false, cache_size: DEFAULT_CACHE, nolock: false }
    }
}

impl Options {
    /// Whether to open for writing too. Without this, nothing is written to the image, even after
    /// a crash. A filesystem that is formatted can always be written.
    pub fn write(&mut self, write: bool) -> &mut Self {
        self.write = write;
        self
    }

    /// The size of the buffer cache in bytes: 64 MiB by default, and at least 256 KiB.
    pub fn cache_size(&mut self, bytes: u64) -> &mut Self {
        self.cache_size = bytes;
        self
    }

    /// Whether to write even if the image's host has no locks. Nothing then keeps a second writer
    /// out, and two writers destroy an image. A host that has locks is still obeyed.
    pub fn nolock(&mut self, nolock: bool) -> &mut Self {
        self.nolock = nolock;
        self
    }

    /// Opens the image file or block device at `path`, and locks it as a mount does: readers share
    /// it, and a writer has it alone.
    ///
    /// It fails with [`ErrorKind::ResourceBusy`] if the image stays in use for two seconds, with
    /// [`ErrorKind::ReadOnlyFilesystem`] if a packed image is to be written, and with
    /// [`ErrorKind::InvalidData`] if the file is no image, or is too damaged.
    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<Filesystem> {
        let access = if self.write { Access::write(self.nolock) } else { Access::Read };
        let Volume { image, content } = Volume::open(path.as_ref(), access, 0, GRACE)?;
        let fs = self.open_content(content)?;
        if self.write {
            guard_growth(&image, &fs)?;
        }
        Filesystem::start(fs, User::Program)
    }

    /// Opens the plain or packed filesystem on `device`. The caller must see to it that a writer has
    /// the device alone.
    pub fn open_device(&self, device: impl BlockDevice) -> io::Result<Filesystem> {
        let fs = self.open_content(Content::of(Arc::new(device))?)?;
        Filesystem::start(fs, User::Program)
    }

    /// Makes a filesystem at `path`, and opens it for writing.
    ///
    /// A new or empty file becomes an image that grows by itself. A file of zeros, or a blank block
    /// device, keeps its size. Anything else is left alone, and the error is [`ErrorKind::AlreadyExists`].
    pub fn format(&self, path: impl AsRef<Path>) -> io::Result<Filesystem> {
        let path = path.as_ref();
        let is_new = !path.try_exists()?;
        let image = if is_new {
            Image::create(path, 0)?
        } else {
            Image::open_at(path, Access::write(self.nolock), 0)?
        };
        if !image.is_blank()? {
            return Err(Errno::EEXIST.into());
        }
        let formatted = image.turn_off_copy_on_write().and_then(|()| self.format_device(image));
        if formatted.is_err() && is_new {
            // If this fails too, the first error is still the one to report.
            let _ = std::fs::remove_file(path);
        }
        formatted
    }

    /// Makes a filesystem on `device`, whatever that holds, and opens it for writing.
    ///
    /// The filesystem takes the device's size, which must be at least 1 MiB. If the device is empty
    /// and has a [`max_size`](BlockDevice::max_size), the filesystem grows by itself instead.
    pub fn format_device(&self, device: impl BlockDevice) -> io::Result<Filesystem> {
        let options = fs::Options { read_only: false, ..self.for_fs()? };
        let device: Device = Arc::new(device);
        make_empty(device.clone())?;
        Filesystem::start(Fs::open(device, options)?, User::Program)
    }

    fn open_content(&self, content: Content) -> io::Result<Fs> {
        if self.write {
            content.ensure_writable()?;
        }
        Ok(content.into_fs(self.for_fs()?)?)
    }

    fn for_fs(&self) -> io::Result<fs::Options> {
        if self.cache_size < MIN_CACHE {
            return Err(io::Error::new(ErrorKind::InvalidInput, "the cache must be at least 256K"));
        }
        let cache = cache_of(self.cache_size);
        Ok(fs::Options { cache, read_only: !self.write, ..fs::Options::default() })
    }
}

/// Puts a filesystem on `device` that has only its root. It is whole and durable on return.
fn make_empty(device: Device) -> io::Result<()> {
    let plan = if device.size() == 0 && device.max_size().is_some() {
        Superblock::plan_growing(NO_LIMIT)
    } else {
        Superblock::plan(device.size(), None)
    };
    let mut sb = plan.map_err(|fault| io::Error::new(ErrorKind::InvalidInput, fault))?;
    sb.identify(None, None);
    device.grow(sb.bytes())?;

    let options =
        fs::Options { cache: cache_of(MIN_CACHE), discard: true, ..fs::Options::for_building() };
    let fs = fs::format(device, sb, options)?;
    let (uid, gid) = own_ids();
    fs.setattr(Ino::ROOT, &Change { uid: Some(uid), gid: Some(gid), ..Change::default() })?;
    Ok(fs.close()?)
}
