//! `sixfs import`, and what it shares with `mkfs-sixfs -d`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use indicatif::ProgressBar;

use super::change::Target;
use super::secrets::{SecretFiles, is_standard_input};
use super::{about, inspect, name_mount};
use crate::archive::{Count, Pattern, Rules, SingleFile, Source, Tree};
use crate::fs::namei::split_last;
use crate::fs::{Fs, LastLink};
use crate::layout::Time;
use crate::sys::stack;
use crate::volume::{Kind, guard_growth, is_url};

/// What is taken from a source, and how.
#[derive(Args, Default)]
pub struct Selection {
    /// Give every file this owner and group
    #[arg(long, value_name = "UID:GID", value_parser = owner)]
    owner: Option<(u32, u32)>,
    /// Leave out what matches, and all below it; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,
    /// Leave out the content of other filesystems that are mounted in a directory
    #[arg(long)]
    one_file_system: bool,
    /// Take what a directory's symlinks lead to, in place of the links
    #[arg(long)]
    dereference: bool,
    /// Succeed even if a file, a part of one, an ACL or an attribute has to be left out
    #[arg(long)]
    allow_incomplete: bool,
    /// Print nothing but errors and warnings
    #[arg(short)]
    pub quiet: bool,
}

fn owner(text: &str) -> Result<(u32, u32), &'static str> {
    let id = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
    if let Some((uid, gid)) = text.split_once(':')
        && let Some(uid) = id(uid)
        && let Some(gid) = id(gid)
    {
        return Ok((uid, gid));
    }
    Err("it must be two numbers, such as 0:0")
}

impl Selection {
    pub fn everything(quiet: bool) -> Self {
        Self { quiet, ..Self::default() }
    }

    pub fn rules(&self) -> Rules {
        let exclude =
            self.exclude.iter().filter_map(|glob| Pattern::new(glob.as_bytes())).collect();
        Rules {
            owner: self.owner,
            exclude,
            one_file_system: self.one_file_system,
            dereference: self.dereference,
            allow_incomplete: self.allow_incomplete,
            ..Rules::default()
        }
    }

    pub fn progress(&self, message: &'static str, total: Option<u64>) -> ProgressBar {
        if self.quiet { ProgressBar::hidden() } else { super::progress(message, total) }
    }
}

pub fn source_date_epoch() -> Result<Option<Time>> {
    let text = std::env::var_os("SOURCE_DATE_EPOCH").unwrap_or_default();
    if text.is_empty() {
        return Ok(None);
    }
    let Ok(seconds) = text.to_string_lossy().parse() else {
        bail!("SOURCE_DATE_EPOCH must be a number of seconds");
    };
    Ok(Some(Time::new(seconds, 0)))
}

/// Refuses an `image` that is its own `source`, under any name.
pub fn ensure_distinct(source: &Path, image: &Path) -> Result<()> {
    let source = if source == "-" { Path::new("/dev/stdin") } else { source };
    ensure!(
        !stack::rests_on(source, image) && !stack::rests_on(image, source),
        "it is the source too"
    );
    Ok(())
}

/// Opens a source. If it is an image that is in use, the error says where that is mounted.
pub fn open_source(path: &Path, secrets: &SecretFiles) -> Result<Source> {
    Source::open(path, secrets.read()?).map_err(|error| match error.downcast() {
        Ok(error) => name_mount(path, error).into(),
        Err(error) => error,
    })
}

const NOT_UNPACKED: &str = "not unpacked (--file adds it as it is)";
const IMPORT_HELP: &str = "\
The content of a directory, a tar archive, another image or a V6 disk goes into PATH, which is made
if need be. Any other file goes to PATH, or into it if that is a directory or ends with a slash.

Examples:
  sixfs import disk.img notes.txt /home/me/
  sixfs import --owner 0:0 --exclude '*.o' disk.img build /opt/app
  sixfs import --layer root.img layer.tar.zst";

/// Add a file, a tree or an archive to an unmounted image
#[derive(Args)]
#[command(after_help = IMPORT_HELP)]
pub struct Import {
    /// The source is a container's layer, in which OCI whiteout files delete
    #[arg(long)]
    layer: bool,
    /// Add the source as one file, even if it is an archive
    #[arg(long, conflicts_with = "layer")]
    file: bool,
    /// Add the content of an encrypted image even to one that is not encrypted
    #[arg(long)]
    decrypt: bool,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    target: Target,
    /// What to add, or - for standard input
    #[arg(id = "from", value_name = "SOURCE")]
    source: PathBuf,
    /// Where in the image
    #[arg(default_value = "/")]
    path: OsString,
}

/// What an import adds.
enum Addition {
    File(Box<SingleFile>),
    /// All that is in a directory, an archive, an image or a V6 disk.
    Content(Source),
}

