//! `sixfs fsck`, and the helper of fsck(8).

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Parser;

use super::change::Target;
use super::check_data::{damaged_files, damaged_frames};
use super::{about, advise, exit_code, progress};
use crate::device::remote::Store;
use crate::device::{Access, Device, Draft, Packed};
use crate::error::Escaped;
use crate::fs::Options;
use crate::fsck::{self, Damage, Report};
use crate::volume::{Content, is_url};

/// The exit codes of fsck(8).
const SOUND: u8 = 0;
const CORRECTED: u8 = 1;
const UNCORRECTED: u8 = 4;
pub const FAILED: u8 = 8;
pub const USAGE: u8 = 16;

const FSCK_HELP: &str = "\
Without -n, -y or -p it checks, and on a terminal asks before it repairs. Each repair that
gives something up is followed by a line that starts with \"lost\" or \"doubtful\". What cannot be
verified gives EIO after a repair too: --data lists it, and sixfs cat --no-verify gets it out.

Exit status: 0 sound, 1 repaired, 4 faults remain, 8 could not check, 16 wrong usage.

Examples:
  sixfs fsck -n disk.img
  sixfs fsck -n --data env.zst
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
    /// Read all file data too, and name the files that are damaged
    #[arg(long)]
    data: bool,
    /// Make damaged files readable as they are, with new checksums, and zeros for what is lost
    #[arg(long, conflicts_with = "preen")]
    accept_damage: bool,
    /// Give up the blocks that cannot be read. Use it only if the disk will never read them again
    #[arg(long, conflicts_with = "preen")]
    drop_unreadable: bool,
    /// Accepted: all metadata is always checked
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
pub fn drop_progress_option(mut args: Vec<OsString>) -> Vec<OsString> {
    let is_number = |bytes: &[u8]| bytes.iter().all(u8::is_ascii_digit);
    let is_option =
        |arg: &OsString| arg.as_encoded_bytes().strip_prefix(b"-C").is_some_and(is_number);
    while let Some(at) = args.iter().take_while(|arg| *arg != "--").position(is_option) {
        let option = args.remove(at);
        // The last argument is the image, even if its name is a number.
        if option == "-C" && at + 1 < args.len() && is_number(args[at].as_encoded_bytes()) {
            args.remove(at);
        }
    }
    args
}

/// Prints a line and ignores errors: a repair must not stop half-way because nobody is reading.
fn say(line: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// Whether a pass may write its repairs to the image.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Check,
    Repair,
}

impl Fsck {
    pub fn run(self) -> ExitCode {
        match about(&self.target.source.image, || self.check_or_repair()) {
            Ok(status) => ExitCode::from(status),
            Err(error) => exit_code("sixfs", Err(error), FAILED),
        }
    }

    fn check_or_repair(&self) -> Result<u8> {
        if self.yes || self.preen {
            return Ok(self.pass(Mode::Repair)?.status());
        }
        let outcome = self.pass(Mode::Check)?;
        if outcome.can_be_repaired() && !self.no && confirmed()? {
            return Ok(self.pass(Mode::Repair)?.status());
        }
        Ok(outcome.status())
    }

    fn pass(&self, mode: Mode) -> Result<Outcome> {
        let Target { source, nolock } = &self.target;
        let access = match mode {
            Mode::Check => Access::Inspect,
            Mode::Repair => Access::write(*nolock),
        };
        let content = source.open(access)?.content;
        let outcome = match &content {
            Content::Packed(packed) if !self.yes => self.check_packed(packed.clone(), content)?,
            _ => self.check_plain(content, mode)?,
        };
        outcome.print(&source.image);
        Ok(outcome)
    }

    /// Makes all repairs on a draft, and applies it only if that went well and is allowed.
    fn check_plain(&self, content: Content, mut mode: Mode) -> Result<Outcome> {
        // This refuses a V6 disk, and -y on a packed image.
        content.ensure_writable()?;
        let mut options = Options::default();
        let device = content.into_device(&mut options)?;
        let draft = Draft::over(device.clone());
        let damage = if self.accept_damage { Damage::Accept } else { Damage::Refuse };
        let report = repair(&draft, &options, damage)?;
        // A disk that is away for a while looks just like one that has lost its blocks.
        let is_held_back =
            draft.has_failed_read() && !report.is_harmless() && !self.drop_unreadable;
        // With -p, repairs that would lose something are only reported.
        if is_held_back || (self.preen && !report.is_harmless()) {
            mode = Mode::Check;
        }
        print_findings(&report, mode);
        if mode == Mode::Repair {
            draft.apply().context("cannot write the repairs")?;
        }
        let damage = if self.data { damaged_files(device, options)? } else { Vec::new() };
        Ok(Outcome { report, mode, is_packed: false, is_held_back, damage })
    }

