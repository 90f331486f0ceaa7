//! Whether a file or a block device may have been written to.
//!
//! Its times alone cannot tell. `cp -p` puts the modification time back, and the change time also moves with
//! `mv` and `chmod`. inotify tells those apart, but only if this machine has done them. So a change time that
//! has moved counts as a write, unless inotify gives another cause for it.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::inotify::{AddWatchFlags as Events, InitFlags, Inotify};

use super::open_path;

const WRITES: Events = Events::IN_MODIFY.union(Events::IN_Q_OVERFLOW);
const OTHER_CHANGES: Events = Events::IN_ATTRIB.union(Events::IN_MOVE_SELF);
/// An event follows the change of the time, and gets so many milliseconds for that.
const EVENT_DELAY: u16 = 1000;

pub fn change_time(meta: &Metadata) -> (i64, i64) {
    (meta.ctime(), meta.ctime_nsec())
}

pub struct Watch {
    file: File,
    /// A user may have only so many. Without it, no change has a known cause.
    inotify: Option<Inotify>,
    /// What the file was like when its last change was explained, and what has happened since.
    known: Metadata,
    events: Events,
}

impl Watch {
    pub fn on(path: &Path) -> io::Result<Self> {
        let inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK)
            .and_then(|new| new.add_watch(path, Events::IN_MODIFY | OTHER_CHANGES).map(|_| new));
        let file = open_path(path)?;
        Ok(Self { known: file.metadata()?, file, inotify: inotify.ok(), events: Events::empty() })
    }

    pub fn suspects_a_write(&mut self) -> io::Result<bool> {
        let now = self.file.metadata()?;
        // udev sets the time of a device at will.
        if now.is_file() && now.modified()? != self.known.modified()? {
            return Ok(true);
        }
        let has_moved = change_time(&now) != change_time(&self.known);
        let is_due = has_moved && self.events.is_empty();
        self.collect_events(if is_due { EVENT_DELAY } else { 0 })?;
        if self.events.intersects(WRITES) || has_moved && self.events.is_empty() {
            return Ok(true);
        }
        if has_moved {
            // The events may be those of a change after `now`.
            self.known = self.file.metadata()?;
            self.events = Events::empty();
        }
        Ok(false)
    }

    /// Takes all events that have come, and waits for up to `milliseconds` if none has.
    fn collect_events(&mut self, milliseconds: u16) -> io::Result<()> {
        let Some(inotify) = &self.inotify else { return Ok(()) };
        let mut ready = [PollFd::new(inotify.as_fd(), PollFlags::POLLIN)];
        while poll(&mut ready, milliseconds) == Err(Errno::EINTR) {}
        loop {
            match inotify.read_events() {
                Ok(events) => self.events.extend(events.iter().map(|event| event.mask)),
                Err(Errno::EAGAIN) => return Ok(()),
                Err(errno) => return Err(errno.into()),
            }
        }
    }
}
