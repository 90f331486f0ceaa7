//! `sixfs pack`.
//!
//! The source is copied into a new image, which is compressed as it fills. The copy leaves deleted data
//! behind, and puts the files of each directory side by side.

use std::ffi::OsString;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, value_parser};
use indicatif::HumanBytes;
use nix::sys::signal::Signal;
use uuid::Uuid;

use super::import::{Selection, ensure_distinct, source_date_epoch};
use super::mkfs::set_label;
use super::replacement::Replacement;
use super::rights::Rights;
use super::{about, limits, name_mount, open_volume};
use crate::archive::{self, Count, PACKING_CACHE, Source, Tree, plan_packed};
use crate::daemon::signals::set_ignored;
use crate::device::{Access, Image, Packer};
use crate::error::{Error, Escaped};
use crate::fs::{Options, cache_of};
use crate::layout::{Superblock, Time};
use crate::volume::Content;

const HELP: &str = "\
While it works it needs room for OUT twice, in the directory of OUT.
With SOURCE_DATE_EPOCH, and -U unless the source is an image, equal content gives byte-identical files.

Examples:
  sixfs pack env.img env.zst
  sixfs pack -F --exclude __pycache__ build/env env.zst
  zstd -d env.zst -o writable.img";

/// Write a compressed, read-only image
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Pack {
    /// Replace OUT if it exists. Those who are reading it keep the old one.
    #[arg(short = 'F')]
    force: bool,
    /// How hard to compress, from 1 to 22, as in zstd
    #[arg(long, value_name = "N", default_value = "9", value_parser = value_parser!(i32).range(1..=22))]
    level: i32,
    /// A label, of up to 64 bytes [default: that of a source image]
    #[arg(short = 'L')]
    label: Option<OsString>,
    /// The UUID [default: that of a source image, or else random]
    #[arg(short = 'U')]
    uuid: Option<Uuid>,
    #[command(flatten)]
    selection: Selection,
    /// An image, a directory, a tar archive (- for standard input) or a V6 disk
    source: PathBuf,
    /// The file to write
    out: PathBuf,
}

/// The file that is at OUT now.
struct Old {
    /// Its path, without symlinks.
    path: PathBuf,
    rights: Rights,
    /// This keeps writers out, since what they wrote would be lost.
    _lock: Image,
}

impl Pack {
    pub fn run(self) -> Result<()> {
        // Any fault ends the work with an error, and the cache's log would only repeat it.
        log::set_max_level(log::LevelFilter::Off);
        set_ignored(Signal::SIGXFSZ, true)?;
        self.pack().map_err(|error| {
            if !is_out_of_room(&error) {
                return limits::add_hint(error);
            }
            // Which file it was at, and which of ours was being written, does not matter.
            let (name, cause) = (Escaped::path(&self.out), error.root_cause());
            anyhow!("{name}: {cause}; packing needs room there for twice the output")
        })
    }

    fn pack(&self) -> Result<()> {
        let epoch = source_date_epoch()?;
        let old = about(&self.out, || self.open_old())?;
        let threads = limits::packing_threads()?;
        let source = about(&self.source, || {
            Ok(self.is_source_one_file()?.then(|| Rights::of(&self.source)).transpose()?)
        })?;
        let out = about(&self.out, || {
            let path = old.as_ref().map_or(&self.out, |old| &old.path);
            Ok(Replacement::create(path, old.as_ref().map(|old| &old.rights), source.as_ref())?)
        })?;
        let rules = self.selection.rules();
        let conclude =
            || about(&self.out, || rules.conclude("not written, since it would be incomplete"));
        let mut tree = Tree::new(&rules, None);
        let original = about(&self.source, || {
            let _spinner = self.selection.progress("reading", None);
            self.read(&mut tree, &out)
        })?;
        if rules.has_failed() {
            return conclude();
        }

        let mut sb = plan_packed()?;
        self.set_identity(&mut sb, original, epoch)?;
        let bar = self.selection.progress("packing", Some(tree.needs(Count::Quick)?.data));
        let frames = about(&self.source, || {
            let packer = Packer::new(out.temporary()?, self.level, threads)?;
            tree.pack(sb, epoch, packer, out.temporary()?, &|bytes| bar.inc(bytes))
        })?;
        conclude()?;
        let (size, digest) = about(&self.out, || {
            let mut writer = BufWriter::with_capacity(1 << 20, &out.file);
            let digest = frames.write(&mut writer)?;
            let size = writer.into_inner().map_err(|error| error.into_error())?.metadata()?.len();
            out.publish().context("cannot put the new file in its place")?;
            Ok((HumanBytes(size), digest))
        })?;
        bar.finish_and_clear();
        if !self.selection.quiet {
            let (name, content) = (Escaped::path(&self.out), HumanBytes(bar.position()));
            writeln!(
                io::stdout(),
                "{name}: {content} of files packed into {size}, digest {digest}"
            )?;
        }
        Ok(())
    }