    /// Nothing can be repaired here. So faults are told as the frames and the files that are damaged.
    fn check_packed(&self, packed: Arc<Packed<Device>>, content: Content) -> Result<Outcome> {
        let mut options = Options::default();
        let device = content.into_device(&mut options)?;
        let report = repair(&Draft::over(device.clone()), &options, Damage::Refuse)?;
        let mut damage = Vec::new();
        if self.data || report.faults() > 0 {
            damage = damaged_frames(&packed)?;
            if is_url(&self.target.source.image) && !Store::of_user()?.can_hold(packed.file_size())
            {
                advise(
                    "SIXFS_CACHE_SIZE is too small to keep all of it, so it will still need its server",
                );
            }
        }
        // All files are in the frames, so they are read only to say which are hit.
        if damage.is_empty() {
            print_findings(&report, Mode::Check);
        } else {
            damage.extend(damaged_files(device, options)?);
        }
        Ok(Outcome { report, mode: Mode::Check, is_packed: true, is_held_back: false, damage })
    }
}

fn repair(draft: &Arc<Draft>, options: &Options, damage: Damage) -> Result<Report> {
    let bar = progress("checking", Some(1000));
    let advance = |done, total| bar.set_position(done * 1000 / total);
    Ok(fsck::repair(draft.clone(), options.clone(), damage, &advance)?)
}

fn print_findings(report: &Report, mode: Mode) {
    let would_be = match mode {
        Mode::Check => "would be ",
        Mode::Repair => "",
    };
    for finding in &report.findings {
        say(format_args!("{}", finding.describe(would_be)));
    }
}

/// The state that a pass leaves the image in.
struct Outcome {
    report: Report,
    mode: Mode,
    is_packed: bool,
    /// Whether the repairs would give up blocks that cannot be read, and the user has not allowed that.
    is_held_back: bool,
    /// A line for each frame, and each part of a file, that cannot be read.
    damage: Vec<String>,
}

impl Outcome {
    /// Whether there are faults that a repair would mend.
    fn can_be_repaired(&self) -> bool {
        self.mode == Mode::Check
            && self.report.faults() > 0
            && !self.is_packed
            && !self.is_held_back
    }

    /// The exit status, and the words for it.
    fn verdict(&self) -> (u8, String) {
        let found = self.report.faults();
        // A loss without a fault is a block of file data that cannot be read.
        let is_readable = self.damage.is_empty() && (found > 0 || self.report.is_harmless());
        if found == 0 && is_readable {
            (SOUND, "clean".into())
        } else if self.is_packed {
            (UNCORRECTED, "damaged (copy or pack the original again)".into())
        } else if self.is_held_back {
            let advice =
                "check the disk and try again; -y --drop-unreadable gives them up for good";
            (UNCORRECTED, format!("nothing written, since some blocks cannot be read ({advice})"))
        } else if self.can_be_repaired() {
            (UNCORRECTED, format!("faults found: {found} (repair with -y)"))
        } else if self.report.left > 0 {
            (UNCORRECTED, format!("faults left: {}", self.report.left))
        } else if is_readable {
            (CORRECTED, format!("faults repaired: {found}"))
        } else {
            (UNCORRECTED, "files are damaged".into())
        }
    }

    fn status(&self) -> u8 {
        self.verdict().0
    }

    fn print(&self, path: &Path) {
        for line in &self.damage {
            say(format_args!("{line}"));
        }
        let name = Escaped::path(path);
        if self.report.recovered {
            let recovery = match self.mode {
                Mode::Check => "is replayed by the next mount",
                Mode::Repair => "was replayed",
            };
            say(format_args!("{name}: not cleanly unmounted; the journal {recovery}"));
        }
        let (_, verdict) = self.verdict();
        let sb = &self.report.superblock;
        let inodes = sb.inodes();
        let blocks = sb.data_blocks();
        say(format_args!(
            "{name}: {verdict}, {}/{inodes} inodes, {}/{blocks} blocks",
            inodes - sb.free_inodes,
            blocks - sb.free_blocks
        ));
    }
}

fn confirmed() -> Result<bool> {
    if !io::stdin().is_terminal() {
        return Ok(false);
    }
    write!(io::stderr(), "Repair? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(answer.trim_start().starts_with(['y', 'Y']))
}
