//! From an image's path to a running daemon, for `sixfs mount` and `sixfs run`.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use nix::unistd::{getegid, geteuid};

use super::mount_point::{self, Bared};
use super::options::Options;
use super::wait::Patience;
use super::{about, advise, limits, temporary_image};
use crate::daemon::{Daemon, Place};
use crate::device::remote::Store;
use crate::device::{Access, Image};
use crate::error::without_secrets;
use crate::fs::Fs;
use crate::observe::Origin;
use crate::volume::{Volume, guard_growth, is_url};

/// An image that is open and locked, and is about to be mounted.
pub struct Opened<'a> {
    path: &'a Path,
    /// The canonical form of `path`, or a URL without its secrets.
    source: PathBuf,
    volume: Volume,
    /// The temporary file of a scratch mount.
    changes: Option<Image>,
    place: Place,
    bared: Option<Bared>,
    options: Options,
}

impl<'a> Opened<'a> {
    /// Opens the image at `path`, and clears its `place`. It waits for both, and starts no thread.
    pub fn new(
        path: &'a Path,
        place: Place,
        mut options: Options,
        patience: Patience,
    ) -> Result<Self> {
        limits::fit_descriptors()?;
        place.prepare()?;
        let mut opened = about(path, || {
            let source = if is_url(path) {
                ensure_store_outside(&place)?;
                OsString::from_vec(without_secrets(path)).into()
            } else {
                path.canonicalize()?
            };
            let name = if is_url(path) { path } else { &source };
            let volume = patience
                .open(name, options.access(), options.offset, options.secrets.read()?)
                .map_err(|error| suggest_read_only(error, name, options.access()))?;
            options.secrets.ensure_key_is_used()?;
            // The device has all that it needs of them.
            options.secrets = Default::default();
            options.fit_to(volume.content.kind());
            let mut changes = None;
            if options.fuse.scratch {
                let dir = options.scratch_dir.clone().unwrap_or_else(std::env::temp_dir);
                changes = Some(temporary_image(&dir)?);
            }
            Ok(Self { path, source, volume, changes, place, bared: None, options })
        })?;
        if let Place::Dir(dir) = &opened.place {
            opened.bared = mount_point::clear(dir, patience)?;
        }
        Ok(opened)
    }

    /// Mounts it, and starts the threads that serve it.
    pub fn mount(self) -> Result<Daemon> {
        let Self { path, source, volume, changes, place, bared, mut options } = self;
        limits::fit_threads(&mut options)?;
        let daemon = about(path, || {
            let origin = Origin::of(source, &volume)?;
            let encrypts = volume.is_encrypted();
            let image = volume.image;
            let writes_image = options.fuse.writes_image();
            let fs = match changes {
                Some(changes) => volume.content.into_scratch_fs(changes, encrypts, options.fs)?,
                None => volume.content.into_fs(options.fs)?,
            };
            if let Some(image) = image.as_ref().filter(|_| writes_image) {
                check_length(image, &fs)?;
            }
            Daemon::start(fs, image.as_ref(), origin, place, options.fuse, options.given)
        })
        .map_err(limits::add_hint)?;
        if let Some(Err(error)) = bared.map(Bared::ensure_untouched) {
            about(path, || daemon.leave_dead())?;
            return Err(error);
        }
        if daemon.is_foreign {
            let uid = geteuid();
            let gid = getegid();
            advise(format_args!(
                "this user namespace lacks the ids of the image's owner, \
                 so to write to it, use -o fakeroot or -o uid={uid},gid={gid}"
            ));
        }
        Ok(daemon)
    }
}

/// Refuses to cover the local cache of frames. The daemon would wait for itself.
fn ensure_store_outside(place: &Place) -> Result<()> {
    let store = Store::of_user()?.dir;
    let resolved = store
        .ancestors()
        .find_map(|above| Some(above.canonicalize().ok()?.join(store.strip_prefix(above).ok()?)));
    let is_covered =
        matches!((place, resolved), (Place::Dir(dir), Some(store)) if store.starts_with(dir));
    ensure!(!is_covered, "the mount would cover the local cache; set SIXFS_CACHE_DIR");
    Ok(())
}

/// Guards what follows the filesystem, and warns of what keeps a writer from the length that it expects.
fn check_length(image: &Image, fs: &Fs) -> Result<()> {
    if let Some(reason) = guard_growth(image, fs)? {
        advise(format_args!("the image keeps its size: {reason}"));
    }
    if image.is_past_ulimit() {
        advise("the image is longer than ulimit -f allows, so changes near its end will fail");
    }
    Ok(())
}

fn suggest_read_only(error: io::Error, path: &Path, access: Access) -> anyhow::Error {
    let unwritable =
        matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem);
    if unwritable && access.writes() && File::open(path).is_ok() {
        anyhow!("cannot open for writing: {error}; try -o ro")
    } else {
        error.into()
    }
}
