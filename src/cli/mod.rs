//! The `sixfs` command: arguments in, messages out. Under the names of the helpers of mount(8),
//! umount(8) and fsck(8), it follows their conventions.

mod change;
mod check;
mod check_data;
mod frames;
mod import;
mod info;
mod inspect;
mod limits;
mod logging;
mod manual;
mod memory;
pub mod mkfs;
mod mount;
mod mount_point;
mod opened;
mod options;
mod pack;
mod passwd;
mod process;
mod replay;
mod resize;
mod rm;
mod run;
mod secrets;
pub mod size;
mod umount;
mod wait;
mod watch;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use crate::device::Image;
use crate::error::Escaped;
use crate::layout::{NO_LIMIT, Superblock};
use crate::sys::mounts;
use crate::volume::is_url;
pub use logging::log_to_stderr;
pub use memory::Allocator;

/// The exit codes of the commands that follow no other convention.
const FAILED: u8 = 1;
const USAGE: u8 = 2;

const EXAMPLES: &str = "\
Examples:
  mkfs-sixfs disk.img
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
    #[command(name = "mkfs")]
    Mkfs(mkfs::Mkfs),
    Mount(mount::Mount),
    Umount(umount::Umount),
    Run(run::Run),
    Fsck(check::Fsck),
    Resize(resize::Resize),
    Trim(change::Trim),
    Pack(pack::Pack),
    Unpack(mkfs::Unpack),
    Passwd(passwd::Passwd),
    Import(import::Import),
    Rm(rm::Rm),
    Info(info::Info),
    Ls(inspect::Ls),
    Cat(inspect::Cat),
    Export(inspect::Export),
    Cache(frames::Cache),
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
    process::keep_exit_statuses();
    let args: Vec<_> = std::env::args_os().collect();
    let name = args.first().map(PathBuf::from).unwrap_or_default();
    let command = match name.file_name().and_then(|name| name.to_str()) {
        Some("mount.sixfs" | "mount.fuse.sixfs") => return mount::helper_main(),
        Some("umount.sixfs" | "umount.fuse.sixfs") => return umount::helper_main(),
        Some("fsck.sixfs" | "fsck.fuse.sixfs") => {
            Command::Fsck(parse_from(check::drop_progress_option(args), check::USAGE))
        }
        _ => match args.get(1).and_then(|arg| arg.to_str()) {
            Some("fsck") => {
                parse_from::<Sixfs>(check::drop_progress_option(args), check::USAGE).command
            }
            Some("run") => parse::<Sixfs>(run::FAILED).command,
            Some("mkfs" | "resize" | "unpack")
                if let Err(error) = resize::Grow::refuse_detached_size() =>
            {
                return exit_code("sixfs", Err(error), FAILED);
            }
            _ => parse::<Sixfs>(USAGE).command,
        },
    };
    if !matches!(command, Command::Mount(_) | Command::Run(_)) {
        log_to_stderr();
        process::survive_file_limit();
    }
    match command {
        // These reserve what grows with their input, and can answer for themselves.
        Command::Mount(_) | Command::Run(_) | Command::Replay(_) => {}
        Command::Fsck(_) => limits::fit_memory(check::FAILED),
        _ => limits::fit_memory(FAILED),
    }
    let result = match command {
        Command::Fsck(fsck) => return fsck.run(),
        Command::Run(run) => return run.run(),
        Command::Guard(guard) => guard.run(),
        Command::Mkfs(mkfs) => mkfs.run(),
        Command::Unpack(unpack) => unpack.run(),
        Command::Passwd(passwd) => passwd.run(),
        Command::Trim(trim) => trim.run(),
        Command::Pack(pack) => pack.run(),
        Command::Mount(mount) => mount.run(FAILED),
        Command::Umount(umount) => umount.run(),
        Command::Resize(resize) => resize.run(),
        Command::Import(import) => import.run(),
        Command::Rm(rm) => rm.run(),
        Command::Info(info) => info.run(),
        Command::Ls(ls) => ls.run(),
        Command::Cat(cat) => cat.run(),
        Command::Export(export) => export.run(),
        Command::Cache(cache) => cache.run(),
        Command::Stats(stats) => stats.run(),
        Command::Top(top) => top.run(),
        Command::Trace(trace) => trace.run(),
        Command::Replay(replay) => replay.run(),
        Command::Manual(manual) => manual.run(),
    };
    exit_code("sixfs", result, FAILED)
}

