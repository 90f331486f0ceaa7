//! `sixfs fsck` and `sixfs resize`: the commands that change an unmounted image.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser};
use indicatif::ProgressBar;

use super::inspect::Source;
use super::{about, exit_code, progress, size, with_stdout};
use crate::device::{Access, BlockDevice, Image, Memory};
use crate::error::Escaped;
use crate::fs::fsck::{self, Reporter};
use crate::fs::{Fs, Options};

/// The exit codes of fsck(8).
const CORRECTED: u8 = 1;
const UNCORRECTED: u8 = 4;
const FAILED: u8 = 8;
pub const USAGE: u8 = 16;

const FSCK_HELP: &str = "\
Without -n, -y or -p it checks, and on a terminal asks before it repairs.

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
    /// Repair without asking, as at boot
    #[arg(short, short_alias = 'a', group = "answer")]
    preen: bool,
    /// Accepted: the check is always a full one
    #[arg(short)]
    force: bool,
    #[command(flatten)]
    source: Source,
}

struct Printer {
    repairing: bool,
    problems: usize,
    bar: ProgressBar,
}

/// A repair must not stop half-way because nobody is reading.
fn say(line: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stdout(), "{line}");
}

impl Reporter for Printer {
    fn problem(&mut self, fault: &str, repair: &str) {
        self.problems += 1;
        let would_be = if self.repairing { "" } else { "would be " };
        self.bar.suspend(|| say(format_args!("{fault} ({would_be}{repair})")));
    }

    fn progress(&mut self, done: u64, total: u64) {
        if done.is_multiple_of(256) {
            self.bar.set_length(total);
            self.bar.set_position(done);
        }
    }
}

impl Fsck {
    pub fn run(self) -> ExitCode {
        let status = about(&self.source.image, || match self.pass(self.yes || self.preen)? {
            UNCORRECTED if !(self.no || self.yes || self.preen) && confirmed()? => self.pass(true),
            status => Ok(status),
        });
        status.map_or_else(|error| exit_code("sixfs", Err(error), FAILED), ExitCode::from)
    }

    fn pass(&self, repairing: bool) -> Result<u8> {
        let Source { image: path, offset } = &self.source;
        let image =
            Image::open_at(path, if repairing { Access::Write } else { Access::Inspect }, *offset)?;
        let mut printer = Printer { repairing, problems: 0, bar: progress("checking", Some(1)) };
        let summary = if repairing {
            fsck::repair(image, Options::default(), &mut printer)
        } else {
            fsck::repair(Memory::over(image), Options::default(), &mut printer)
        }?;
        printer.bar.finish_and_clear();
        let (name, sb) = (Escaped::path(path), summary.superblock);
        if summary.recovered {
            let recovery = if repairing { "was replayed" } else { "is replayed by the next mount" };
            say(format_args!("{name}: not cleanly unmounted; the journal {recovery}"));
        }
        let (status, verdict) = match (printer.problems, summary.left) {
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
            Fs::open(image.share(), Options::default())?.plan_growth(self.size)?;
            // The file grows first. A crash before the commit leaves the old filesystem in it.
            if image.size() < self.size {
                image.set_size(self.size)?;
            }
            Ok(Fs::open(image, Options::default())?.grow(self.size)?)
        })?;
        with_stdout(|out| Ok(writeln!(out, "{}: {}", Escaped::path(path), super::dimensions(&sb))?))
    }
}
