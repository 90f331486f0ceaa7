//! `sixfs ls`, `cat` and `export`: reading an image without FUSE.

use std::ffi::OsString;
use std::io::{self, BufReader, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::{ArgAction, Args};
use indicatif::{HumanBytes, ProgressBar};
use nix::errno::Errno;

use super::secrets::SecretFiles;
use super::{about, name_mount, progress, size, with_stdout};
use crate::archive::tar::{self, pax};
use crate::archive::walk;
use crate::device::{Access, GRACE};
use crate::error::Escaped;
use crate::fs::{Fs, Inode, LastLink, Options};
use crate::fsck;
use crate::layout::{FileType, Ino, Time};
use crate::library::{File, Filesystem};
use crate::volume::{Volume, is_url};

#[derive(Args)]
pub struct Source {
    /// The filesystem starts here in the image
    #[arg(long, value_name = "BYTES", default_value = "0", value_parser = size::bytes)]
    pub offset: u64,
    #[command(flatten)]
    pub secrets: SecretFiles,
    /// The image: a file, a block device, or the URL of a packed one
    pub image: PathBuf,
}

impl Source {
    /// If the image is in use, the error says where it is mounted.
    pub fn open(&self, access: Access) -> Result<Volume> {
        let opened = Volume::open(&self.image, access, self.offset, GRACE, self.secrets.read()?);
        let volume = opened.map_err(|error| name_mount(&self.image, error))?;
        self.secrets.ensure_key_is_used()?;
        Ok(volume)
    }

    /// Runs `work` on the image, and names the image in any error.
    pub fn inspect(&self, work: impl FnOnce(Volume) -> Result<()>) -> Result<()> {
        about(&self.image, || work(self.open(Access::Inspect)?))
    }

    /// Like `inspect`, for `work` on the filesystem.
    fn read(&self, work: impl FnOnce(&Filesystem) -> Result<()>) -> Result<()> {
        self.inspect(|volume| {
            work(&Filesystem::for_command(volume.content.into_fs(Options::for_reading())?)?)
        })
    }
}

#[derive(Args)]
struct Verification {
    /// Give damaged files as they are, with zeros for what is lost
    #[arg(long)]
    no_verify: bool,
}

impl Verification {
    /// Like `Source::read`. Without verifying, that gets past a damaged superblock or log too.
    fn read(&self, source: &Source, work: impl FnOnce(&Filesystem) -> Result<()>) -> Result<()> {
        if !self.no_verify {
            return source.read(work);
        }
        source.inspect(|volume| {
            let mut options =
                Options { verifies_data: false, serves_losses: true, ..Options::for_reading() };
            let device = volume.content.into_device(&mut options)?;
            let (fs, findings) = fsck::open_anyway(device, &options)?;
            for finding in &findings {
                log::warn!("{}", finding.describe("would be "));
            }
            work(&Filesystem::for_command(fs)?)
        })
    }
}

/// Resolves a path within the image, and names the path in any error.
fn resolve(fs: &Fs, path: &[u8], last_link: LastLink) -> Result<Inode> {
    fs.namei(path, last_link).with_context(|| Escaped(path).to_string())
}

/// A time in UTC, or in seconds if it is too far off for a calendar.
pub fn show_time(time: Time) -> String {
    match jiff::Timestamp::try_from(SystemTime::from(time)) {
        Ok(timestamp) => timestamp.strftime("%Y-%m-%d %H:%M").to_string(),
        Err(_) => format!("@{}", pax::format_time(time)),
    }
}

/// List a directory of an image
#[derive(Args)]
#[command(
    after_help = "Examples:\n  sixfs ls disk.img\n  sixfs ls -lR v6root /usr",
    disable_help_flag = true
)]
pub struct Ls {
    /// List . and .. too. Other names that start with a dot are always listed.
    #[arg(short)]
    all: bool,
    /// With -l, show sizes such as 1.50 MiB
    #[arg(short)]
    human: bool,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
    /// Show mode, links, owner, group, size and modification time (UTC)
    #[arg(short)]
    long: bool,
    /// List subdirectories too
    #[arg(short = 'R')]
    recursive: bool,
    #[command(flatten)]
    source: Source,
    /// A path in the image
    #[arg(default_value = "/")]
    path: OsString,
}

impl Ls {
    pub fn run(self) -> Result<()> {
        self.source.read(|fs| with_stdout(|out| self.list(&fs.inner(), out)))
    }

    fn list(&self, fs: &Fs, out: &mut impl Write) -> Result<()> {
        let path = self.path.as_bytes();
        // As with ls(1), a symlink to a directory is followed unless the listing is long.
        let top = match resolve(fs, path, LastLink::Follow) {
            Ok(ip) if ip.is_dir() && !self.long => ip,
            _ => resolve(fs, path, LastLink::Keep)?,
        };
        if !top.is_dir() {
            return self.show(fs, path, &top, out);
        }
        if !self.recursive {
            return self.show_entries(fs, top.ino, out);
        }
        walk::walk(fs, top, path.into(), |path, ip| {
            if ip.is_dir() {
                if ip.ino != top.ino {
                    writeln!(out)?;
                }
                writeln!(out, "{}:", Escaped(path))?;
                self.show_entries(fs, ip.ino, out)?;
            }
            Ok(())
        })
    }

