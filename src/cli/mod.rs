//! The `sixfs` command: arguments in, messages out. Under the names of the helpers of mount(8),
//! umount(8) and fsck(8), it follows their conventions.

mod change;
mod check;
mod import;
mod info;
mod inspect;
mod logging;
mod manual;
pub mod mkfs;
mod mount;
mod options;
mod process;
mod replay;
mod run;
pub mod size;
mod umount;
mod watch;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use crate::device::{Access, Image};
use crate::error::Escaped;
use crate::fuse::mounts;
use crate::layout::Superblock;
pub use logging::log_to_stderr;

const EXAMPLES: &str = "\
Examples:
  mkfs-sixfs disk.img 1G
  sixfs mount disk.img mnt
  sixfs top mnt
  sixfs umount mnt";

/// A V6-style filesystem in one file, mounted through FUSE
#[derive(Parser)]
#[command(name = "sixfs", version, after_help = EXAMPLES)]
struct Sixfs {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Mount(mount::Mount),
    Umount(umount::Umount),
    Run(run::Run),
    Fsck(check::Fsck),
    Resize(change::Resize),
    Trim(change::Trim),
    Import(import::Import),
    Rm(import::Rm),
    Info(info::Info),
    Ls(inspect::Ls),
    Cat(inspect::Cat),
    Export(inspect::Export),
    Stats(watch::Stats),
    Top(watch::Top),
    Trace(watch::Trace),
    Replay(replay::Replay),
    Manual(manual::Manual),
    #[command(hide = true)]
    Guard(process::Guard),
}

/// Runs `sixfs`, or the helper that it was called as.
pub fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().collect();
    let name = args.first().map(PathBuf::from).unwrap_or_default();
    let command = match name.file_name().and_then(|name| name.to_str()) {
        Some("mount.sixfs" | "mount.fuse.sixfs") => return mount::helper_main(),
        Some("umount.sixfs" | "umount.fuse.sixfs") => return umount::helper_main(),
        Some("fsck.sixfs" | "fsck.fuse.sixfs") => {
            Command::Fsck(parse_from(check::tidy(args), check::USAGE))
        }
        _ => match args.get(1).and_then(|arg| arg.to_str()) {
            Some("fsck") => parse_from::<Sixfs>(check::tidy(args), check::USAGE).command,
            Some("run") => parse::<Sixfs>(run::FAILED).command,
            _ => parse::<Sixfs>(2).command,
        },
    };
    if !matches!(command, Command::Mount(_) | Command::Run(_)) {
        log_to_stderr();
    }
    let result = match command {
        Command::Fsck(fsck) => return fsck.run(),
        Command::Run(run) => return run.run(),
        Command::Guard(guard) => guard.run(),
        Command::Trim(trim) => trim.run(),
        Command::Mount(mount) => mount.run(1),
        Command::Umount(umount) => umount.run(),
        Command::Resize(resize) => resize.run(),
        Command::Import(import) => import.run(),
        Command::Rm(rm) => rm.run(),
        Command::Info(info) => info.run(),
        Command::Ls(ls) => ls.run(),
        Command::Cat(cat) => cat.run(),
        Command::Export(export) => export.run(),
        Command::Stats(stats) => stats.run(),
        Command::Top(top) => top.run(),
        Command::Trace(trace) => trace.run(),
        Command::Replay(replay) => replay.run(),
        Command::Manual(manual) => manual.run(),
    };
    exit_code("sixfs", result, 1)
}

/// Parses the arguments, or exits with `usage`.
fn parse<T: Parser>(usage: u8) -> T {
    parse_from(std::env::args_os().collect(), usage)
}

fn parse_from<T: Parser>(args: Vec<OsString>, usage: u8) -> T {
    T::try_parse_from(args).unwrap_or_else(|error| {
        // There is nowhere left to complain to.
        let _ = error.print();
        std::process::exit(if error.use_stderr() { usage.into() } else { 0 })
    })
}

/// Prints the error, if there is one. A reader that has closed our output is none.
pub fn exit_code(program: &str, result: Result<()>, failure: u8) -> ExitCode {
    let closed = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
    };
    match result {
        Err(error) if !closed(&error) => {
            // Our own text has its names escaped. A library's may not.
            let tame = |c: char| {
                if c.is_control() {
                    Escaped(c.to_string().as_bytes()).to_string()
                } else {
                    c.into()
                }
            };
            let _ = writeln!(
                io::stderr(),
                "{program}: {}",
                String::from_iter(format!("{error:#}").chars().map(tame))
            );
            failure.into()
        }
        _ => ExitCode::SUCCESS,
    }
}

/// Runs `work`, and puts `path` in front of its error.
pub fn about<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    work().map_err(|error| error.context(Escaped::path(path).to_string()))
}

/// Opens an image. If it is in use, the error says where it is mounted.
pub fn open_image(path: &Path, access: Access, offset: u64) -> io::Result<Image> {
    Image::open_at(path, access, offset).map_err(|error| match mounts::made_from(path) {
        Some(dir) if error.kind() == io::ErrorKind::ResourceBusy => io::Error::new(
            error.kind(),
            format!("{error}; it is mounted on {}", Escaped::path(&dir)),
        ),
        _ => error,
    })
}

/// Gives `print` a buffered standard output, and reports a failure to write it.
pub fn with_stdout(
    print: impl FnOnce(&mut BufWriter<io::StdoutLock<'_>>) -> Result<()>,
) -> Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    let printed = print(&mut out);
    printed.and(out.flush().map_err(Into::into))
}

/// A bar on standard error, if that is a terminal. Without a `total` it counts bytes.
pub fn progress(message: &'static str, total: Option<u64>) -> ProgressBar {
    let template =
        if total.is_some() { "{msg} {wide_bar} {percent}%" } else { "{spinner} {msg} {bytes}" };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    let bar = ProgressBar::new(total.unwrap_or(0)).with_style(style).with_message(message);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar.with_finish(ProgressFinish::AndClear)
}

/// A filesystem's size, in a few words.
pub fn dimensions(sb: &Superblock) -> String {
    format!("{}, {} data blocks, {} inodes", HumanBytes(sb.bytes()), sb.data_blocks(), sb.inodes())
}
