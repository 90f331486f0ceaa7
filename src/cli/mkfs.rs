//! `mkfs-sixfs`, which is also `sixfs mkfs`, and `sixfs unpack`.
//!
//! Everything that can be refused is refused before the target is touched.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Parser, value_parser};
use uuid::Uuid;

use super::import::{Selection, ensure_distinct, open_source, source_date_epoch};
use super::resize::Grow;
use super::secrets::{Encryption, SecretFiles};
use super::{about, size};
use crate::archive::{Count, Identity, Needs, Rights, Tree, name_content};
use crate::device::luks::Fresh;
use crate::device::{Access, BlockDevice, Device, Image};
use crate::error::Escaped;
use crate::fs::{self, Options};
use crate::layout::{BLOCK64, Checksums, LOG_ENDS, NO_LIMIT, Superblock, Time};
use crate::sys::mounts;
use crate::volume::{Kind, looks_encrypted};

const HELP: &str = "\
With -U and SOURCE_DATE_EPOCH, equal content gives byte-identical images.

Examples:
  mkfs-sixfs disk.img
  mkfs-sixfs --grow=20G -d data data.img
  mkfs-sixfs --encrypt private.img
  mkfs-sixfs -L work -N 2000000 /dev/loop0
  mkfs-sixfs -d rootfs.tar.gz root.img";

/// Make a sixfs filesystem in a file or on a block device
#[derive(Parser, Default)]
#[command(name = "mkfs-sixfs", version, after_help = HELP)]
pub struct Mkfs {
    /// A label, of up to 64 bytes [default: that of a source image]
    #[arg(short = 'L')]
    label: Option<OsString>,
    /// At least this many inodes [default: one for each 4 KiB; in a fixed size from 512M on, each 16 KiB]
    #[arg(short = 'N', value_parser = value_parser!(u64).range(1..=u32::MAX.into()))]
    inodes: Option<u64>,
    /// The UUID [default: random]
    #[arg(short = 'U')]
    uuid: Option<Uuid>,
    /// Fill it from a directory, a tar archive (- for standard input), an image or a V6 disk
    #[arg(short = 'd')]
    source: Option<PathBuf>,
    /// Overwrite a target that is not blank
    #[arg(short = 'F')]
    force: bool,
    /// Keep the target's space allocated, instead of discarding it
    #[arg(short = 'K', long)]
    nodiscard: bool,
    /// Keep no checksums of file data: overwrites are quicker, and damage goes unnoticed
    #[arg(long)]
    no_checksums: bool,
    /// Overwrite the target even if its host has no locks
    #[arg(long)]
    nolock: bool,
    /// Start the filesystem here in the target, and leave the rest of that alone
    #[arg(long, value_name = "BYTES", value_parser = size::bytes)]
    offset: Option<u64>,
    #[command(flatten)]
    grow: Grow,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    secrets: SecretFiles,
    #[command(flatten)]
    encryption: Encryption,
    /// The image file or block device
    image: PathBuf,
    /// Such as 64M, 1g or 1.5GiB; a bare number is KiB [default: the size of an existing target, or
    /// what -d needs; with neither, the image grows by itself]
    #[arg(value_parser = size::size)]
    size: Option<u64>,
    /// Whether the image is to keep the UUID of its source, and to grow where it can.
    #[arg(skip)]
    is_unpacking: bool,
    /// The header, if the image is to be encrypted.
    #[arg(skip)]
    fresh: Option<Fresh>,
}

/// Make a writable copy of a packed image, which grows as needed
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs unpack env.zst env.img")]
pub struct Unpack {
    /// Overwrite OUT if it is not blank
    #[arg(short = 'F')]
    force: bool,
    /// Print nothing but errors and warnings
    #[arg(short)]
    quiet: bool,
    #[command(flatten)]
    grow: Grow,
    #[command(flatten)]
    secrets: SecretFiles,
    #[command(flatten)]
    encryption: Encryption,
    /// The packed image, or its URL
    packed: PathBuf,
    /// The image to make
    out: PathBuf,
}