/// Parses the arguments. If they are wrong, the process exits with the code `usage`.
fn parse<T: Parser>(usage: u8) -> T {
    parse_from(std::env::args_os().collect(), usage)
}

fn parse_from<T: Parser>(args: Vec<OsString>, usage: u8) -> T {
    T::try_parse_from(&args).unwrap_or_else(|error| {
        // The message quotes the arguments as they are, so it is made again from escaped ones.
        let escaped = args.iter().map(|arg| match arg.to_str() {
            _ if is_url(arg.as_ref()) => Escaped::path(arg.as_ref()).to_string(),
            Some(text) => escape_control_characters(text),
            None => Escaped(arg.as_encoded_bytes()).to_string(),
        });
        // If those are accepted, the fault was a byte that is not UTF-8, and that message quotes nothing.
        let error = T::try_parse_from(escaped).err().unwrap_or(error);
        // There is nowhere left to complain to.
        let _ = error.print();
        std::process::exit(if error.use_stderr() { usage.into() } else { 0 })
    })
}

/// Prints the error, if there is one, and returns the exit code. It does not count as an error that
/// a reader has closed our output.
pub fn exit_code(program: &str, result: Result<()>, failure: u8) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if let Some(error) = error.downcast_ref::<io::Error>()
        && error.kind() == io::ErrorKind::BrokenPipe
    {
        return ExitCode::SUCCESS;
    }
    // Our own messages have their names escaped already, but a library's may not.
    let message = escape_control_characters(&format!("{error:#}"));
    let _ = writeln!(io::stderr(), "{program}: {message}");
    failure.into()
}

fn escape_control_characters(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        if c.is_control() {
            escaped += &Escaped(c.to_string().as_bytes()).to_string();
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Runs `work`, and puts `path` in front of its error.
pub fn about<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    work().map_err(|error| error.context(Escaped::path(path).to_string()))
}

/// Makes an image without a name in `dir`.
fn temporary_image(dir: &Path) -> Result<Image> {
    let failure = || format!("cannot make a temporary file in {}", Escaped::path(dir));
    Image::temporary(dir).with_context(failure)
}

/// If the `error` says that the image at `path` is in use, this adds where it is mounted.
fn name_mount(path: &Path, error: io::Error) -> io::Error {
    match mounts::made_from(path) {
        Some(dir) if error.kind() == io::ErrorKind::ResourceBusy => io::Error::new(
            error.kind(),
            format!("{error}; it is mounted on {}", Escaped::path(&dir)),
        ),
        _ => error,
    }
}

/// Gives `print` a buffered standard output, and reports a failure to write it.
pub fn with_stdout(
    print: impl FnOnce(&mut BufWriter<io::StdoutLock<'_>>) -> Result<()>,
) -> Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    let printed = print(&mut out);
    let flushed = out.flush();
    printed?;
    Ok(flushed?)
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
    let size = HumanBytes(sb.bytes());
    let growth = match sb.limit_bytes() {
        Some(NO_LIMIT) => ", grows as needed".into(),
        Some(limit) => format!(", grows to {}", HumanBytes(limit)),
        None => String::new(),
    };
    format!("{size}, {} data blocks, {} inodes{growth}", sb.data_blocks(), sb.inodes())
}

/// Tells the user something that is no error.
pub fn advise(advice: impl std::fmt::Display) {
    // The work goes on even if this cannot be printed.
    let _ = writeln!(io::stderr(), "sixfs: {advice}");
}
