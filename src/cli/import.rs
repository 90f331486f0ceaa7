//! `sixfs import` and `sixfs rm`, and what the first shares with `mkfs-sixfs -d`.

use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use indicatif::ProgressBar;
use nix::errno::Errno;

use super::about;
use super::change::Target;
use crate::archive::{self, Rules, Source, Tree};
use crate::device::stack;
use crate::error::{Error, Escaped};
use crate::fs::Fs;
use crate::layout::{Ino, Time};

/// What is taken from a source, and how.
#[derive(Args)]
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
    /// Print nothing but errors and warnings
    #[arg(short)]
    pub quiet: bool,
}

fn owner(text: &str) -> Result<(u32, u32), &'static str> {
    let id = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
    let ids = text.split_once(':').and_then(|(uid, gid)| id(uid).zip(id(gid)));
    ids.ok_or("it must be two numbers, such as 0:0")
}

impl Selection {
    pub fn rules(&self) -> Rules {
        let exclude =
            self.exclude.iter().filter_map(|glob| CString::new(glob.as_bytes()).ok()).collect();
        Rules {
            owner: self.owner,
            exclude,
            one_file_system: self.one_file_system,
            ..Rules::default()
        }
    }

    pub fn progress(&self, message: &'static str, total: Option<u64>) -> ProgressBar {
        if self.quiet { ProgressBar::hidden() } else { super::progress(message, total) }
    }
}

pub fn source_date_epoch() -> Result<Option<Time>> {
    let text = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty());
    let seconds = text.map(|text| text.to_str().and_then(|text| text.parse().ok()));
    let seconds =
        seconds.map(|seconds| seconds.context("SOURCE_DATE_EPOCH must be a number of seconds"));
    Ok(seconds.transpose()?.map(|seconds| Time::new(seconds, 0)))
}

/// Refuses an `image` that is its own `source`, under any name.
pub fn ensure_apart(source: &Path, image: &Path) -> Result<()> {
    let source = if source == "-" { Path::new("/dev/stdin") } else { source };
    ensure!(
        !stack::rests_on(source, image) && !stack::rests_on(image, source),
        "it is the source too"
    );
    Ok(())
}

const NOT_UNPACKED: &str = "not unpacked (--file adds it as it is)";
const IMPORT_HELP: &str = "\
The content of a directory, a tar archive or a V6 disk goes into PATH, which is made if need be.
Any other file goes to PATH, or into it if that is a directory or ends with a slash.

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

impl Import {
    pub fn run(self) -> Result<()> {
        let (rules, epoch) =
            (Rules { layer: self.layer, ..self.selection.rules() }, source_date_epoch()?);
        about(&self.target.source.image, || ensure_apart(&self.source, &self.target.source.image))?;
        self.target.change(epoch, |fs| {
            let mut tree = Tree::new(&rules, Some(fs));
            let spinner = self.selection.progress("reading", None);
            about(&self.source, || self.read(fs, &mut tree))?;
            let mut needs = tree.needs(false)?;
            if needs.check(fs).is_err() {
                needs = tree.needs(true)?;
                needs.check(fs)?;
            }
            drop(spinner);
            let bar = self.selection.progress("writing", Some(needs.data));
            fs.recover()?;
            tree.fill(fs, epoch, &|bytes| bar.inc(bytes))
        })
    }

    fn read(&self, fs: &Fs, tree: &mut Tree<'_>) -> Result<()> {
        let (source, path) = (&self.source, self.path.as_bytes());
        if !self.file || source.is_dir() {
            let may_be_file = !self.layer && source != "-" && source.is_file();
            let found = Source::open(source);
            let mut found = if may_be_file { found.context(NOT_UNPACKED)? } else { found? };
            // Nothing but its name tells an empty archive from a few zeros.
            let name = source.file_name().unwrap_or_default().to_string_lossy();
            let is_named = name.split('.').skip(1).any(|part| ["tar", "tgz"].contains(&part));
            let is_zeros =
                if let Source::Tar(input) = &mut found { input.is_empty() } else { false };
            match found {
                Source::Other(None) if may_be_file => {}
                _ if may_be_file && is_zeros && !is_named => {}
                Source::Other(_) if !self.layer => {
                    return found.read(tree, b"", source).context(NOT_UNPACKED);
                }
                _ => return found.read(tree, path, &self.target.source.image),
            }
        }
        let (mut dir, mut name) = split(path);
        if matches!(name, b"" | b"." | b"..") || fs.namei(path, true).is_ok_and(|ip| ip.is_dir()) {
            let own = source.file_name().filter(|_| source != "-");
            (dir, name) = (path, own.context("give it a name, as PATH")?.as_bytes());
        }
        archive::read_file(tree, source, dir, name)
    }
}

/// Up to a path's last slash, and what follows that.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1))
}

/// Remove files or trees from an unmounted image
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs rm -r disk.img /var/cache /tmp/build")]
pub struct Rm {
    /// Remove directories, and all that is in them
    #[arg(short, short_alias = 'R')]
    recursive: bool,
    /// Ignore paths that do not exist
    #[arg(short)]
    force: bool,
    #[command(flatten)]
    target: Target,
    /// Paths in the image. If any is wrong, none is removed.
    #[arg(required = true)]
    paths: Vec<OsString>,
}

impl Rm {
    pub fn run(self) -> Result<()> {
        self.target.change(None, |fs| {
            let find = |path: &OsString| {
                self.find(fs, path.as_bytes()).with_context(|| Escaped(path.as_bytes()).to_string())
            };
            let found = self.paths.iter().map(find).collect::<Result<Vec<_>>>()?;
            fs.recover()?;
            // A name may go with an earlier one. Its directory is held, so that this can be seen.
            found.iter().flatten().for_each(|&(dir, _)| fs.hold(dir));
            for (dir, name) in found.into_iter().flatten() {
                match fs.remove_tree(dir, &name) {
                    Err(Error::Refused(Errno::ENOENT)) => {}
                    result => result.with_context(|| Escaped(&name).to_string())?,
                }
            }
            Ok(())
        })
    }

    /// The directory and the name that `path` ends with, unless it is missing and may be.
    fn find(&self, fs: &Fs, path: &[u8]) -> Result<Option<(Ino, Vec<u8>)>> {
        let end = path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1);
        let (parent, name) = split(&path[..end]);
        ensure!(!matches!(name, b"" | b"." | b".."), "the root, . and .. cannot be removed");
        match fs.namei(&path[..end], false) {
            Err(Error::Refused(Errno::ENOENT)) if self.force => Ok(None),
            Ok(ip) if ip.is_dir() && !self.recursive => bail!("{}; use -r", Errno::EISDIR.desc()),
            Ok(ip) if !ip.is_dir() && end < path.len() => bail!("{}", Errno::ENOTDIR.desc()),
            found => Ok(Some((found.and_then(|_| fs.namei(parent, true))?.ino, name.into()))),
        }
    }
}
