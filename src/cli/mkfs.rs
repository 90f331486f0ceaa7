//! `mkfs-sixfs`.
//!
//! Everything that can be refused is refused before the target is touched.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, value_parser};
use uuid::Uuid;

use super::import::{Selection, ensure_apart, source_date_epoch};
use super::{about, size};
use crate::archive::{Source, Tree};
use crate::device::{Access, BlockDevice, Image};
use crate::error::Escaped;
use crate::fs::{self, Options};
use crate::fuse::mounts;
use crate::layout::{BLOCK64, LOG_ENDS, Superblock, Time};

const HELP: &str = "\
With -U and SOURCE_DATE_EPOCH, equal content gives byte-identical images.

Examples:
  mkfs-sixfs disk.img 1G
  mkfs-sixfs -L work -N 2000000 /dev/loop0
  mkfs-sixfs -d rootfs.tar.gz root.img";

/// Make a sixfs filesystem in a file or on a block device
#[derive(Parser)]
#[command(name = "mkfs-sixfs", version, after_help = HELP)]
pub struct Mkfs {
    /// A label, of up to 64 bytes
    #[arg(short = 'L')]
    label: Option<OsString>,
    /// At least this many inodes [default: one for each 4 KiB, or from 512M on each 16 KiB]
    #[arg(short = 'N', value_parser = value_parser!(u64).range(1..=u32::MAX.into()))]
    inodes: Option<u64>,
    /// The UUID [default: random]
    #[arg(short = 'U')]
    uuid: Option<Uuid>,
    /// Fill it from a directory, a tar archive (- for standard input) or a V6 disk
    #[arg(short = 'd')]
    source: Option<PathBuf>,
    /// Overwrite a target that is not blank
    #[arg(short = 'F')]
    force: bool,
    /// Keep the target's space allocated, instead of discarding it
    #[arg(short = 'K', long)]
    nodiscard: bool,
    /// Overwrite the target even if its host has no locks
    #[arg(long)]
    nolock: bool,
    /// Start the filesystem here in the target, and leave the rest of that alone
    #[arg(long, value_name = "BYTES", value_parser = size::bytes)]
    offset: Option<u64>,
    #[command(flatten)]
    selection: Selection,
    /// The image file or block device
    image: PathBuf,
    /// Such as 64M, 1g or 1.5GiB; a bare number is KiB [default: the target's size, or what -d needs]
    #[arg(value_parser = size::size)]
    size: Option<u64>,
}

/// Runs `mkfs-sixfs`.
pub fn main() -> ExitCode {
    super::log_to_stderr();
    super::exit_code("mkfs-sixfs", Mkfs::parse().run(), 1)
}

impl Mkfs {
    fn run(self) -> Result<()> {
        let (epoch, rules) = (source_date_epoch()?, self.selection.rules());
        let existing = about(&self.image, || self.open_existing())?;
        let mut tree = Tree::new(&rules, None);
        if let Some(source) = &self.source {
            let _spinner = self.selection.progress("reading", None);
            about(source, || Source::open(source)?.read(&mut tree, b"", &self.image))?;
        }
        about(&self.image, || {
            let size = self.size.or(existing.as_ref().map(Image::size).filter(|&size| size > 0));
            let (sb, data) = self.plan(&tree, size, epoch)?;
            let (size, is_new) = (size.unwrap_or(sb.bytes()), existing.is_none());
            let mut image = existing.map_or_else(|| self.create(), Ok)?;
            let mut write = || -> Result<()> {
                let discard = self.clear(&mut image, size)?;
                let bar = self.selection.progress("writing", Some(data));
                let options =
                    Options { clock: epoch, discard, back_blocks: false, ..Options::default() };
                let fs = fs::format(image.share(), sb, options)?;
                tree.fill(&fs, epoch, &|bytes| bar.inc(bytes))?;
                Ok(fs.close()?)
            };
            // The first error is the one to report.
            write().inspect_err(|_| _ = is_new.then(|| std::fs::remove_file(&self.image)))?;
            if !self.selection.quiet {
                let (name, uuid) = (Escaped::path(&self.image), Uuid::from_bytes(sb.uuid));
                writeln!(io::stdout(), "{name}: {}, UUID {uuid}", super::dimensions(&sb))?;
            }
            Ok(())
        })
    }

    fn open_existing(&self) -> Result<Option<Image>> {
        if !self.image.try_exists()? {
            return Ok(None);
        }
        if let Some(dir) = mounts::made_from(&self.image) {
            bail!("it is mounted on {}; unmount it first", Escaped::path(&dir));
        }
        self.source.iter().try_for_each(|source| ensure_apart(source, &self.image))?;
        let offset = self.offset.unwrap_or(0);
        let mut image = Image::open_at(&self.image, Access::write(self.nolock), offset)?;
        if self.offset.is_some() {
            image.keep_to_partition(&self.image, self.size)?;
        }
        if !self.force && !image.is_blank()? {
            let content = match Source::in_image(&self.image, offset) {
                Ok(Source::V6(_)) => " (it is a V6 disk)".into(),
                Ok(Source::Other(Some(name))) => format!(" (it is {name})"),
                _ => String::new(),
            };
            bail!("it is not blank{content}; use -F to overwrite it");
        }
        Ok(Some(image))
    }

    fn create(&self) -> Result<Image> {
        File::create_new(&self.image)?;
        // The name must survive a crash too. That takes the right to read its directory.
        if let Some(Ok(dir)) = self.image.canonicalize()?.parent().map(File::open) {
            dir.sync_all()?;
        }
        // Nobody else can have a file that we have only just made.
        Ok(Image::open_at(&self.image, Access::WriteAnyway, self.offset.unwrap_or(0))?)
    }

    /// Returns the superblock, and how many bytes of file data there are.
    fn plan(
        &self,
        tree: &Tree<'_>,
        size: Option<u64>,
        epoch: Option<Time>,
    ) -> Result<(Superblock, u64)> {
        ensure!(size.is_some() || self.source.is_some(), "give a SIZE for a new image, such as 1G");
        // Reading every file finds blocks of zeros, and what cannot be read. That costs a pass, so
        // only do it if it matters.
        let overwrites = self.force && self.image.exists();
        let needs = tree.needs(overwrites || size.is_none())?;
        let mut sb =
            needs.plan(size, self.inodes).or_else(|_| tree.needs(true)?.plan(size, self.inodes))?;
        let label = self.label.as_deref().unwrap_or_default().as_bytes();
        sb.label
            .get_mut(..label.len())
            .context("the label is longer than 64 bytes")?
            .copy_from_slice(label);
        sb.uuid = self.uuid.unwrap_or_else(Uuid::new_v4).into_bytes();
        sb.created = epoch.unwrap_or_else(|| SystemTime::now().into());
        Ok((sb, needs.data))
    }

    /// Makes the target `size` bytes of nothing in particular. Returns whether they were discarded.
    fn clear(&self, image: &mut Image, size: u64) -> Result<bool> {
        if size > image.size() {
            image.set_size(size)?;
        }
        image.wipe(LOG_ENDS.map(|block| u64::from(block) * BLOCK64).map(|at| at..at + BLOCK64))?;
        if size < image.size() {
            image.set_size(size)?;
        }
        Ok(!self.nodiscard && image.trim(0, size).is_ok())
    }
}
