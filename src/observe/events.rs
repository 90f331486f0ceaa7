//! The event stream of `sixfs trace`.

use std::io::{self, BufWriter, Write};
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::{Deserialize, Serialize};

use crate::fs::Fs;
use crate::library::{Event, Watcher};

/// How long events gather between deliveries. The cache then never has to wake this thread.
const PAUSE: Duration = Duration::from_millis(10);

/// Which events a daemon is to print, and how. An event must match every list that is not empty.
#[derive(Serialize, Deserialize)]
pub struct TraceRequest {
    pub json: bool,
    pub blocks: Vec<RangeInclusive<u32>>,
    pub kinds: Vec<String>,
    pub cases: Vec<u8>,
}

impl TraceRequest {
    fn wants(&self, event: &Event) -> bool {
        let touches = |wanted: &RangeInclusive<u32>| {
            event.block.is_some_and(|first| {
                first <= *wanted.end()
                    && u64::from(first) + event.count.unwrap_or(1) > u64::from(*wanted.start())
            })
        };
        let matches = (self.blocks.is_empty() || self.blocks.iter().any(touches))
            && (self.kinds.is_empty() || self.kinds.iter().any(|kind| event.kind == Some(kind)))
            && (self.cases.is_empty() || event.case.is_some_and(|case| self.cases.contains(&case)));
        matches || event.event == "dropped"
    }
}

/// Writes the cache's events to `socket` until its other end closes.
pub fn stream_events(fs: &Fs, request: &TraceRequest, socket: impl Write + AsFd) -> io::Result<()> {
    let mut watcher = Watcher::of(fs.cache());
    let mut out = BufWriter::new(socket);
    let mut lines = vec![Event::named("start")];
    loop {
        let events = watcher.events();
        let pause = if events.len() < Watcher::BACKLOG / 4 { PAUSE } else { Duration::ZERO };
        lines.extend(events.into_iter().filter(|event| request.wants(event)));
        for line in lines.drain(..) {
            if request.json {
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
