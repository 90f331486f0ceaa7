//! `sixfs ls`, `cat` and `export`: reading an image without FUSE.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::Args;
use nix::errno::Errno;

use super::{about, open_image, progress, size, with_stdout};
use crate::archive::tar::{self, pax};
use crate::archive::{self, v6, walk};
use crate::device::{Access, Image};
use crate::error::Escaped;
use crate::fs::{Fs, Inode, Options, fsck};
use crate::layout::{FileType, Ino, Time};

#[derive(Args)]
pub struct Source {
    /// The filesystem starts here in the image
    #[arg(long, value_name = "BYTES", default_value = "0", value_parser = size::bytes)]
    pub offset: u64,
    /// The image file or block device
    pub image: PathBuf,
}

impl Source {
    /// The V6 disk that the image is, if it is one.
    pub fn v6(&self) -> Result<Option<v6::Disk>> {
        v6_at(&self.image, self.offset)
    }

    pub fn refuse_v6(&self) -> Result<()> {
        ensure!(
            self.v6()?.is_none(),
            "it is a V6 disk, which is only ever read; mkfs-sixfs -d copies it"
        );
        Ok(())
    }

    /// Runs `work` on the filesystem, and names the image in any error.
    pub fn read(&self, work: impl FnOnce(&Fs) -> Result<()>) -> Result<()> {
        about(&self.image, || {
            let image = open_image(&self.image, Access::Inspect, self.offset)?;
            work(&open(image, self.v6()?, Options { read_only: true, ..Options::default() })?)
        })
    }
}

pub fn v6_at(path: &Path, offset: u64) -> Result<Option<v6::Disk>> {
    // Reading a pipe could wait for ever. Opening it as an image says what is wrong.
    let kind = path.metadata()?.file_type();
    let found =
        (kind.is_file() || kind.is_block_device()).then(|| archive::Source::in_image(path, offset));
    Ok(match found.transpose()? {
        Some(archive::Source::V6(disk)) => Some(disk),
        _ => None,
    })
}

/// Opens a sixfs image, or the V6 disk that it is.
pub fn open(image: Image, v6: Option<v6::Disk>, options: Options) -> Result<Fs> {
    if let Some(disk) = v6 {
        return disk.open(options);
    }
    Ok(match Fs::open(image.share(), options.clone()) {
        Err(error) if options.read_only && error.damage().is_some() => {
            fsck::open_damaged(image, &options)
        }
        result => result,
    }?)
}

/// Resolves a path within the image. A symlink at its end is followed only if `follow`.
fn resolve(fs: &Fs, path: &[u8], follow: bool) -> Result<Inode> {
    fs.namei(path, follow).with_context(|| Escaped(path).to_string())
}

/// A time in UTC, or in seconds if it is too far off for a calendar.
pub fn show_time(time: Time) -> String {
    jiff::Timestamp::try_from(SystemTime::from(time)).map_or_else(
        |_| format!("@{}", pax::format_time(time)),
        |time| time.strftime("%Y-%m-%d %H:%M").to_string(),
    )
}

/// List a directory of an image
#[derive(Args)]
#[command(after_help = "Examples:\n  sixfs ls disk.img\n  sixfs ls -lR v6root /usr")]
pub struct Ls {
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
        self.source.read(|fs| with_stdout(|out| self.list(fs, out)))
    }

    fn list(&self, fs: &Fs, out: &mut impl Write) -> Result<()> {
        let path = self.path.as_bytes();
        let through = fs.namei(path, true).ok().filter(|ip| ip.is_dir() && !self.long);
        let top = through.map_or_else(|| resolve(fs, path, false), Ok)?;
        if !top.is_dir() {
            return self.show(fs, path, &top, out);
        }
        if !self.recursive {
            return self.show_entries(fs, top.ino, out);
        }
        walk::walk(fs, top, path.into(), |path, ip| {
            if ip.is_dir() {
                writeln!(out, "{}{}:", if ip.ino == top.ino { "" } else { "\n" }, Escaped(path))?;
                self.show_entries(fs, ip.ino, out)?;
            }
            Ok(())
        })
    }

    fn show_entries(&self, fs: &Fs, dir: Ino, out: &mut impl Write) -> Result<()> {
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
            _ => ip.size.to_string(),
        };
        let (mode, time) = (show_mode(ip.mode), show_time(ip.mtime));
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

fn show_mode(mode: u32) -> String {
    let mut text = vec![b"?pc?d?b?-?l?s???"[(mode >> 12 & 15) as usize]];
    for (class, special) in [(2, b"-xSs"), (1, b"-xSs"), (0, b"-xTt")] {
        let bit = |n: u32| (mode >> n & 1) as usize;
        text.extend([
            b"-r"[bit(3 * class + 2)],
            b"-w"[bit(3 * class + 1)],
            special[bit(3 * class) + 2 * bit(9 + class)],
        ]);
    }
    text.into_iter().map(char::from).collect()
}

/// Print a file of an image
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs cat v6root /etc/passwd")]
pub struct Cat {
    #[command(flatten)]
    source: Source,
    /// A path in the image; symlinks are followed within it
    path: OsString,
}

impl Cat {
    pub fn run(self) -> Result<()> {
        self.source.read(|fs| {
            let (ip, name) =
                (resolve(fs, self.path.as_bytes(), true)?, Escaped(self.path.as_bytes()));
            ensure!(!ip.is_dir(), "{name}: {}", Errno::EISDIR.desc());
            ensure!(ip.file_type() == FileType::File, "{name}: not a regular file");
            with_stdout(|out| walk::copy_out(fs, ip.ino, 0..ip.size, out))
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
        self.source.read(|fs| {
            let top = resolve(fs, self.path.as_bytes(), false)?;
            let name = Path::new(&self.path)
                .file_name()
                .filter(|_| !top.is_dir())
                .map_or(&b"."[..], OsStrExt::as_bytes);
            with_stdout(|out| {
                tar::export(fs, top, name, &mut progress("exporting", None).wrap_write(out))
            })
        })
    }
}