impl Import {
    pub fn run(self) -> Result<()> {
        let rules = Rules { layer: self.layer, ..self.selection.rules() };
        let epoch = source_date_epoch()?;
        let image = &self.target.source.image;
        about(image, || {
            self.check_order()?;
            ensure_distinct(&self.source, image)
        })?;
        self.unlock()?;
        let spinner = self.selection.progress("reading", None);
        // A pipe is read before the image is locked, since what writes to it may be reading the image.
        let addition = about(&self.source, || self.open_addition())?;
        self.target.change(epoch, |fs, image| {
            let fs = &fs.inner();
            let why_fixed = guard_growth(image, fs)?;
            let mut tree = Tree::new(&rules, Some(fs));
            about(&self.source, || match addition {
                Addition::File(file) => self.add_file(*file, fs, &mut tree),
                Addition::Content(source) => {
                    source.read(&mut tree, self.path.as_bytes(), &self.target.source.image)
                }
            })?;
            let mut needs = tree.needs(Count::Quick)?;
            if needs.check(fs, image.header, why_fixed).is_err() {
                // The tree may still fit when it is counted exactly, which means reading its files.
                needs = tree.needs(Count::Exact)?;
                needs.check(fs, image.header, why_fixed)?;
            }
            drop(spinner);
            let bar = self.selection.progress("writing", Some(needs.data));
            tree.fill(fs, epoch, &|bytes| bar.inc(bytes))
        })?;
        about(image, || rules.conclude("it has the rest, but not all of the source"))
    }

    /// Finds the keys, and refuses to put an encrypted image's content into a plain one.
    fn unlock(&self) -> Result<()> {
        let inspect::Source { image, offset, secrets } = &self.target.source;
        secrets.unlock(image, *offset)?;
        if self.file && !is_standard_input(&self.source) {
            return Ok(());
        }
        let is_encrypted = || Ok::<_, anyhow::Error>(secrets.read()?.keys.used().is_some());
        let is_safe = self.decrypt || is_encrypted()?;
        secrets.unlock(&self.source, 0)?;
        about(image, || {
            ensure!(
                is_safe || !is_encrypted()?,
                "it is not encrypted, and the source is; --decrypt accepts that"
            );
            Ok(())
        })
    }

    /// Refuses an image that is none, since cp has the image last.
    fn check_order(&self) -> Result<()> {
        let inspect::Source { image, offset, .. } = &self.target.source;
        if !is_url(image) {
            image.metadata()?;
        }
        let is_plain = |path| matches!(Kind::at(path, *offset), Ok(Kind::Plain));
        ensure!(
            !image.is_dir() && (is_plain(image) || !is_plain(&self.source)),
            "not a writable image; the image comes first, and then what to add"
        );
        Ok(())
    }

    /// Opens the source: for its content if it can be unpacked, or else as one file.
    fn open_addition(&self) -> Result<Addition> {
        let source = &self.source;
        let as_file = || Ok(Addition::File(Box::new(SingleFile::open(source)?)));
        ensure!(!(self.file && is_url(source)), "--file takes no URL; download it");
        if self.file && !source.is_dir() {
            return as_file();
        }
        let is_regular = source != "-" && source.is_file();
        let is_image = || matches!(Kind::at(source, 0), Ok(Kind::Plain));
        let may_be_file = is_regular && !self.layer && !is_image();
        let opened = open_source(source, &self.target.source.secrets);
        let mut found = if may_be_file { opened.context(NOT_UNPACKED)? } else { opened? };
        if let Source::Tar(input) = &mut found {
            input.is_layer = self.layer;
        }
        let has_no_members = match &mut found {
            Source::Other(None) => true,
            Source::Tar(input) => input.is_empty(),
            _ => false,
        };
        // Nothing but its name tells an archive that is empty, or badly damaged, from a plain file.
        if may_be_file && has_no_members && !has_tar_name(source) {
            return as_file();
        }
        if let Source::Other(format) = found {
            let refusal = Source::refusal(format);
            return Err(if self.layer { refusal } else { refusal.context(NOT_UNPACKED) });
        }
        Ok(Addition::Content(if is_regular { found } else { found.receive()? }))
    }

    /// If PATH is a directory, the file goes into it under its own name.
    fn add_file(&self, file: SingleFile, fs: &Fs, tree: &mut Tree<'_>) -> Result<()> {
        let path = self.path.as_bytes();
        let (dir, name) = split_last(path);
        let path_is_dir = path.ends_with(b"/")
            || matches!(name, b"" | b"." | b"..")
            || fs.namei(path, LastLink::Follow).is_ok_and(|ip| ip.is_dir());
        if !path_is_dir {
            return file.add_to(tree, dir, name);
        }
        match self.source.file_name() {
            Some(own_name) if self.source != *"-" => file.add_to(tree, path, own_name.as_bytes()),
            _ => bail!("give it a name, as PATH"),
        }
    }
}

/// Whether `path` ends as the name of a tar archive does. `a.tar.gz.sha256` does not.
fn has_tar_name(path: &Path) -> bool {
    const ARCHIVES: [&str; 8] = ["tar", "tgz", "taz", "tzst", "txz", "tbz", "tbz2", "tlz"];
    const COMPRESSORS: [&str; 11] =
        ["gz", "zst", "zstd", "xz", "bz2", "lz", "lz4", "lzma", "lzo", "br", "z"];
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    match name.split('.').collect::<Vec<_>>()[..] {
        [_, .., "tar", last] if COMPRESSORS.contains(&last) => true,
        [_, .., last] => ARCHIVES.contains(&last),
        _ => false,
    }
}
