//! Whether a request goes through the host's cache, or around it by direct I/O.
//!
//! The lease allows an image only one descriptor, so that descriptor is switched between the two. A
//! read is right either way. But a direct write beside a cached one can leave the host's cache
//! stale, so the route stays as it is while any write is under way.

use std::fs::File;
use std::ops::Range;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::{Condvar, Mutex};

const PAGE: u64 = 4096;
/// It is remembered which of an image's first pages have their room. They hold the log, which every
/// operation writes to.
const REMEMBERED: u64 = 8192;

/// The way that a request would like to take.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Via {
    #[default]
    HostCache,
    Direct,
}

#[derive(Default)]
pub(super) struct Route {
    state: Mutex<State>,
    /// Signals that no write is under way.
    idle: Condvar,
}

#[derive(Default)]
struct State {
    /// How the descriptor is set now.
    via: Via,
    /// Whether the host has refused direct I/O.
    refused: bool,
    /// Whether writes that may need room on the host should be direct.
    write_through: bool,
    /// For each of the first pages, whether it is known to have its room.
    has_room: Vec<bool>,
    /// The bytes of streams that the host's cache has taken since the last flush.
    passing: Vec<Range<u64>>,
    /// How many writes are under way.
    writes: usize,
}

/// A write that is under way.
pub(super) struct Writing<'a> {
    route: &'a Route,
}

fn pages(bytes: &Range<u64>) -> Range<usize> {
    (bytes.start / PAGE) as usize..(bytes.end / PAGE) as usize
}

impl State {
    fn may_need_room(&self, bytes: &Range<u64>) -> bool {
        self.has_room.get(pages(bytes)).is_none_or(|pages| pages.contains(&false))
    }

    fn switch(&mut self, file: &File, wanted: Via) {
        let via = if self.refused { Via::HostCache } else { wanted };
        if via == self.via {
            return;
        }
        let flags = match via {
            Via::HostCache => OFlag::empty(),
            Via::Direct => OFlag::O_DIRECT,
        };
        match fcntl(file, FcntlArg::F_SETFL(flags)) {
            Ok(_) => self.via = via,
            Err(_) => self.refused = true,
        }
    }
}

impl Route {
    /// Switches `file` for a read, unless a write is under way.
    pub fn prepare_read(&self, file: &File, wanted: Via) {
        let mut state = self.state.lock();
        if state.writes == 0 {
            state.switch(file, wanted);
        }
    }

    /// Switches `file` for a write of `bytes`, unless another is under way. Keep the result until it is done.
    pub fn begin_write(&self, file: &File, bytes: &Range<u64>, mut wanted: Via) -> Writing<'_> {
        let mut state = self.state.lock();
        if state.write_through && !state.refused && state.may_need_room(bytes) {
            wanted = Via::Direct;
            self.idle.wait_while(&mut state, |state| state.writes > 0 && state.via != Via::Direct);
        }
        if state.writes == 0 {
            state.switch(file, wanted);
        }
        state.writes += 1;
        Writing { route: self }
    }

    /// Notes whether `bytes` of the image have their room on the host.
    pub fn note_room(&self, bytes: &Range<u64>, has_room: bool) {
        let pages = pages(&(bytes.start..bytes.end.min(REMEMBERED * PAGE)));
        if !pages.is_empty() {
            let known = &mut self.state.lock().has_room;
            known.resize(known.len().max(pages.end), false);
            known[pages].fill(has_room);
        }
    }

    /// Notes that the host's cache need keep some `bytes` of the file only until they are flushed.
    pub fn note_passing(&self, bytes: Range<u64>) {
        let passing = &mut self.state.lock().passing;
        match passing.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => passing.push(bytes),
        }
    }

    pub fn take_passing(&self) -> Vec<Range<u64>> {
        std::mem::take(&mut self.state.lock().passing)
    }

    /// Makes later writes direct, unless they have their room. This is for a host that may find itself full only when it
    /// writes its cache back. That would fail a flush, which is final. A direct write fails at once
    /// instead, and can be tried again.
    pub fn write_through(&self) {
        self.state.lock().write_through = true;
    }

    pub fn writes_through(&self) -> bool {
        self.state.lock().write_through
    }

    /// Leaves direct I/O for good, as the host has rejected a request's alignment.
    pub fn give_up_direct(&self, file: &File) {
        let mut state = self.state.lock();
        state.refused = true;
        state.switch(file, Via::HostCache);
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        self.route.state.lock().writes -= 1;
        self.route.idle.notify_all();
    }
}