impl Unpack {
    pub fn run(self) -> Result<()> {
        let is_packed = about(&self.packed, || Ok(Kind::at(&self.packed, 0)? == Kind::Packed))?;
        ensure!(
            is_packed,
            "{}: not a packed image; that comes first, and the image to make last",
            Escaped::path(&self.packed)
        );
        let mkfs = Mkfs {
            force: self.force,
            selection: Selection::everything(self.quiet),
            grow: self.grow,
            source: Some(self.packed),
            image: self.out,
            secrets: self.secrets,
            encryption: self.encryption,
            is_unpacking: true,
            ..Mkfs::default()
        };
        mkfs.run()
    }
}

/// How large the filesystem is to be, in bytes.
#[derive(Clone, Copy)]
struct Shape {
    /// `None` for as large as its content needs.
    size: Option<u64>,
    /// How far it may grow by itself.
    limit: Option<u64>,
}

/// What is to be written.
struct Plan {
    sb: Superblock,
    image_size: u64,
    /// How much file data there is to copy.
    data_bytes: u64,
    /// About how much it takes on its host.
    room: u64,
}

/// Runs `mkfs-sixfs`.
pub fn main() -> ExitCode {
    super::limits::fit_memory(super::FAILED);
    super::log_to_stderr();
    super::process::survive_file_limit();
    super::exit_code(
        "mkfs-sixfs",
        Grow::refuse_detached_size().and_then(|()| super::parse::<Mkfs>(super::USAGE).run()),
        super::FAILED,
    )
}

impl Mkfs {
    pub fn run(mut self) -> Result<()> {
        let epoch = source_date_epoch()?;
        let rules = self.selection.rules();
        let existing = about(&self.image, || self.open_existing())?;
        if let Some(path) = &self.source {
            self.secrets.unlock(path, 0)?;
        }
        self.fresh = about(&self.image, || {
            let replaces_encrypted = existing.as_ref().is_some_and(looks_encrypted);
            let passphrase = self.encryption.passphrase(&self.secrets, replaces_encrypted)?;
            Ok(passphrase.map(|passphrase| Fresh::new(&passphrase, false)).transpose()?)
        })?;
        let mut tree = Tree::new(&rules, None);
        let (mut original, mut rights) = (None, None);
        if let Some(path) = &self.source {
            let _spinner = self.selection.progress("reading", None);
            about(path, || {
                let source = open_source(path, &self.secrets)?;
                original = source.superblock();
                rights = Rights::of_source(path)?;
                source.read(&mut tree, b"", &self.image)
            })?;
        }
        if !self.is_unpacking {
            self.uuid.get_or_insert_with(Uuid::new_v4);
        }
        let identity = Identity { label: self.label.as_deref(), uuid: self.uuid, epoch, original };
        about(&self.image, || {
            self.make(existing, &tree, &identity, rights.filter(|rights| !rights.is_public()))?;
            rules.conclude("it has the rest, but not all of the source")
        })
    }

    /// Makes the filesystem in the `existing` image, or in a new file if there is none. A file is then open
    /// to no more people than a `private` source.
    fn make(
        &self,
        existing: Option<Image>,
        tree: &Tree<'_>,
        identity: &Identity<'_>,
        private: Option<Rights>,
    ) -> Result<()> {
        let plan = self.plan(tree, self.shape(existing.as_ref())?, identity)?;
        let is_new = existing.is_none();
        // Only what is overwritten has been counted exactly, and has anything to lose.
        if let Some(room) = existing
            .as_ref()
            .filter(|_| self.force && self.image.is_file())
            .and_then(Image::max_space)
        {
            ensure!(
                plan.room <= room,
                "its host has room for {room} bytes, and it needs {}",
                plan.room
            );
        }
        let image = match existing {
            Some(image) => image,
            None => {
                let mode = if private.is_some() { 0o600 } else { 0o666 };
                Image::create(&self.image, self.offset.unwrap_or(0), mode)?
            }
        };
        let written = self
            .limit_rights(&image, private, is_new)
            .and_then(|()| self.write(&image, &plan, tree, identity.epoch));
        if let Err(error) = written {
            if is_new {
                // If this fails too, the first error is still the one to report.
                let _ = std::fs::remove_file(&self.image);
            }
            return Err(error);
        }
        if !self.selection.quiet {
            let name = Escaped::path(&self.image);
            let uuid = Uuid::from_bytes(plan.sb.uuid);
            writeln!(io::stdout(), "{name}: {}, UUID {uuid}", super::dimensions(&plan.sb))?;
        }
        Ok(())
    }

