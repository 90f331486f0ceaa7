//! The cache's events, in the filesystem's terms. `sixfs trace` prints them.
//!
//! In text, a line starts with `r` or `w` and a block if it is a reference to that block, and all
//! else is a comment. In JSON, a reference has the key `ref`. So both are input for `replay`.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::watch::{self, Call, Case, Direction};
use crate::cache::{BlockNo, Cache};
use crate::layout::Kind;

/// Records the events of a buffer cache until it is dropped. [`Filesystem::watch`](super::Filesystem::watch)
/// makes one.
pub struct Watcher(Option<watch::Watcher>);

impl Watcher {
    /// How many events may wait for a slow reader: about 2 MiB.
    pub(crate) const BACKLOG: usize = 1 << 16;

    pub(crate) fn of(cache: &Cache) -> Self {
        Self(Some(cache.watch(Self::BACKLOG)))
    }

    /// For a filesystem that has been closed.
    pub(super) fn of_nothing() -> Self {
        Self(None)
    }

    /// The events since the last call, oldest first. It does not wait for any.
    ///
    /// The cache never waits for a watcher either. Past 65,536 events it only counts them, and the list
    /// then ends with an event called `dropped`.
    pub fn events(&mut self) -> Vec<Event> {
        let Some(watcher) = &self.0 else { return Vec::new() };
        let mut events =
            Vec::from_iter(watcher.events.try_iter().take(Self::BACKLOG).map(Event::of));
        let dropped = watcher.dropped.swap(0, Relaxed);
        if dropped > 0 {
            events.push(Event { count: Some(dropped), ..Event::named("dropped") });
        }
        events
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}

/// One thing that the buffer cache did. It prints as a line of `sixfs trace`, and with the `serde`
/// feature it serializes as one of `sixfs trace --json`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Event {
    /// What happened: `get`, `release`, `readahead`, `device_read`, `device_write`, `device_flush`,
    /// `device_wait` or `dropped`.
    pub event: &'static str,
    /// `r` or `w`, if a `get` has granted a block for reading, or for overwriting.
    #[cfg_attr(feature = "serde", serde(rename = "ref"))]
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub reference: Option<char>,
    /// The call that caused a `get` or a `release`, such as `bread` or `bdwrite`.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub call: Option<&'static str>,
    /// The block, or the first of a request.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub block: Option<u32>,
    /// What the block holds, such as `inodes`, `directory` or `data`.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub kind: Option<&'static str>,
    /// Which of the five cases of `getblk` a `get` has met.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub case: Option<u8>,
    /// Whether a block that was granted had its content in the cache.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub hit: Option<bool>,
    /// The block that has lost its buffer to this one.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub evicted: Option<u32>,
    /// The delayed write that case 3 has started.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub writing: Option<u32>,
    /// How many blocks a request has, or how many events were dropped.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub count: Option<u64>,
    /// How long a caller has waited for the device, in microseconds.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub wait_us: Option<u64>,
    /// How long recent short reads took on average, in microseconds.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub latency_us: Option<u64>,
}

impl Event {
    /// An event that has nothing but its name.
    pub(crate) fn named(event: &'static str) -> Self {
        Self {
            event,
            reference: None,
            call: None,
            block: None,
            kind: None,
            case: None,
            hit: None,
            evicted: None,
            writing: None,
            count: None,
            wait_us: None,
            latency_us: None,
        }
    }

    fn of(event: watch::Event) -> Self {
        let about = |event, block: BlockNo, tag: u8| Self {
            block: Some(block.get()),
            kind: Some(Kind::NAMES[usize::from(tag)]),
            ..Self::named(event)
        };
        match event {
            watch::Event::Get { call, block, tag, case, hit, other } => {
                let mut get = about("get", block, tag);
                get.call = Some(call.name());
                get.case = Some(case as u8);
                if matches!(case, Case::Found | Case::Reused) {
                    // A block is taken without reading only to be overwritten.
                    get.reference = Some(if call == Call::Getblk { 'w' } else { 'r' });
                    get.hit = Some(hit);
                    get.evicted = other.map(BlockNo::get);
                } else {
                    get.writing = other.map(BlockNo::get);
                }
                get
            }
            watch::Event::Ahead { block, tag, evicted } => {
                Self { evicted: evicted.map(BlockNo::get), ..about("readahead", block, tag) }
            }
            watch::Event::Release { call, block, tag } => {
                Self { call: Some(call.name()), ..about("release", block, tag) }
            }
            watch::Event::Request { direction, first, count, tag } => {
                let event =
                    if direction == Direction::Read { "device_read" } else { "device_write" };
                Self { count: Some(count.into()), ..about(event, first, tag) }
            }
            watch::Event::Wait { waited, latency } => {
                let wait_us = Some(waited.as_micros() as u64);
                let latency_us = Some(latency.as_micros() as u64);
                Self { wait_us, latency_us, ..Self::named("device_wait") }
            }
            watch::Event::Flush => Self::named("device_flush"),
        }
    }
}

impl fmt::Display for Event {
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
