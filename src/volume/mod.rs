//! The one way from a path to a filesystem: lock the file, recognise what it holds, stack the devices.
//!
//! ```text
//! Scratch   if the changes are to be thrown away
//! Packed    if the file is compressed, or Steady if it is plain and only read
//! Encrypted if it has a LUKS2 header; Steady then lies below it
//! Image     the file or block device, with its locks, or Remote if it is on a web server
//! ```
//!
//! A V6 disk is copied into a filesystem in memory, which takes the place of the lower ones.

#[cfg(feature = "encryption")]
mod keyring;
mod secrets;
mod steady;
#[cfg(feature = "pack")]
pub mod stream;
#[cfg(feature = "pack")]
pub mod v6;

use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

#[cfg(feature = "encryption")]
use crate::device::luks::{Encrypted, Header};
#[cfg(feature = "remote")]
use crate::device::remote::{Address, Remote, Traffic};
use crate::device::{Access, BlockDevice, Device, Image, Packed, reader, starts_packed};
use crate::error::{Error, Result, split_url};
use crate::fs::{Fs, Options};
use crate::layout::{BLOCK, starts_plain};
#[cfg(feature = "encryption")]
pub use keyring::{Keyring, Passphrase};
pub use secrets::Secrets;
use steady::Steady;

#[cfg(not(feature = "encryption"))]
const LUKS_MAGIC: &[u8] = b"LUKS\xba\xbe";

/// An image that is open and locked.
pub struct Volume {
    /// Its file, unless it is at a URL.
    pub image: Option<Image>,
    pub content: Content,
    #[cfg(feature = "remote")]
    pub traffic: Option<Arc<Traffic>>,
}

pub fn is_url(path: &Path) -> bool {
    split_url(path).is_some()
}

impl Volume {
    /// Opens what starts at `offset` of `path`, and gives a daemon `grace` to show that it is finishing.
    /// What cannot be changed is opened for reading, whatever the `access`.
    pub fn open(
        path: &Path,
        access: Access,
        offset: u64,
        grace: Duration,
        secrets: &Secrets,
    ) -> io::Result<Self> {
        if is_url(path) {
            return Self::open_url(path, offset, secrets);
        }
        if access.writes() && !starts_plain(&start_of(Image::open_unlocked(path, offset)?)) {
            let volume = Self::open(path, Access::Read, offset, grace, secrets)?;
            if volume.content.kind().is_read_only() {
                return Ok(volume);
            }
        }
        let mut image = Image::open_within(grace, path, access, offset)?;
        let steady = |plain: &Device, offset| {
            if access.writes() {
                Ok(None)
            } else {
                Steady::over(image.share(), path, plain, offset).map(Some)
            }
        };
        let (content, header) = Content::unlock(Arc::new(image.share()), steady, path, secrets)?;
        image.header = header;
        Ok(Self {
            content,
            image: Some(image),
            #[cfg(feature = "remote")]
            traffic: None,
        })
    }

    pub fn is_encrypted(&self) -> bool {
        self.image.as_ref().is_some_and(|image| image.header > 0)
    }

    #[cfg(feature = "remote")]
    fn open_url(url: &Path, offset: u64, secrets: &Secrets) -> io::Result<Self> {
        if offset != 0 {
            return Err(unusable("an image at a URL cannot have an offset"));
        }
        let remote = Remote::open(Address::parse(
            url.as_os_str().as_encoded_bytes(),
            secrets.token.as_deref(),
        )?)?;
        let traffic = Some(remote.traffic());
        let packed = Packed::open(Arc::new(remote) as Device)?.expect("its index has been read");
        Ok(Self { image: None, content: Content::Packed(Arc::new(packed)), traffic })
    }

    #[cfg(not(feature = "remote"))]
    fn open_url(_: &Path, _: u64, _: &Secrets) -> io::Result<Self> {
        Err(io::Error::new(ErrorKind::Unsupported, "a URL needs the feature remote of sixfs"))
    }
}

/// What kind of image something is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Plain,
    Packed,
    V6,
    Unknown,
}

impl Kind {
    /// Recognises what starts at `offset` of `path`, without a lock. A URL can only be of one kind.
    pub fn at(path: &Path, offset: u64) -> io::Result<Self> {
        if is_url(path) {
            return Ok(Self::Packed);
        }
        Self::of(&Image::open_unlocked(path, offset)?)
    }