    fn limit_rights(&self, image: &Image, private: Option<Rights>, is_new: bool) -> Result<()> {
        let Some(source) = private.filter(|_| self.image.is_file()) else {
            return Ok(());
        };
        let rights = if is_new {
            source.for_copy()
        } else {
            Rights::of_replaced(&self.image, image.is_blank()?, Some(&source))?
        };
        rights
            .give_to(&File::open(&self.image)?, Some(&source))
            .context("cannot make it as private as its source")
    }

    /// Clears the image, formats it, and fills it from `tree`.
    fn write(
        &self,
        image: &Image,
        plan: &Plan,
        tree: &Tree<'_>,
        epoch: Option<Time>,
    ) -> Result<()> {
        let discard = self.clear(image, plan.image_size)?;
        let bar = self.selection.progress("writing", Some(plan.data_bytes));
        let options = Options { clock: epoch, discard, ..Options::for_building() };
        let mut device: Device = Arc::new(image.share());
        if let Some(fresh) = &self.fresh {
            device = fresh.put_on(device)?;
        }
        let fs = fs::format(device, plan.sb, options)?;
        tree.fill(&fs, epoch, &|bytes| bar.inc(bytes))?;
        Ok(fs.close()?)
    }

    /// Opens the target if it exists, and refuses one that must not be overwritten.
    fn open_existing(&self) -> Result<Option<Image>> {
        if !self.image.try_exists()? {
            let name = self.image.to_string_lossy();
            let is_size = name.parse::<u64>().is_err() && size::size(&name).is_ok();
            ensure!(!is_size, "that is a size; name the image first, or write ./{name}");
            return Ok(None);
        }
        if let Some(dir) = mounts::made_from(&self.image) {
            bail!("it is mounted on {}; unmount it first", Escaped::path(&dir));
        }
        if let Some(source) = &self.source {
            ensure_distinct(source, &self.image)?;
        }
        let offset = self.offset.unwrap_or(0);
        let image = Image::open_at(&self.image, Access::write(self.nolock), offset)?;
        if self.offset.is_some() {
            let old = fs::old_superblock(image.share()).map_or(0, |sb| sb.bytes());
            image.keep_to_partition(&self.image, self.size, old)?;
        }
        ensure!(!image.is_past_ulimit(), "it is longer than ulimit -f allows");
        if !self.force && !image.is_blank()? {
            let content =
                name_content(&image).map_or(String::new(), |name| format!(" (it is {name})"));
            let order =
                if self.source.is_some() { "the image to make comes last, and " } else { "" };
            bail!("it is not blank{content}; {order}-F would erase all that it holds");
        }
        Ok(Some(image))
    }

    /// Decides the size and the limit. Where the command gives neither, an `existing` target keeps its own.
    fn shape(&self, existing: Option<&Image>) -> Result<Shape> {
        let why_fixed = match self.offset {
            Some(_) => Some(Image::FIXED_AT_OFFSET),
            None => existing.and_then(Image::why_fixed),
        };
        let mut shape = Shape { size: self.size, limit: self.grow.limit() };
        if shape.size.is_none()
            && let Some(image) = existing.filter(|image| image.size() > 0)
        {
            match fs::old_superblock(image.share()).and_then(|sb| sb.limit_bytes()) {
                // Its length is no choice of the user's, so it starts small again.
                Some(old_limit) if why_fixed.is_none() => {
                    shape.limit.get_or_insert(old_limit);
                }
                _ => shape.size = Some(image.size()),
            }
        }
        if (shape.size.is_none() && self.source.is_none())
            || (self.is_unpacking && why_fixed.is_none())
        {
            shape.limit.get_or_insert(NO_LIMIT);
        }
        if let Some(reason) = why_fixed
            && shape.limit.is_some()
        {
            bail!("{reason}; give a SIZE, without --grow");
        }
        Ok(shape)
    }

