//! The event stream of `sixfs trace`.

use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::fs::Fs;
use crate::library::{Event, Watcher};

/// How long events gather between deliveries. The cache then never has to wake this thread.
const PAUSE: Duration = Duration::from_millis(10);

/// How a daemon is to print its events.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TraceFormat {
    Text,
    Json,
}

/// Writes the cache's events to `socket` until its other end closes.
pub fn stream_events(fs: &Fs, format: TraceFormat, socket: impl Write + AsFd) -> io::Result<()> {
    let mut watcher = Watcher::of(fs.cache());
    let mut out = BufWriter::new(socket);
    let mut lines = vec![Event::named("start")];
    loop {
        lines.extend(watcher.events());
        let pause = if lines.len() < Watcher::BACKLOG / 4 { PAUSE } else { Duration::ZERO };
        for line in lines.drain(..) {
            if format == TraceFormat::Json {
                serde_json::to_writer(&mut out, &line)?;
                writeln!(out)?;
            } else {
                writeln!(out, "{line}")?;
            }
        }
        out.flush()?;
        let mut hangup = [PollFd::new(out.get_ref().as_fd(), PollFlags::empty())];
        if poll(&mut hangup, PollTimeout::try_from(pause).unwrap_or(PollTimeout::ZERO))? > 0 {
            return Ok(());
        }
    }
}
