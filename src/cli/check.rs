//! `sixfs fsck` and `sixfs resize`: the commands that change an unmounted image.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, Parser};

use super::inspect::Source;
use super::{about, exit_code, progress, size, with_stdout};
use crate::device::{Access, BlockDevice, Draft, Image};
use crate::error::Escaped;
use crate::fs::fsck::{self, Finding};
use crate::fs::{Fs, Options};

/// The exit codes of fsck(8).
const CORRECTED: u8 = 1;
const UNCORRECTED: u8 = 4;
const FAILED: u8 = 8;
pub const USAGE: u8 = 16;

const FSCK_HELP: &str = "\
Without -n, -y or -p it checks, and on a terminal asks before it repairs. Each repair that
gives something up is followed by a line that starts with \"lost\" or \"doubtful\".

Exit status: 0 sound, 1 repaired, 4 faults remain, 8 could not check, 16 wrong usage.

Examples:
  sixfs fsck -n disk.img
  sixfs fsck -y /dev/loop0";

/// Check an unmounted image, and repair it
#[derive(Parser)]
#[command(name = "fsck", version, after_help = FSCK_HELP)]
pub struct Fsck {
    /// Only check: never write
    #[arg(short, group = "answer")]
    no: bool,
    /// Repair without asking
    #[arg(short, group = "answer")]
    yes: bool,
    /// Repair only if that loses nothing, as at boot
    #[arg(short, short_alias = 'a', group = "answer")]
    preen: bool,
    /// Accepted: the check is always a full one
    #[arg(short)]
    force: bool,
    #[command(flatten)]
    source: Source,
}

/// A repair must not stop half-way because nobody is reading.
fn say(line: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stdout(), "{line}");
}

impl Fsck {
    pub fn run(self) -> ExitCode {
        let status = about(&self.source.image, || match self.pass(self.yes || self.preen)? {
            UNCORRECTED if !(self.no || self.yes || self.preen) && confirmed()? => self.pass(true),
            status => Ok(status),
        });
        status.map_or_else(|error| exit_code("sixfs", Err(error), FAILED), ExitCode::from)
    }

    /// Makes all repairs on a draft, and applies it only if that went well and is allowed.
    fn pass(&self, may_write: bool) -> Result<u8> {
        let Source { image: path, offset } = &self.source;
        let access = if may_write { Access::Write } else { Access::Inspect };
        let draft = Draft::over(Image::open_at(path, access, *offset)?);
        let bar = progress("checking", Some(1000));
        let advance = |done, total| bar.set_position(done * 1000 / total);
        let report = fsck::repair(draft.clone(), Options::default(), &advance)?;
        bar.finish_and_clear();

        let repairing = may_write && (!self.preen || report.is_harmless());
        let would_be = if repairing { "" } else { "would be " };
        for finding in &report.findings {
            match finding {
                Finding::Fault(fault, repair) => say(format_args!("{fault} ({would_be}{repair})")),
                Finding::Loss(what) => say(format_args!("{would_be}lost: {what}")),
                Finding::Doubt(what) => say(format_args!("doubtful: {what}")),
            }
        }
        if repairing {
            draft.apply().context("cannot write the repairs")?;
        }
        let (name, sb) = (Escaped::path(path), report.superblock);
        if report.recovered {
            let recovery = if repairing { "was replayed" } else { "is replayed by the next mount" };
            say(format_args!("{name}: not cleanly unmounted; the journal {recovery}"));
        }
        let (status, verdict) = match (report.faults(), report.left) {
            (0, _) => (0, "clean".into()),
            (found, _) if !repairing => {
                (UNCORRECTED, format!("faults found: {found} (repair with -y)"))
            }
            (found, 0) => (CORRECTED, format!("faults repaired: {found}")),
            (_, left) => (UNCORRECTED, format!("faults left: {left}")),
        };
        let (inodes, blocks) = (sb.inodes(), sb.data_blocks());
        say(format_args!(
            "{name}: {verdict}, {}/{inodes} inodes, {}/{blocks} blocks",
            inodes - sb.free_inodes,
            blocks - sb.free_blocks
        ));
        Ok(status)
    }
}

fn confirmed() -> Result<bool> {
    if !io::stdin().is_terminal() {
        return Ok(false);
    }
    write!(io::stderr(), "Repair? [y/N] ")?;
    Ok(io::stdin()
        .lines()
        .next()
        .transpose()?
        .is_some_and(|line| line.trim_start().starts_with(['y', 'Y'])))
}

/// Grow an unmounted image, in blocks and inodes
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs resize disk.img 10G")]
pub struct Resize {
    /// Grow over whatever follows the filesystem
    #[arg(short = 'F')]
    force: bool,
    #[command(flatten)]
    source: Source,
    /// The new size, such as 10G; a bare number is KiB
    #[arg(value_parser = size::size)]
    size: u64,
}

impl Resize {
    pub fn run(self) -> Result<()> {
        let Source { image: path, offset } = &self.source;
        let sb = about(path, || {
            let mut image = Image::open_at(path, Access::Write, *offset)?;
            let fs = Fs::open(image.share(), Options::default())?;
            fs.plan_growth(self.size)?;
            if !self.force {
                let room = image.check_room(path, fs.superblock().bytes(), self.size);
                room.context("cannot grow it without -F")?;
            }
            drop(fs);
            // The file grows first. A crash before the commit leaves the old filesystem in it.
            if image.size() < self.size {
                image.set_size(self.size)?;
            }
            Ok(Fs::open(image, Options::default())?.grow(self.size)?)
        })?;
        with_stdout(|out| Ok(writeln!(out, "{}: {}", Escaped::path(path), super::dimensions(&sb))?))
    }
}
