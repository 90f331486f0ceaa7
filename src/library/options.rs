//! Opening and formatting, from a path or on a device.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Weak};

use nix::errno::Errno;

use super::session::User;
use super::{Filesystem, own_ids};
use crate::device::{Access, BlockDevice, Device, GRACE, Image, has_data, sync_name};
use crate::error::Error;
use crate::fs::{self, Change, DEFAULT_CACHE, Fs, MIN_CACHE, cache_of};
use crate::layout::{Checksums, Ino, NO_LIMIT, Superblock, UNFINISHED};
use crate::volume::{Content, Secrets, Volume, guard_growth, is_url};

/// A filesystem, and its file if it has one.
type Opened = (Fs, Option<Image>);

/// How to open or format a filesystem. [`Filesystem::options`] makes one.
///
/// ```no_run
/// let fs = sixfs::Filesystem::options().write(true).cache_size(8 << 20).open("disk.img")?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Options {
    write: bool,
    create: bool,
    label: OsString,
    limit: Option<u64>,
    cache_size: u64,
    nolock: bool,
    secrets: Secrets,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            write: false,
            create: false,
            label: OsString::new(),
            limit: None,
            cache_size: DEFAULT_CACHE,
            nolock: false,
            secrets: Secrets::default(),
        }
    }
}

impl Options {
    /// Whether to open for writing too. Without this, nothing is written to the image, even after
    /// a crash. Formatting ignores it, and always opens for writing.
    pub fn write(&mut self, write: bool) -> &mut Self {
        self.write = write;
        self
    }

    /// Whether [`open`](Self::open) makes a new image that grows, in a file that is missing, holds only zeros,
    /// or whose formatting was cut off. It implies `write`.
    pub fn create(&mut self, create: bool) -> &mut Self {
        self.create = create;
        self
    }

    /// The label of a new filesystem, of up to 64 bytes.
    pub fn label(&mut self, label: impl Into<OsString>) -> &mut Self {
        self.label = label.into();
        self
    }