    fn show_entries(&self, fs: &Fs, dir: Ino, out: &mut impl Write) -> Result<()> {
        if self.all {
            let ip = fs.stat(dir)?;
            self.show(fs, b".", &ip, out)?;
            self.show(fs, b"..", &fs.stat(Ino(ip.parent))?, out)?;
        }
        for entry in fs.list(dir)? {
            let ip =
                if self.long { fs.follow(dir, entry.target)? } else { Inode::blank(entry.target) };
            self.show(fs, &entry.name, &ip, out)?;
        }
        Ok(())
    }

    fn show(&self, fs: &Fs, name: &[u8], ip: &Inode, out: &mut impl Write) -> Result<()> {
        if !self.long {
            return Ok(writeln!(out, "{}", Escaped(name))?);
        }
        let size = match ip.file_type() {
            FileType::Char | FileType::Block => {
                format!("{}, {}", libc::major(ip.rdev.into()), libc::minor(ip.rdev.into()))
            }
            _ if self.human => HumanBytes(ip.size).to_string(),
            _ => ip.size.to_string(),
        };
        let mode = show_mode(ip.mode);
        let time = show_time(ip.mtime);
        write!(
            out,
            "{mode} {:>3} {:>5} {:>5} {size:>10} {time} {}",
            ip.links,
            ip.uid,
            ip.gid,
            Escaped(name)
        )?;
        if ip.file_type() == FileType::Symlink {
            write!(out, " -> {}", Escaped(&fs.readlink(ip.ino)?))?;
        }
        Ok(writeln!(out)?)
    }
}

/// A mode as ls(1) shows it, such as `drwxr-xr-x`.
fn show_mode(mode: u32) -> String {
    const TYPE_LETTERS: &[u8; 16] = b"?pc?d?b?-?l?s???";
    let mut text = String::from(char::from(TYPE_LETTERS[(mode >> 12 & 15) as usize]));
    // The owner, the group and others each have three bits, and one special bit that is shown in
    // the place of `x`.
    let classes = [(6, libc::S_ISUID, 's'), (3, libc::S_ISGID, 's'), (0, libc::S_ISVTX, 't')];
    for (shift, special_bit, special_letter) in classes {
        let bits = mode >> shift;
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        let executable = bits & 1 != 0;
        if mode & special_bit == 0 {
            text.push(if executable { 'x' } else { '-' });
        } else {
            text.push(if executable {
                special_letter
            } else {
                special_letter.to_ascii_uppercase()
            });
        }
    }
    text
}

/// Print a file of an image
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs cat v6root /etc/passwd")]
pub struct Cat {
    #[command(flatten)]
    verification: Verification,
    #[command(flatten)]
    source: Source,
    /// A path in the image; symlinks are followed within it
    path: OsString,
}

impl Cat {
    pub fn run(self) -> Result<()> {
        self.verification.read(&self.source, |fs| {
            let path = Path::new(&self.path);
            let file = about(path, || {
                let found = fs.metadata(path)?;
                ensure!(!found.is_dir(), Errno::EISDIR.desc());
                ensure!(found.is_file(), "not a regular file");
                Ok(File::open(fs, path)?)
            })?;
            let is_long = is_url(&self.source.image) && !io::stdout().is_terminal();
            let bar = if is_long {
                progress("fetching", Some(file.metadata()?.len()))
            } else {
                ProgressBar::hidden()
            };
            with_stdout(|out| {
                io::copy(&mut BufReader::with_capacity(1 << 20, bar.wrap_read(file)), out)?;
                Ok(())
            })
        })
    }
}

const EXPORT_HELP: &str = "\
Examples:
  sixfs export disk.img | tar -x -C tree
  sixfs export big.img | mkfs-sixfs -d - small.img";

/// Write an image's content to standard output, as a tar archive
#[derive(Args)]
#[command(after_help = EXPORT_HELP)]
pub struct Export {
    #[command(flatten)]
    verification: Verification,
    #[command(flatten)]
    source: Source,
    /// A directory, which becomes the archive's root, or one file
    #[arg(default_value = "/")]
    path: OsString,
}

impl Export {
    pub fn run(self) -> Result<()> {
        ensure!(
            !io::stdout().is_terminal(),
            "not writing an archive to a terminal: redirect it, or pipe it to tar"
        );
        self.verification.read(&self.source, |fs| {
            let fs = &fs.inner();
            let top = resolve(fs, self.path.as_bytes(), LastLink::Keep)?;
            let name = match Path::new(&self.path).file_name() {
                Some(name) if !top.is_dir() => name.as_bytes(),
                _ => b".",
            };
            with_stdout(|out| {
                tar::export(fs, top, name, &mut progress("exporting", None).wrap_write(out))
            })
        })
    }
}
