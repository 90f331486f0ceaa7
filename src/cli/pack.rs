//! `sixfs pack`.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use clap::{Args, value_parser};
use indicatif::HumanBytes;
use uuid::Uuid;

use super::import::{Selection, ensure_distinct, open_source, source_date_epoch};
use super::secrets::{Encryption, SecretFiles};
use super::{about, limits, name_mount};
use crate::archive::{Count, Identity, Output, Rights, Tree, name_content};
use crate::device::{Access, BlockDevice, Image};
use crate::error::{Error, Escaped};
use crate::volume::{Kind, is_url, looks_encrypted};

const HELP: &str = "\
While it works it needs room for OUT twice, in the directory of OUT.
With SOURCE_DATE_EPOCH, and -U unless the source is an image, equal content gives byte-identical files.

Examples:
  sixfs pack env.img env.zst
  sixfs pack -F --exclude __pycache__ build/env env.zst";

const ORDER: &str = "the source comes first, and the file to write last";
const ROOM: &str = "packing needs room there for twice the output, \
    and for a compressed copy of an archive that is no plain tar file";
const WAITING: &str = "it can be read only once, so a copy waits beside the output, \
    about as large as zstd -3 would make the archive";

/// Write a compressed, read-only image
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Pack {
    /// Replace OUT if it exists. Those who are reading it keep the old one.
    #[arg(short = 'F')]
    force: bool,
    /// How hard to compress, from 1 to 22, as in zstd
    #[arg(long, value_name = "N", default_value_t = Output::LEVEL, value_parser = value_parser!(i32).range(1..=22))]
    level: i32,
    /// A label, of up to 64 bytes [default: that of a source image]
    #[arg(short = 'L')]
    label: Option<OsString>,
    /// The UUID [default: that of a source image, or else random]
    #[arg(short = 'U')]
    uuid: Option<Uuid>,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    secrets: SecretFiles,
    #[command(flatten)]
    encryption: Encryption,
    /// An image or its URL, a directory, a tar archive (- for standard input) or a V6 disk
    source: PathBuf,
    /// The file to write
    out: PathBuf,
}

/// The file that is at OUT now.
struct Old {
    /// Its path, without symlinks.
    path: PathBuf,
    /// This keeps writers out, since what they wrote would be lost.
    lock: Image,
}

impl Pack {
    pub fn run(self) -> Result<()> {
        // Any fault ends the work with an error, and the cache's log would only repeat it.
        log::set_max_level(log::LevelFilter::Off);
        self.pack().map_err(|error| {
            let Some(cause) = lack_of_room(&error) else { return limits::add_hint(error) };
            // Which file it was at, and which of ours was being written, does not matter.
            anyhow!("{}: {cause}; {ROOM}", Escaped::path(&self.out))
        })
    }

    fn pack(&self) -> Result<()> {
        let epoch = source_date_epoch()?;
        let old = about(&self.out, || self.open_old())?;
        let rights = about(&self.source, || Ok(Rights::of_source(&self.source)?))?;
        let mut out = about(&self.out, || {
            let kept = old
                .as_ref()
                .map(|old| Rights::of_replaced(&old.path, old.lock.size() == 0, rights.as_ref()))
                .transpose()?;
            let path = old.as_ref().map_or(&self.out, |old| &old.path);
            Ok(Output::create(path, kept.as_ref(), rights.as_ref())?)
        })?;
        self.secrets.unlock(&self.source, 0)?;
        about(&self.out, || {
            let replaces_encrypted = old.as_ref().is_some_and(|old| looks_encrypted(&old.lock));
            match self.encryption.passphrase(&self.secrets, replaces_encrypted)? {
                Some(passphrase) => Ok(out.encrypt(&passphrase)?),
                None => Ok(()),
            }
        })?;
        out.level = self.level;
        out.threads = limits::packing_threads()?;
        let rules = self.selection.rules();
        let conclude =
            || about(&self.out, || rules.conclude("not written, since it would be incomplete"));
        let mut tree = Tree::new(&rules, None);
        let original = about(&self.source, || {
            let spinner = self.selection.progress("reading", None);
            let mut source = open_source(&self.source, &self.secrets)?;
            let original = source.superblock();
            if out.keep_beside(&mut source)? && !self.selection.quiet {
                let name = Escaped::path(&self.source);
                spinner.suspend(|| writeln!(io::stderr(), "{name}: {WAITING}"))?;
            }
            source.read(&mut tree, b"", &self.out)?;
            Ok(original)
        })?;
        if rules.has_failed() {
            return conclude();
        }

        let identity = Identity { label: self.label.as_deref(), uuid: self.uuid, epoch, original };
        let bar = self.selection.progress("packing", Some(tree.needs(Count::Quick)?.data));
        let frames =
            about(&self.source, || out.compress(tree, &identity, &|bytes| bar.inc(bytes)))?;
        conclude()?;
        let (size, digest) = about(&self.out, || out.publish(frames))?;
        let size = HumanBytes(size);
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

    /// Opens OUT if it exists, and refuses one that must not be replaced.
    fn open_old(&self) -> Result<Option<Old>> {
        ensure!(
            self.out != Path::new("-") && !is_url(&self.out),
            "a packed image is written to a file; give it a name"
        );
        ensure!(!self.out.as_os_str().as_encoded_bytes().ends_with(b"/"), "it must name a file");
        let metadata = match self.out.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                ensure!(!self.out.is_symlink(), "it is a symlink that leads nowhere");
                return Ok(None);
            }
            result => result?,
        };
        ensure!(metadata.is_file(), "not a regular file; {ORDER}");
        ensure_distinct(&self.source, &self.out)?;
        if !self.force && metadata.len() > 0 {
            // Anything but a packed image may be the source, in the order of tar.
            ensure!(
                !matches!(Kind::at(&self.out, 0), Ok(Kind::Packed)),
                "it exists; use -F to replace it"
            );
            let content =
                name_content(&Image::open_unlocked(&self.out, 0)?).unwrap_or("not a packed image");
            bail!("it exists, and is {content}; {ORDER}");
        }
        let path = self.out.canonicalize()?;
        let lock =
            Image::open_at(&path, Access::Inspect, 0).map_err(|error| name_mount(&path, error))?;
        Ok(Some(Old { path, lock }))
    }
}

/// What the host has said, if that is that it has no room.
fn lack_of_room(error: &anyhow::Error) -> Option<&io::Error> {
    let cause = match error.downcast_ref() {
        Some(Error::Io(failure)) => failure.io_error(),
        _ => error.downcast_ref()?,
    };
    matches!(
        cause.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
    )
    .then_some(cause)
}