    /// Whether the source is a regular file or a block device.
    fn is_source_one_file(&self) -> Result<bool> {
        if self.source == Path::new("-") {
            return Ok(false);
        }
        let kind = self.source.metadata()?.file_type();
        Ok(kind.is_file() || kind.is_block_device())
    }

    /// Opens OUT if it exists, and refuses one that must not be replaced.
    fn open_old(&self) -> Result<Option<Old>> {
        ensure!(self.out != Path::new("-"), "a packed image is written to a file; give it a name");
        ensure!(!self.out.as_os_str().as_encoded_bytes().ends_with(b"/"), "it must name a file");
        let metadata = match self.out.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                ensure!(!self.out.is_symlink(), "it is a symlink that leads nowhere");
                return Ok(None);
            }
            result => result?,
        };
        ensure!(metadata.is_file(), "not a regular file");
        ensure_distinct(&self.source, &self.out)?;
        ensure!(self.force || metadata.len() == 0, "it exists; use -F to replace it");
        let path = self.out.canonicalize()?;
        let lock =
            Image::open_at(&path, Access::Inspect, 0).map_err(|error| name_mount(&path, error))?;
        Ok(Some(Old { rights: Rights::of(&path)?, path, _lock: lock }))
    }

    /// Adds the source to `tree`. If it is an image, returns its superblock.
    fn read(&self, tree: &mut Tree<'_>, out: &Replacement) -> Result<Option<Superblock>> {
        if self.is_source_an_image()? {
            return self.read_image(tree).map(Some);
        }
        let mut source = Source::open(&self.source)?;
        if let Source::Tar(input) = &mut source {
            input.compress_into(out.temporary()?)?;
        }
        ensure!(!source.is_image(), "an image cannot be read from a pipe or from standard input");
        ensure!(
            !matches!(source, Source::Other(None)),
            "not an image, a directory, a tar archive or a V6 disk"
        );
        source.read(tree, b"", &self.out)?;
        Ok(None)
    }

    fn is_source_an_image(&self) -> Result<bool> {
        Ok(self.is_source_one_file()?
            && matches!(Content::at(&self.source, 0)?, Content::Plain(_) | Content::Packed(_)))
    }

    fn read_image(&self, tree: &mut Tree<'_>) -> Result<Superblock> {
        let volume = open_volume(&self.source, Access::Inspect, 0)?;
        let options = Options { cache: cache_of(PACKING_CACHE), ..Options::for_reading() };
        let fs = Arc::new(volume.content.into_fs(options)?);
        archive::read_image(tree, &fs)?;
        Ok(fs.superblock())
    }

    /// Gives `sb` its label, its UUID and its time: from the options, or else from the `original`.
    fn set_identity(
        &self,
        sb: &mut Superblock,
        original: Option<Superblock>,
        epoch: Option<Time>,
    ) -> Result<()> {
        sb.identify(self.uuid.or(original.map(|old| Uuid::from_bytes(old.uuid))), epoch);
        if let Some(original) = original {
            sb.label = original.label;
        }
        if let Some(label) = &self.label {
            set_label(sb, label)?;
        }
        Ok(())
    }
}

fn is_out_of_room(error: &anyhow::Error) -> bool {
    let is_full = |error: &io::Error| {
        matches!(
            error.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
        )
    };
    error.downcast_ref().is_some_and(Error::is_full_host)
        || error.downcast_ref().is_some_and(is_full)
}
