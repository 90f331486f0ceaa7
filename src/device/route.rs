//! Whether a request goes through the host's cache, or around it by direct I/O.
//!
//! The lease allows an image only one descriptor, so that is switched between the two. A read is
//! right either way. But a direct write beside a cached one can leave the host's cache stale, so the
//! route stays as it is while any write is under way.

use std::fs::File;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct Route(Mutex<State>);

#[derive(Default)]
struct State {
    direct: bool,
    /// Whether the host has refused direct I/O.
    refused: bool,
    /// Whether all writes should be direct.
    write_through: bool,
    writes: usize,
}

/// A write that is under way.
pub(super) struct Writing<'a>(&'a Route);

impl State {
    fn switch(&mut self, file: &File, direct: bool) {
        let direct = direct && !self.refused;
        if direct != self.direct {
            let flags = if direct { OFlag::O_DIRECT } else { OFlag::empty() };
            match fcntl(file, FcntlArg::F_SETFL(flags)) {
                Ok(_) => self.direct = direct,
                Err(_) => self.refused = true,
            }
        }
    }
}

impl Route {
    pub fn read(&self, file: &File, stream: bool) {
        let mut state = self.0.lock();
        if state.writes == 0 {
            state.switch(file, stream);
        }
    }

    pub fn write(&self, file: &File, stream: bool) -> Writing<'_> {
        let mut state = self.0.lock();
        if state.writes == 0 {
            let direct = stream || state.write_through;
            state.switch(file, direct);
        }
        state.writes += 1;
        Writing(self)
    }

    /// For a host that may find itself full only when it writes its cache back. That would fail a
    /// flush, which is final, and not a write, which can be tried again.
    pub fn write_through(&self) {
        self.0.lock().write_through = true;
    }

    /// Leaves direct I/O for good, as the host has rejected a request's alignment.
    pub fn give_up(&self, file: &File) {
        let mut state = self.0.lock();
        state.refused = true;
        state.switch(file, false);
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        self.0.0.lock().writes -= 1;
    }
}
