//! The event stream of `sixfs trace`.
//!
//! In text, a line starts with `r` or `w` and a block if it is a reference to that block, and all
//! else is a comment. In JSON, a reference has the key `ref`. So both are input for `replay`.

use std::fmt;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::Serialize;

use crate::cache::BlockNo;
use crate::cache::watch::{Call, Case, Direction, Event};
use crate::fs::Fs;
use crate::layout::Kind;

/// How many events may wait for a slow reader: about 2 MiB.
const BACKLOG: usize = 1 << 16;
/// How long events gather between deliveries. The cache then never has to wake this thread.
const PAUSE: Duration = Duration::from_millis(10);

/// The fields are the keys of `sixfs trace --json`.
#[derive(Default, Serialize)]
struct Line {
    event: &'static str,
    #[serde(rename = "ref", skip_serializing_if = "Option::is_none")]
    reference: Option<char>,
    #[serde(skip_serializing_if = "Option::is_none")]
    call: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    block: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    case: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hit: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    evicted: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    writing: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    wait_us: Option<u128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    latency_us: Option<u128>,
}

/// How a daemon is to print its events.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TraceFormat {
    Text,
    Json,
}

impl From<Event> for Line {
    fn from(event: Event) -> Self {
        let about = |event, block: BlockNo, tag: u8| Self {
            event,
            block: Some(block.get()),
            kind: Some(Kind::NAMES[usize::from(tag)]),
            ..Self::default()
        };
        match event {
            Event::Get { call, block, tag, case, hit, other } => {
                let mut line = about("get", block, tag);
                line.call = Some(call.name());
                line.case = Some(case as u8);
                if matches!(case, Case::Found | Case::Reused) {
                    // A block is taken without reading only to be overwritten.
                    line.reference = Some(if call == Call::Getblk { 'w' } else { 'r' });
                    line.hit = Some(hit);
                    line.evicted = other.map(BlockNo::get);
                } else {
                    line.writing = other.map(BlockNo::get);
                }
                line
            }
            Event::Ahead { block, tag, evicted } => {
                Self { evicted: evicted.map(BlockNo::get), ..about("readahead", block, tag) }
            }
            Event::Release { call, block, tag } => {
                Self { call: Some(call.name()), ..about("release", block, tag) }
            }
            Event::Request { direction, first, count, tag } => {
                let event =
                    if direction == Direction::Read { "device_read" } else { "device_write" };
                Self { count: Some(count.into()), ..about(event, first, tag) }
            }
            Event::Wait { waited, latency } => {
                let wait_us = Some(waited.as_micros());
                let latency_us = Some(latency.as_micros());
                Self { event: "device_wait", wait_us, latency_us, ..Self::default() }
            }
            Event::Flush => Self { event: "device_flush", ..Self::default() },
        }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reference.zip(self.block) {
            Some((letter, block)) => write!(f, "{letter} {block:<10}")?,
            None => write!(f, "{:12}", "")?,
        }
        write!(f, " # {}", self.call.unwrap_or(self.event))?;
        if let Some((block, kind)) = self.block.zip(self.kind) {
            write!(f, " {block} ({kind})")?;
        }
        if let Some(case) = self.case {
            write!(f, ", case {case}")?;
        }
        if let Some(hit) = self.hit {
            f.write_str(if hit { ", hit" } else { ", miss" })?;
        }
        if let Some(block) = self.evicted {
            write!(f, ", evicts {block}")?;
        }
        if let Some(block) = self.writing {
            write!(f, ", writes {block} first")?;
        }
        if let Some(time) = self.wait_us {
            write!(f, ", {time} us")?;
        }
        if let Some(time) = self.latency_us {
            write!(f, ", latency {time} us")?;
        }
        if let Some(count) = self.count {
            write!(f, ", count {count}")?;
        }
        Ok(())
    }
}

/// Writes the cache's events to `socket` until its other end closes.
pub fn stream_events(fs: &Fs, format: TraceFormat, socket: impl Write + AsFd) -> io::Result<()> {
    let watcher = fs.cache().watch(BACKLOG);
    let mut out = BufWriter::new(socket);
    let mut lines = vec![Line { event: "start", ..Line::default() }];
    loop {
        lines.extend(watcher.events.try_iter().take(BACKLOG).map(Line::from));
        let dropped = watcher.dropped.swap(0, Relaxed);
        if dropped > 0 {
            lines.push(Line { event: "dropped", count: Some(dropped), ..Line::default() });
        }
        let pause = if lines.len() < BACKLOG / 4 { PAUSE } else { Duration::ZERO };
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