    /// Lays out a filesystem for `tree`.
    fn plan(&self, tree: &Tree<'_>, shape: Shape, identity: &Identity<'_>) -> Result<Plan> {
        let header = if self.fresh.is_some() { Fresh::SIZE } else { 0 };
        ensure!(
            shape.size.is_none_or(|size| header == 0 || size >= header + (1 << 20)),
            "too small: with its header, an encrypted image needs 3M"
        );
        let (size, limit) = (shape.size.map(|size| size.saturating_sub(header)), shape.limit);
        let checksums = if self.no_checksums { Checksums::Off } else { Checksums::On };
        let lay_out = |needs: &Needs| match limit {
            Some(limit) => needs.plan_growing(size, limit, self.inodes, checksums),
            None => needs.plan(size, header, self.inodes, checksums),
        };
        // An exact count reads every file, which finds blocks of zeros and files that cannot be
        // read. That costs a pass, so it is done only if it matters.
        let overwrites = self.force && self.image.exists();
        let exact = overwrites || size.is_none();
        let needs = tree.needs(if exact { Count::Exact } else { Count::Quick })?;
        let mut sb = match lay_out(&needs) {
            Ok(sb) => sb,
            // The tree may still fit when it is counted exactly.
            Err(_) => lay_out(&tree.needs(Count::Exact)?)?,
        };
        identity.give_to(&mut sb)?;
        Ok(Plan {
            sb,
            image_size: header + size.unwrap_or(0).max(sb.bytes()),
            data_bytes: needs.data,
            room: header + needs.room_on_host(&sb),
        })
    }

    /// Makes the target `size` bytes long, and wipes what would identify its old content. Returns
    /// whether its space was discarded too.
    fn clear(&self, image: &Image, size: u64) -> Result<bool> {
        let may_empty_file = self.offset.is_none() && (!self.nodiscard || image.size() == 0);
        // Of a device, `is_blank` sees only the ends.
        let must_erase = self.fresh.is_some()
            && !self.nodiscard
            && !(self.image.is_file() && image.is_blank()?);
        let old_size = image.size();
        if size > old_size {
            image.set_size(size)?;
        }
        if must_erase && let Err(error) = self.begin_to_erase(image, size) {
            if size > old_size {
                image.set_size(old_size)?;
            }
            return Err(error);
        }
        if may_empty_file {
            image.turn_off_copy_on_write()?;
        }
        let offsets = LOG_ENDS.map(|block| u64::from(block) * BLOCK64);
        image.wipe(offsets.map(|at| at..at + BLOCK64))?;
        if size < image.size() {
            image.set_size(size)?;
        }
        if must_erase {
            // After a mere trim, a device may still give its old bytes.
            image.discard(0, size).context("cannot discard what it held")?;
        }
        Ok(!self.nodiscard && image.trim(0, size).is_ok())
    }

    /// Discards the start of a target that is to be encrypted, or refuses one whose old content would stay.
    fn begin_to_erase(&self, image: &Image, size: u64) -> Result<()> {
        let is_cut_off = self.offset.is_none() && self.image.is_file();
        ensure!(
            is_cut_off || !image.has_data_after(&self.image, size)?,
            "what it holds goes on past this size, and would stay readable; \
             leave out the size, or overwrite what is secret and add -K"
        );
        if let Err(error) = image.discard(0, Fresh::SIZE) {
            bail!(
                "cannot discard what it holds ({error}), and that would stay readable; \
                 overwrite it if it is secret, and add -K"
            );
        }
        Ok(())
    }
}
