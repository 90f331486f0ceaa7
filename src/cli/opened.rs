//! From an image's path to a running daemon, for `sixfs mount` and `sixfs run`.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use nix::unistd::{getegid, geteuid};

use super::options::Options;
use super::wait::Patience;
use super::{about, advise, limits, mount_point, temporary_image};
use crate::daemon::{Daemon, Place};
use crate::device::{Access, Image};
use crate::fs::Fs;
use crate::observe::Origin;
use crate::volume::{Volume, guard_growth};

/// An image that is open and locked, and is about to be mounted.
pub struct Opened<'a> {
    path: &'a Path,
    /// The canonical form of `path`.
    source: PathBuf,
    volume: Volume,
    /// The temporary file of a scratch mount.
    changes: Option<Image>,
    place: Place,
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
        let dead = mount_point::find_dead(&place);
        let opened = about(path, || {
            let source = path.canonicalize()?;
            let volume = patience
                .open(&source, options.access(), options.offset)
                .map_err(|error| suggest_read_only(error, &source, options.access()))?;
            options.fit_to(&volume.content);
            let mut changes = None;
            if options.fuse.scratch {
                let dir = options.scratch_dir.clone().unwrap_or_else(std::env::temp_dir);
                changes = Some(temporary_image(&dir)?);
            }
            Ok(Self { path, source, volume, changes, place, options })
        })?;
        if let Place::Dir(dir) = &opened.place {
            mount_point::clear(dir, dead, patience)?;
        }
        Ok(opened)
    }

    /// Mounts it, and starts the threads that serve it.
    pub fn mount(self) -> Result<Daemon> {
        let Self { path, source, volume, changes, place, mut options } = self;
        limits::fit_threads(&mut options)?;
        let daemon = about(path, || {
            let origin = Origin::of(source, &volume)?;
            let image = volume.image;
            let writes_image = options.fuse.writes_image();
            let fs = match changes {
                Some(changes) => volume.content.into_scratch_fs(changes, options.fs)?,
                None => volume.content.into_fs(options.fs)?,
            };
            if writes_image {
                check_length(&image, &fs)?;
            }
            Daemon::start(fs, &image, origin, place, options.fuse, options.given)
        })
        .map_err(limits::add_hint)?;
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
