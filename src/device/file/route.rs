//! Whether a request goes through the host's cache, or around it by direct I/O.
//!
//! The lease allows an image only one descriptor, so that descriptor is switched between the two. A
//! read is right either way. But a direct write beside a cached one can leave the host's cache
//! stale, so the route stays as it is while any write is under way.

use std::fs::File;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::Mutex;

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
}

#[derive(Default)]
struct State {
    /// How the descriptor is set now.
    via: Via,
    /// Whether the host has refused direct I/O.
    refused: bool,
    /// Whether all writes should be direct.
    write_through: bool,
    /// How many writes are under way.
    writes: usize,
}

/// A write that is under way.
pub(super) struct Writing<'a> {
    route: &'a Route,
}

impl State {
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

    /// Switches `file` for a write, unless another is under way. Keep the result until it is done.
    pub fn begin_write(&self, file: &File, wanted: Via) -> Writing<'_> {
        let mut state = self.state.lock();
        if state.writes == 0 {
            let via = if state.write_through { Via::Direct } else { wanted };
            state.switch(file, via);
        }
        state.writes += 1;
        Writing { route: self }
    }

    /// Makes all later writes direct. This is for a host that may find itself full only when it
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
    }
}
