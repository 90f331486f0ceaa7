//! `mkfs-sixfs`.
//!
//! Everything that can be refused is refused before the target is touched.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, value_parser};
use indicatif::ProgressBar;
use uuid::Uuid;

use crate::archive::Tree;
use crate::cli::{self, about, size};
use crate::device::{Access, BlockDevice, Image, stack};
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
    /// At least this many inodes [default: one for each 16 KiB]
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
    /// Print nothing but errors
    #[arg(short)]
    quiet: bool,
    /// The image file or block device
    image: PathBuf,
    /// Such as 64M, 1g or 1.5GiB; a bare number is KiB [default: the target's size, or what -d needs]
    #[arg(value_parser = size::size)]
    size: Option<u64>,
}

/// Runs `mkfs-sixfs`.
pub fn main() -> ExitCode {
    cli::log_to_stderr();
    cli::exit_code("mkfs-sixfs", Mkfs::parse().run(), 1)
}

fn source_date_epoch() -> Result<Option<Time>> {
    let text = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty());
    let seconds = text.map(|text| {
        text.to_str()
            .and_then(|t| t.parse().ok())
            .context("SOURCE_DATE_EPOCH must be a number of seconds")
    });
    Ok(seconds.transpose()?.map(|seconds| Time::new(seconds, 0)))
}

impl Mkfs {
    fn run(self) -> Result<()> {
        let epoch = source_date_epoch()?;
        let existing = about(&self.image, || self.open_existing())?;
        let tree = match &self.source {
            Some(source) => about(source, || {
                let _spinner = self.progress("reading", None);
                Tree::read(source, &self.image)
            })?,
            None => Tree::empty(),
        };
        about(&self.image, || {
            let size = self.size.or(existing.as_ref().map(Image::size).filter(|&size| size > 0));
            let (sb, data) = self.plan(&tree, size, epoch)?;
            let is_new = existing.is_none();
            let image = existing.map_or_else(|| self.create(), Ok)?;
            let result =
                self.write(image.share(), size.unwrap_or(sb.bytes()), sb, &tree, epoch, data);
            if result.is_err() && is_new {
                std::fs::remove_file(&self.image)?;
            }
            result?;
            if !self.quiet {
                let (name, uuid) = (Escaped::path(&self.image), Uuid::from_bytes(sb.uuid));
                writeln!(io::stdout(), "{name}: {}, UUID {uuid}", cli::dimensions(&sb))?;
            }
            Ok(())
        })
    }

    fn progress(&self, message: &'static str, total: Option<u64>) -> ProgressBar {
        if self.quiet { ProgressBar::hidden() } else { cli::progress(message, total) }
    }

    fn open_existing(&self) -> Result<Option<Image>> {
        if !self.image.try_exists()? {
            return Ok(None);
        }
        if let Some(dir) = mounts::made_from(&self.image) {
            bail!("it is mounted on {}; unmount it first", Escaped::path(&dir));
        }
        if let Some(source) = &self.source {
            let source = if source == "-" { Path::new("/dev/stdin") } else { source };
            let overlap =
                stack::rests_on(source, &self.image) || stack::rests_on(&self.image, source);
            ensure!(!overlap, "it is the source too");
        }
        let image = Image::open_at(&self.image, Access::write(self.nolock), 0)?;
        ensure!(self.force || image.is_blank()?, "it is not blank; use -F to overwrite it");
        Ok(Some(image))
    }

    fn create(&self) -> Result<Image> {
        File::create_new(&self.image)?;
        // The name must survive a crash too. That takes the right to read its directory.
        if let Some(Ok(dir)) = self.image.canonicalize()?.parent().map(File::open) {
            dir.sync_all()?;
        }
        // Nobody else can have a file that we have only just made.
        Ok(Image::open_at(&self.image, Access::WriteAnyway, 0)?)
    }

    /// Returns the superblock, and how many bytes of file data there are.
    fn plan(
        &self,
        tree: &Tree,
        size: Option<u64>,
        epoch: Option<Time>,
    ) -> Result<(Superblock, u64)> {
        ensure!(size.is_some() || self.source.is_some(), "give a SIZE for a new image, such as 1G");
        // Reading every file finds blocks of zeros, and what cannot be read. That costs a pass, so
        // only do it if it matters.
        let overwrites = self.force && self.image.exists();
        let needs = tree.needs(overwrites || size.is_none() && epoch.is_some())?;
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

    fn write(
        &self,
        mut image: Image,
        size: u64,
        sb: Superblock,
        tree: &Tree,
        epoch: Option<Time>,
        data: u64,
    ) -> Result<()> {
        if size > image.size() {
            image.set_size(size)?;
        }
        let backups = LOG_ENDS.map(|block| u64::from(block) * BLOCK64).map(|at| at..at + BLOCK64);
        image.wipe(backups)?;
        image.set_size(size)?;
        let discard = !self.nodiscard && image.trim(0, size).is_ok();
        let bar = self.progress("writing", Some(data));
        let options = Options { clock: epoch, discard, back_blocks: false, ..Options::default() };
        let fs = fs::format(image, sb, options)?;
        tree.fill(&fs, epoch, &|bytes| bar.inc(bytes))?;
        Ok(fs.close()?)
    }
}