    pub fn of(image: &Image) -> io::Result<Self> {
        Ok(Content::of(Arc::new(image.share()))?.kind())
    }

    pub fn is_read_only(self) -> bool {
        matches!(self, Self::Packed | Self::V6)
    }
}

#[cfg(feature = "encryption")]
const TWICE: &str = "it is encrypted twice";

/// What a device holds.
pub enum Content {
    Plain(Device),
    Packed(Arc<Packed<Device>>),
    #[cfg(feature = "pack")]
    V6(v6::Disk),
    /// An encrypted image that has not been unlocked.
    #[cfg(feature = "encryption")]
    Locked(Box<Header>),
    /// Anything else. It is tried as a plain image, since it may be one that has lost its superblock.
    Unknown(Device),
}

impl Content {
    /// Like `of`, but decrypts. A plain image is read through the device that `steady` gives, if it gives one.
    /// Also returns how many bytes come before the filesystem. `steady` is told that, and shown the filesystem.
    #[cfg_attr(not(feature = "encryption"), expect(unused_variables))]
    pub fn unlock(
        device: Device,
        steady: impl FnOnce(&Device, u64) -> io::Result<Option<Device>>,
        name: &Path,
        secrets: &Secrets,
    ) -> io::Result<(Self, u64)> {
        match Self::of(device.clone())? {
            Self::Plain(device) => Ok((Self::Plain(steady(&device, 0)?.unwrap_or(device)), 0)),
            #[cfg(feature = "encryption")]
            Self::Locked(header) => {
                let key = secrets.keys.unlock(&header, &device, name)?.key;
                if header.is_alone {
                    log::warn!(
                        "one copy of the LUKS2 header is damaged; sixfs passwd writes both anew"
                    );
                }
                let offset = header.segment()?.offset;
                let over = |below| Encrypted::open(below, &header, &key).map(Arc::new);
                let content = match Self::of(over(device.clone())?)? {
                    Self::Plain(plain) => {
                        Self::Plain(over(steady(&plain, offset)?.unwrap_or(device))?)
                    }
                    other => other,
                };
                Ok((content, offset))
            }
            other => Ok((other, 0)),
        }
    }

    pub fn of(device: Device) -> io::Result<Self> {
        let start = start_of(device.clone());
        if starts_plain(&start) {
            return Ok(Self::Plain(device));
        }
        #[cfg(feature = "encryption")]
        if !starts_packed(&start)
            && let Some(header) = Header::read(&device)?
        {
            return Ok(Self::Locked(Box::new(header)));
        }
        #[cfg(not(feature = "encryption"))]
        if start.starts_with(LUKS_MAGIC) {
            return Err(unusable("it is encrypted, which needs the feature encryption of sixfs"));
        }
        let packed = Packed::open(device.clone());
        if starts_packed(&start)
            && let Ok(Some(packed)) = packed
        {
            return Ok(Self::Packed(Arc::new(packed)));
        }
        #[cfg(feature = "pack")]
        let is_compressed_image = match stream::Stream::new(reader(device.clone())).decompress() {
            Ok((mut stream, _)) => match stream.peek(start.len()).unwrap_or_default() {
                start if v6::is_v6(start) => {
                    let disk =
                        v6::Disk::load(stream).map_err(|error| unusable(&format!("{error:#}")))?;
                    return Ok(Self::V6(disk));
                }
                // Any file may be compressed in frames of our size.
                start if start.len() == 2 * BLOCK && !starts_plain(start) => {
                    return Ok(Self::Unknown(device));
                }
                start => starts_plain(start),
            },
            Err(_) => false,
        };
        // Only that feature has the decompressors that can tell.
        #[cfg(not(feature = "pack"))]
        let is_compressed_image = false;

        match packed {
            Ok(Some(packed)) => Ok(Self::Packed(Arc::new(packed))),
            Ok(None) if starts_packed(&start) => Err(unusable(
                "it starts like a packed image, but does not end like one: \
                 the copy may be unfinished, cut short, or followed by other bytes",
            )),
            Ok(None) if is_compressed_image => Err(unusable(
                "it is an image that is compressed as a whole, so its blocks cannot be found; \
                 decompress it, and then use sixfs pack",
            )),
            Err(error) if starts_packed(&start) || is_compressed_image => Err(error),
            Ok(None) | Err(_) => Ok(Self::Unknown(device)),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Plain(_) => Kind::Plain,
            Self::Packed(_) => Kind::Packed,
            #[cfg(feature = "pack")]
            Self::V6(_) => Kind::V6,
            #[cfg(feature = "encryption")]
            Self::Locked(header) => {
                if header.is_packed() {
                    Kind::Packed
                } else {
                    Kind::Plain
                }
            }
            Self::Unknown(_) => Kind::Unknown,
        }
    }

