//! `sixfs fsck`, and the helper of fsck(8).

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use super::change::Target;
use super::inspect::Source;
use super::{about, exit_code, open_image, progress};
use crate::device::{Access, Draft};
use crate::error::Escaped;
use crate::fs::Options;
use crate::fs::fsck::{self, Finding};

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
#[command(name = "fsck", version, after_help = FSCK_HELP, args_override_self = true)]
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
    /// Accepted from fsck(8) and systemd, as are -C, -l, -M, -r, -s, -t and -T
    #[arg(short, short_aliases = ['l', 'M', 'r', 's', 'T'])]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<String>,
    #[command(flatten)]
    target: Target,
}

/// Drops -C, whose descriptor for a progress bar may be joined to it, follow it or be missing.
pub fn tidy(mut args: Vec<OsString>) -> Vec<OsString> {
    let is_number = |bytes: &[u8]| bytes.iter().all(u8::is_ascii_digit);
    let is_it = |arg: &OsString| arg.as_encoded_bytes().strip_prefix(b"-C").is_some_and(is_number);
    while let Some(at) = args.iter().take_while(|arg| *arg != "--").position(is_it) {
        if args.remove(at) == "-C" && at + 1 < args.len() && is_number(args[at].as_encoded_bytes())
        {
            args.remove(at);
        }
    }
    args
}

/// A repair must not stop half-way because nobody is reading.
fn say(line: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stdout(), "{line}");
}

impl Fsck {
    pub fn run(self) -> ExitCode {
        let status =
            about(&self.target.source.image, || match self.pass(self.yes || self.preen)? {
                UNCORRECTED if !(self.no || self.yes || self.preen) && confirmed()? => {
                    self.pass(true)
                }
                status => Ok(status),
            });
        status.map_or_else(|error| exit_code("sixfs", Err(error), FAILED), ExitCode::from)
    }

    /// Makes all repairs on a draft, and applies it only if that went well and is allowed.
    fn pass(&self, may_write: bool) -> Result<u8> {
        let Target { source: Source { image: path, offset }, nolock } = &self.target;
        self.target.source.refuse_v6()?;
        let access = if may_write { Access::write(*nolock) } else { Access::Inspect };
        let draft = Draft::over(open_image(path, access, *offset)?);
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
