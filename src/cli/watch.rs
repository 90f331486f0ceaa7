//! `sixfs stats`, `top` and `trace`: watching a live mount.

use std::io::{self, BufRead, IsTerminal, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, value_parser};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyCode, KeyModifiers};

use super::{about, with_stdout};
use crate::daemon::Client;
use crate::error::Escaped;
use crate::layout::Kind;
use crate::observe::TraceRequest;
use crate::observe::top;
use crate::sys::mounts;

const REFRESH: Duration = Duration::from_millis(500);

pub fn connect(dir: &Path) -> Result<Client> {
    about(dir, || {
        let mount = match mounts::of_image(dir)? {
            Some(mount) => mount,
            None => mounts::containing(dir)?.0,
        };
        Ok(Client::connect(&mount)?)
    })
}

/// Show a mount's cache counters
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs stats --json mnt | jq .hits")]
pub struct Stats {
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    /// The mount point, or the image
    dir: PathBuf,
}

impl Stats {
    pub fn run(self) -> Result<()> {
        let report = connect(&self.dir)?.report().map_err(|error| anyhow!("{error}"))?;
        let text = if self.json { serde_json::to_string(&report)? } else { report.to_string() };
        with_stdout(|out| Ok(writeln!(out, "{text}")?))
    }
}

/// Watch a mount's cache in the terminal
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs mount -o direct_io disk.img mnt && sixfs top mnt")]
pub struct Top {
    /// The mount point, or the image
    dir: PathBuf,
}

impl Top {
    pub fn run(self) -> Result<()> {
        let mut daemon = connect(&self.dir)?;
        ensure!(io::stdout().is_terminal(), "top needs a terminal; try sixfs stats");
        let view = top::Top::new(Escaped::path(&self.dir).to_string(), daemon.report()?);
        let result = show(&mut ratatui::try_init()?, view, &mut daemon);
        ratatui::try_restore()?;
        result
    }
}

fn show(terminal: &mut DefaultTerminal, mut view: top::Top, daemon: &mut Client) -> Result<()> {
    let mut last = Instant::now();
    loop {
        terminal.draw(|frame| view.draw(frame))?;
        if event::poll(REFRESH.saturating_sub(last.elapsed()))? {
            let Some(key) = event::read()?.as_key_press_event() else { continue };
            let interrupt =
                key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
            if interrupt || matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc) {
                return Ok(());
            }
        } else {
            // The view ends with the mount.
            let Ok(report) = daemon.report() else { return Ok(()) };
            let previous = last;
            last = Instant::now();
            view.update(report, previous.elapsed());
        }
    }
}

const TRACE_HELP: &str = "\
Each filter takes a list, separated by commas. An event must pass all that are given.

Examples:
  sixfs trace mnt > my.trace; sixfs replay --buffers 100,1000 my.trace
  sixfs trace --case 3,4 mnt
  sixfs trace --kind inodes,directory --block 8000-9000 mnt";

fn blocks(text: &str) -> Result<RangeInclusive<u32>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let blocks = first.trim().parse()?..=last.trim().parse()?;
    ensure!(!blocks.is_empty(), "it ends before it starts");
    Ok(blocks)
}

/// Print a mount's cache events as they happen
#[derive(Args)]
#[command(after_help = TRACE_HELP)]
pub struct Trace {
    /// Print a JSON object on each line
    #[arg(long)]
    json: bool,
    /// Only these blocks, such as 7 or 100-199
    #[arg(long, value_delimiter = ',', value_parser = blocks)]
    block: Vec<RangeInclusive<u32>>,
    /// Only these kinds of block
    #[arg(long, value_delimiter = ',', value_parser = Kind::NAMES)]
    kind: Vec<String>,
    /// Only these cases of getblk, from 1 to 5
    #[arg(long, value_delimiter = ',', value_parser = value_parser!(u8).range(1..=5))]
    case: Vec<u8>,
    /// The mount point, or the image
    dir: PathBuf,
}

impl Trace {
    /// Only whole lines are passed on, so that an interrupted trace can still be replayed.
    pub fn run(self) -> Result<()> {
        let request = TraceRequest {
            json: self.json,
            blocks: self.block,
            kinds: self.kind,
            cases: self.case,
        };
        let mut events = connect(&self.dir)?.trace(&request)?;
        let mut pending = Vec::new();
        loop {
            let received = events.fill_buf()?;
            if received.is_empty() {
                return Ok(());
            }
            let count = received.len();
            pending.extend(received);
            events.consume(count);
            if let Some(last_newline) = pending.iter().rposition(|&byte| byte == b'\n') {
                io::stdout().write_all(&pending[..=last_newline])?;
                pending.drain(..=last_newline);
            }
        }
    }
}