    /// The bytes to which a new image may grow. See [`Filesystem::set_limit`].
    pub fn limit(&mut self, bytes: u64) -> &mut Self {
        self.limit = Some(bytes.min(NO_LIMIT));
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

    /// The bearer token for the server of a URL. No other origin gets it.
    #[cfg(feature = "remote")]
    pub fn token(&mut self, token: impl Into<String>) -> &mut Self {
        self.secrets.token = Some(token.into());
        self
    }

    /// The passphrase of an encrypted image, byte for byte as a key file would have it. A new image is
    /// encrypted with it, and one that is not encrypted is refused. A wrong one gives
    /// [`ErrorKind::PermissionDenied`]. Keeping it out of core dumps is up to the program.
    #[cfg(feature = "encryption")]
    pub fn passphrase(&mut self, passphrase: impl Into<Vec<u8>>) -> &mut Self {
        self.secrets.keys = crate::volume::Keyring::with(Some(passphrase.into().into()), None);
        self
    }

    /// Opens the image file or block device at `path`, and locks it as a mount does: readers share
    /// it, and a writer has it alone. With the feature `remote`, `path` may be the http or https URL of a
    /// packed image.
    ///
    /// It fails with `EBUSY` if the image stays in use for two seconds. A writer gets `EROFS` for a
    /// packed image, and `EFBIG` for one that is longer than `ulimit -f` allows. A file that is no image,
    /// or is too damaged, gives [`ErrorKind::InvalidData`] and a message.
    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<Filesystem> {
        start_in(self.open_path(path.as_ref())).map(|fs| self.finish(fs))
    }

    /// Opens the plain or packed filesystem on `device`. The caller must see to it that a writer has
    /// the device alone. If the filesystem could grow over other data on the device, a writer is refused.
    pub fn open_device(&self, device: impl BlockDevice) -> io::Result<Filesystem> {
        start(self.open_on(Arc::new(device))).map(|fs| self.finish(fs))
    }

    /// Makes a filesystem at `path`, and opens it for writing.
    ///
    /// A new or empty file becomes an image that grows by itself. A file of zeros, or a blank block
    /// device, keeps its size. Anything else is left alone, and gives `EEXIST`.
    ///
    /// After a failure, a new file is removed and an empty one is empty again. Any other target, and
    /// any target after a kill, may be left unfinished. It must then be removed or zeroed.
    pub fn format(&self, path: impl AsRef<Path>) -> io::Result<Filesystem> {
        start_in(self.format_path(path.as_ref())).map(|fs| self.finish(fs))
    }

    /// Makes a filesystem on `device`, whatever that holds, and opens it for writing.
    ///
    /// The filesystem takes the device's size, which must be at least 1 MiB. If the device is empty
    /// and has a [`max_size`](BlockDevice::max_size), the filesystem grows by itself instead.
    pub fn format_device(&self, device: impl BlockDevice) -> io::Result<Filesystem> {
        start(self.format_on(Arc::new(device))).map(|fs| self.finish(fs))
    }

    fn finish(&self, fs: Filesystem) -> Filesystem {
        #[cfg(feature = "pack")]
        let fs = Filesystem { passphrase: self.secrets.keys.given.clone().map(Arc::new), ..fs };
        fs
    }

    /// Refuses to use a plain image for one that is taken to be encrypted.
    #[cfg_attr(not(feature = "encryption"), expect(unused_variables))]
    fn check_encryption(&self, is_encrypted: bool) -> io::Result<()> {
        #[cfg(feature = "encryption")]
        if self.secrets.keys.given.is_some() && !is_encrypted {
            return Err(io::Error::new(ErrorKind::InvalidInput, "it is not encrypted"));
        }
        Ok(())
    }

    fn writes(&self) -> bool {
        self.write || self.create
    }

    fn open_path(&self, path: &Path) -> io::Result<Opened> {
        if self.create
            && let Some(made) = self.create_path(path)?
        {
            return Ok(made);
        }
        let access = if self.writes() { Access::write(self.nolock) } else { Access::Read };
        let volume = Volume::open(path, access, 0, GRACE, &self.secrets)?;
        self.check_encryption(volume.is_encrypted())?;
        let Volume { image, content, .. } = volume;
        let fs = self.open_content(content)?;
        if let Some(image) = image.as_ref().filter(|_| self.writes()) {
            ensure_within_ulimit(image)?;
            guard_growth(image, &fs)?;
        }
        Ok((fs, image))
    }

    /// Formats `path` if it is missing, blank or unfinished. Of several programs that try, the first to lock it does.
    fn create_path(&self, path: &Path) -> io::Result<Option<Opened>> {
        if is_url(path) {
            return Ok(None);
        }
        if !path.try_exists()? {
            std::fs::File::options().append(true).create(true).open(path)?;
            sync_name(path)?;
        }
        if !path.is_file() || !holds_nothing(&Image::open_unlocked(path, 0)?)? {
            return Ok(None);
        }
        let image = Image::open_at(path, Access::write(self.nolock), 0)?;
        if !holds_nothing(&image)? {
            return Ok(None);
        }
        image.set_size(0)?;
        self.format_image(image).map(Some)
    }

    fn open_on(&self, device: Device) -> io::Result<Fs> {
        let (content, header) =
            Content::unlock(device.clone(), |_, _| Ok(None), Path::new(""), &self.secrets)?;
        self.check_encryption(header > 0)?;
        let fs = self.open_content(content)?;
        let sb = fs.superblock();
        if self.writes()
            && let Some(limit) = sb.limit_bytes()
            && device.max_size().is_some()
            && has_data(&device, &|_, _| None, header + sb.bytes()..header + limit)?
        {
            let fault = "other data follows the filesystem, which would grow over it";
            return Err(io::Error::new(ErrorKind::InvalidData, fault));
        }
        Ok(fs)
    }

    fn open_content(&self, content: Content) -> io::Result<Fs> {
        if self.writes() {
            content.ensure_writable()?;
        }
        Ok(content.into_fs(self.for_fs()?)?)
    }

    fn format_path(&self, path: &Path) -> io::Result<Opened> {
        if path.try_exists()? {
            return self.format_image(Image::open_at(path, Access::write(self.nolock), 0)?);
        }
        self.format_image(Image::create(path, 0, 0o666)?).inspect_err(|error| {
            // Another program may have formatted it first. If removing fails, the first error is still the one to report.
            if error.kind() != ErrorKind::AlreadyExists {
                let _ = std::fs::remove_file(path);
            }
        })
    }

    fn format_image(&self, image: Image) -> io::Result<Opened> {
        ensure_within_ulimit(&image)?;
        if !image.is_blank()? {
            return Err(Errno::EEXIST.into());
        }
        let was_empty = image.size() == 0;
        let formatted =
            image.turn_off_copy_on_write().and_then(|()| self.format_on(Arc::new(image.share())));
        if formatted.is_err() && was_empty {
            // If this fails too, the first error is still the one to report.
            let _ = image.set_size(0);
        }
        Ok((formatted?, Some(image)))
    }

    fn format_on(&self, device: Device) -> io::Result<Fs> {
        let options = fs::Options { read_only: false, ..self.for_fs()? };
        #[cfg(feature = "encryption")]
        let device = match &self.secrets.keys.given {
            Some(passphrase) => {
                crate::device::luks::Fresh::new(passphrase, false)?.put_on(device)?
            }
            None => device,
        };
        make_empty(
            device.clone(),
            self.plan(&device).map_err(|fault| io::Error::new(ErrorKind::InvalidInput, fault))?,
        )?;
        Ok(Fs::open(device, options)?)
    }

    fn plan(&self, device: &Device) -> Result<Superblock, String> {
        let can_grow = device.max_size().is_some();
        let mut sb = match self.limit {
            limit if can_grow && device.size() == 0 => {
                Superblock::plan_growing(limit.unwrap_or(NO_LIMIT), Checksums::On)?
            }
            Some(_) => return Err("only a new or empty file can have a limit".into()),
            None => Superblock::plan(device.size(), None, Checksums::On)?,
        };
        sb.identify(None, None);
        sb.set_label(self.label.as_encoded_bytes())?;
        Ok(sb)
    }

    fn for_fs(&self) -> io::Result<fs::Options> {
        if self.cache_size < MIN_CACHE {
            return Err(io::Error::new(ErrorKind::InvalidInput, "the cache must be at least 256K"));
        }
        let cache = cache_of(self.cache_size);
        Ok(fs::Options { cache, read_only: !self.writes(), ..fs::Options::default() })
    }
}

/// Hands a filesystem to the program. An error that Linux has an errno for becomes that errno, as it
/// does in all later calls, and its message goes to the log.
fn start(opened: io::Result<Fs>) -> io::Result<Filesystem> {
    opened.and_then(|fs| Filesystem::start(fs, User::Program)).map_err(|error| {
        let Some(inner) = error.get_ref() else { return error };
        let errno = match (error.kind(), inner.downcast_ref()) {
            (_, Some(failure @ (Error::Io(_) | Error::Stopped(_)))) => failure.errno(),
            (ErrorKind::ResourceBusy, _) => Errno::EBUSY,
            (ErrorKind::ReadOnlyFilesystem, _) => Errno::EROFS,
            (ErrorKind::StorageFull, _) => Errno::ENOSPC,
            _ => return error,
        };
        log::error!("{error}");
        errno.into()
    })
}

/// Like `start`, for a filesystem in an image.
fn start_in(opened: io::Result<Opened>) -> io::Result<Filesystem> {
    let image = match &opened {
        Ok((_, Some(image))) => Arc::downgrade(&image.handle()),
        _ => Weak::new(),
    };
    Ok(Filesystem { image, ..start(opened.map(|(fs, _)| fs))? })
}

/// Whether it is as a kill during formatting may leave it.
fn holds_nothing(image: &Image) -> io::Result<bool> {
    let is_unfinished =
        |sb: Superblock| sb.read_features & UNFINISHED != 0 && sb.bytes() == image.size();
    Ok(fs::old_superblock(image.share()).is_some_and(is_unfinished) || image.is_blank()?)
}

/// A write past `ulimit -f` would raise SIGXFSZ, which kills a program that does not expect it.
fn ensure_within_ulimit(image: &Image) -> io::Result<()> {
    if image.is_past_ulimit() { Err(Errno::EFBIG.into()) } else { Ok(()) }
}

/// Puts a filesystem on `device` that has only its root. It is whole and durable on return.
fn make_empty(device: Device, sb: Superblock) -> io::Result<()> {
    device.grow(sb.bytes())?;

    let options =
        fs::Options { cache: cache_of(MIN_CACHE), discard: true, ..fs::Options::for_building() };
    let fs = fs::format(device, sb, options)?;
    let (uid, gid) = own_ids();
    fs.setattr(Ino::ROOT, &Change { uid: Some(uid), gid: Some(gid), ..Change::default() })?;
    Ok(fs.close()?)
}
