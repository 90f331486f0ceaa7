//! `sixfs pack`.
//!
//! The source is copied into a new image in a temporary file, and that is compressed. The copy leaves
//! deleted data behind, and puts the files of each directory side by side.

use std::ffi::OsString;
use std::fs::Metadata;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use indicatif::HumanBytes;
use uuid::Uuid;

use super::import::{Selection, ensure_distinct, source_date_epoch};
use super::mkfs::{format_and_fill, set_label};
use super::replacement::Replacement;
use super::{about, limits, name_mount, open_volume, temporary_image};
use crate::archive::{self, Count, Source, Tree};
use crate::device::{Access, BlockDevice, FRAME, Image, MAX_PACKED, write_packed};
use crate::error::Escaped;
use crate::fs::Options;
use crate::layout::{BLOCK64, Checksums, LOG_START, NO_LIMIT, Superblock, Time};
use crate::volume::Content;

const HELP: &str = "\
The content is first copied to a temporary file in TMPDIR, which needs room for all of it.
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
    metadata: Metadata,
    /// This keeps writers out, since what they wrote would be lost.
    _lock: Image,
}

impl Pack {
    pub fn run(self) -> Result<()> {
        self.pack().map_err(limits::add_hint)
    }

    fn pack(&self) -> Result<()> {
        let epoch = source_date_epoch()?;
        let old = about(&self.out, || self.open_old())?;
        let rules = self.selection.rules();
        let mut tree = Tree::new(&rules, None);
        let original = about(&self.source, || {
            let _spinner = self.selection.progress("reading", None);
            let original = self.read(&mut tree)?;
            tree.gather_twins(u64::from(FRAME) / 2)?;
            Ok(original)
        })?;
        let out = about(&self.out, || {
            Ok(match &old {
                Some(old) => Replacement::create(&old.path, Some(&old.metadata))?,
                None => Replacement::create(&self.out, None)?,
            })
        })?;
        let (plain, content) = about(&self.source, || self.copy(&tree, original, epoch))?;
        let packed = about(&self.out, || self.compress(&plain, out))?;
        if !self.selection.quiet {
            let name = Escaped::path(&self.out);
            let content = HumanBytes(content);
            writeln!(
                io::stdout(),
                "{name}: {content} of files packed into {}",
                HumanBytes(packed)
            )?;
        }
        Ok(())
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
        Ok(Some(Old { path, metadata, _lock: lock }))
    }

    /// Adds the source to `tree`. If it is an image, returns its superblock.
    fn read(&self, tree: &mut Tree<'_>) -> Result<Option<Superblock>> {
        if self.is_source_an_image()? {
            return self.read_image(tree).map(Some);
        }
        let source = Source::open(&self.source)?;
        ensure!(!source.is_image(), "an image cannot be read from a pipe or from standard input");
        ensure!(
            !matches!(source, Source::Other(None)),
            "not an image, a directory, a tar archive or a V6 disk"
        );
        source.read(tree, b"", &self.out)?;
        Ok(None)
    }

    fn is_source_an_image(&self) -> Result<bool> {
        if self.source == Path::new("-") {
            return Ok(false);
        }
        let kind = self.source.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Ok(false);
        }
        Ok(matches!(Content::at(&self.source, 0)?, Content::Plain(_) | Content::Packed(_)))
    }

    fn read_image(&self, tree: &mut Tree<'_>) -> Result<Superblock> {
        let volume = open_volume(&self.source, Access::Inspect, 0)?;
        let fs = Arc::new(volume.content.into_fs(Options::for_reading())?);
        archive::read_image(tree, &fs)?;
        Ok(fs.superblock())
    }

    /// Makes a plain image of `tree`. Returns it, and how many bytes of file data it has.
    fn copy(
        &self,
        tree: &Tree<'_>,
        original: Option<Superblock>,
        epoch: Option<Time>,
    ) -> Result<(Image, u64)> {
        let needs = tree.needs(Count::Quick)?;
        let mut sb = needs.plan_growing(None, NO_LIMIT, None, Checksums::On)?;
        ensure!(
            sb.bytes() <= MAX_PACKED,
            "a packed image holds at most {}",
            HumanBytes(MAX_PACKED)
        );
        self.set_identity(&mut sb, original, epoch)?;

        let dir = std::env::temp_dir();
        let no_room = || {
            format!("cannot copy it to {} (set TMPDIR to use another place)", Escaped::path(&dir))
        };
        let plain = temporary_image(&dir)?;
        let too_long = || format!("cannot make a temporary file of {}", HumanBytes(sb.bytes()));
        plain.grow(sb.bytes()).with_context(too_long)?;
        let bar = self.selection.progress("copying", Some(needs.data));
        let filled = format_and_fill(plain.share(), sb, tree, epoch, true, &bar);
        filled
            .map_err(|error| if is_full_host(&error) { error.context(no_room()) } else { error })?;

        // The log is empty now, but its slots still hold copies of the metadata.
        let slots = u64::from(LOG_START.get()) * BLOCK64..u64::from(sb.backup().get()) * BLOCK64;
        plain.overwrite_with_zeros(slots).with_context(no_room)?;
        Ok((plain, bar.position()))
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

    /// Compresses `plain` into `out`, and puts that in its place. Returns its size.
    fn compress(&self, plain: &impl BlockDevice, out: Replacement) -> Result<u64> {
        let bar = self.selection.progress("packing", Some(plain.size()));
        let mut writer = BufWriter::with_capacity(1 << 20, &out.file);
        write_packed(plain, self.level, &mut writer, &|bytes| bar.inc(bytes))?;
        writer.flush()?;
        drop(writer);
        let size = out.file.metadata()?.len();
        out.publish().context("cannot put the new file in its place")?;
        Ok(size)
    }
}

fn is_full_host(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(crate::error::Error::is_full_host)
}