    /// Refuses what cannot be changed.
    pub fn ensure_writable(&self) -> io::Result<()> {
        let reason = match self {
            Self::Plain(_) | Self::Unknown(_) => return Ok(()),
            #[cfg(feature = "encryption")]
            Self::Locked(_) => TWICE,
            Self::Packed(_) => {
                "it is packed, and so read-only; to change it, copy it with sixfs unpack or zstd -d"
            }
            #[cfg(feature = "pack")]
            Self::V6(_) => "it is a V6 disk, which is only ever read; mkfs-sixfs -d copies it",
        };
        Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, reason))
    }

    /// The device that holds the filesystem's blocks. It fits `options` to that device.
    pub fn into_device(self, options: &mut Options) -> Result<Device> {
        match self {
            Self::Plain(device) | Self::Unknown(device) => Ok(device),
            #[cfg(feature = "encryption")]
            Self::Locked(_) => Err(Error::Unusable(TWICE.into())),
            Self::Packed(packed) => {
                options.clusters = Some(packed.bounds());
                // Each frame has its own checksum, so the tables could only cost time, or more files.
                // What is written beside the frames has no others.
                options.verifies_data &= options.is_scratch;
                Ok(packed)
            }
            #[cfg(feature = "pack")]
            Self::V6(disk) => match disk.convert(options.clone()) {
                Ok(memory) => Ok(memory),
                Err(error) => Err(Error::Unusable(format!("{error:#}"))),
            },
        }
    }

    pub fn into_fs(self, mut options: Options) -> Result<Fs> {
        let device = self.into_device(&mut options)?;
        Fs::open(device, options)
    }

    /// Opens the filesystem for writing, with all changes going to the temporary file `changes`. It
    /// grows as needed, and the room of deleted files goes back to the host.
    #[cfg(feature = "commands")]
    pub fn into_scratch_fs(
        self,
        changes: Image,
        encrypts: bool,
        mut options: Options,
    ) -> anyhow::Result<Fs> {
        use anyhow::Context;

        use crate::device::Scratch;
        use crate::layout::NO_LIMIT;

        options = Options { discard: true, is_scratch: true, survives_kill: false, ..options };
        let below = self.into_device(&mut options)?;
        let length = indicatif::HumanBytes(below.size());
        let scratch = Scratch::over(below, changes, encrypts)
            .with_context(|| format!("cannot make a sparse scratch file of {length}"))?;
        let fs = Fs::open(scratch, options)?;
        let prepared = fs.recover().and_then(|()| fs.resize(None, Some(NO_LIMIT)));
        prepared.context("cannot write to its scratch file")?;
        Ok(fs)
    }
}

/// The header of `image`, if it is encrypted and that can be read.
#[cfg(feature = "encryption")]
pub fn header_of(image: &Image) -> Option<Header> {
    match Content::of(Arc::new(image.share())) {
        Ok(Content::Locked(header)) => Some(*header),
        _ => None,
    }
}

/// Whether `image` is encrypted, even in a way that cannot be read.
#[cfg(feature = "encryption")]
pub fn looks_encrypted(image: &Image) -> bool {
    let start = start_of(image.share());
    !starts_plain(&start) && !starts_packed(&start) && Header::has_magic(image)
}

/// The blocks by which an image is recognised.
fn start_of(device: impl BlockDevice) -> [u8; 2 * BLOCK] {
    let mut start = [0; 2 * BLOCK];
    // If this cannot be read, a plain image may still be opened by its backup superblock.
    let _ = reader(device).read(&mut start);
    start
}

fn unusable(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}

/// Keeps a filesystem that grows by itself away from other data in its `image`. Returns why it cannot
/// grow there, if it is meant to and cannot.
pub fn guard_growth(image: &Image, fs: &Fs) -> io::Result<Option<&'static str>> {
    let sb = fs.superblock();
    let Some(limit) = sb.limit_bytes() else { return Ok(None) };
    image.guard_what_follows(sb.bytes()..limit)?;
    Ok(image.why_fixed())
}
