//! Packing a source into a file, for `sixfs pack` and for the library.
//!
//! The source is copied into a new image, which is compressed as it fills. The copy leaves deleted data
//! behind, and puts the files of each directory side by side.

use std::ffi::OsStr;
use std::io::{self, BufWriter, ErrorKind};
use std::path::Path;

use anyhow::{Context, Result};
use blake3::Hash;
use nix::errno::Errno;
use uuid::Uuid;

use super::packing::{Frames, plan_packed};
use super::replacement::Replacement;
use super::{Rights, Rules, Source, Tree};
use crate::device::Packer;
use crate::device::luks::Fresh;
use crate::error::Error;
use crate::layout::{Superblock, Time};
use crate::library::Filesystem;

/// What a new image is called. What is not given is that of its source, if that is an image.
#[derive(Default)]
pub struct Identity<'a> {
    pub label: Option<&'a OsStr>,
    pub uuid: Option<Uuid>,
    pub epoch: Option<Time>,
    pub original: Option<Superblock>,
}

impl Identity<'_> {
    pub fn give_to(&self, sb: &mut Superblock) -> Result<()> {
        sb.identify(self.uuid.or(self.original.map(|old| Uuid::from_bytes(old.uuid))), self.epoch);
        match (self.label, &self.original) {
            (Some(label), _) => sb.set_label(label.as_encoded_bytes()).map_err(Error::Unusable)?,
            (None, Some(original)) => sb.label = original.label,
            (None, None) => {}
        }
        Ok(())
    }
}

/// A packed image that is being made.
pub struct Output {
    file: Replacement,
    pub level: i32,
    pub threads: usize,
    encryption: Option<Fresh>,
}

impl Output {
    /// The measured compromise between size and the time to pack.
    pub const LEVEL: i32 = 9;

    /// Starts the file that is to be at `path`. It gets the rights of the `old` one, and is open to no
    /// more people than its `source`.
    pub fn create(path: &Path, old: Option<&Rights>, source: Option<&Rights>) -> io::Result<Self> {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(Self {
            file: Replacement::create(path, old, source)?,
            level: Self::LEVEL,
            threads,
            encryption: None,
        })
    }

    /// Has the image encrypted, with a new volume key.
    pub fn encrypt(&mut self, passphrase: &[u8]) -> io::Result<()> {
        self.encryption = Some(Fresh::new(passphrase, true)?);
        Ok(())
    }

    /// Has an archive that must be kept wait beside the output, compressed. Returns whether it is one.
    pub fn keep_beside(&self, source: &mut Source) -> io::Result<bool> {
        match source {
            Source::Tar(input) => input.compress_into(self.file.temporary()),
            _ => Ok(false),
        }
    }

    /// Reads and compresses all of `tree`. `progress` hears of the bytes of files that are done.
    pub fn compress(
        &self,
        tree: Tree<'_>,
        identity: &Identity<'_>,
        progress: &dyn Fn(u64),
    ) -> Result<Frames> {
        let mut sb = plan_packed()?;
        identity.give_to(&mut sb)?;
        let packer = Packer::new(self.file.temporary(), self.level, self.threads)?;
        tree.pack(sb, identity.epoch, packer, self.file.temporary(), progress)
    }

    /// Writes the image, and gives it its name. Returns its size and its digest.
    pub fn publish(self, frames: Frames) -> Result<(u64, Hash)> {
        let mut writer = BufWriter::with_capacity(1 << 20, &self.file.file);
        let digest = match &self.encryption {
            Some(fresh) => frames.write(&mut fresh.stream_to(&mut writer)?)?,
            None => frames.write(&mut writer)?,
        };
        let size = writer.into_inner().map_err(|error| error.into_error())?.metadata()?.len();
        self.file.publish().context("cannot put the new file in its place")?;
        Ok((size, digest))
    }
}

impl Filesystem {
    /// Writes a packed copy to the host's file `out`, as `sixfs pack` does, and returns its digest in
    /// hexadecimal. It needs the feature `pack`.
    ///
    /// The file appears whole or not at all, and is open to no more people than the image. A copy of an
    /// encrypted image has the same passphrase. If it exists,
    /// the error is `EEXIST`. Other calls on paths wait meanwhile, and no open file should be written to.
    pub fn pack(&self, out: impl AsRef<Path>) -> io::Result<String> {
        let out = out.as_ref();
        if out.symlink_metadata().is_ok() {
            return Err(Errno::EEXIST.into());
        }
        let rights = self.image().map(|path| Rights::of(&path)).transpose()?;
        let mut output = Output::create(out, None, rights.as_ref())?;
        if let Some(passphrase) = &self.passphrase {
            output.encrypt(passphrase)?;
        }
        let packed = self.alone(|fs| -> Result<Hash> {
            let rules = Rules::default();
            let mut tree = Tree::new(&rules, None);
            Source::Image(fs.clone()).read(&mut tree, b"", out)?;
            let identity = Identity { original: Some(fs.superblock()), ..Identity::default() };
            let frames = output.compress(tree, &identity, &|_| {})?;
            rules.conclude("it would be incomplete")?;
            Ok(output.publish(frames)?.1)
        })?;
        packed.map(|digest| digest.to_string()).map_err(|error| {
            let of_filesystem =
                error.downcast_ref::<Error>().map(|cause| io::Error::from(cause.clone()).kind());
            let kind = of_filesystem.or(error.downcast_ref().map(io::Error::kind));
            io::Error::new(kind.unwrap_or(ErrorKind::Other), format!("{error:#}"))
        })
    }
}
