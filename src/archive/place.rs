//! A path on the host, of any length.
//!
//! Where a path would get too long for Linux, it goes on from an open directory: its anchor. A tree
//! can have more anchors than a process has descriptors, so they are opened again as they are needed.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::sys::proc::descriptor_path;

/// A path that is shorter than this has room for one more name, and for its anchor in front.
const MAX_PATH: usize = libc::PATH_MAX as usize - 300;
const MAX_OPEN: usize = 4;

/// Keeps open the anchors that were opened last.
static OPEN: Mutex<VecDeque<Arc<File>>> = Mutex::new(VecDeque::new());

#[derive(Clone)]
pub(super) struct Place {
    /// What `path` is relative to, unless it is absolute.
    anchor: Option<Arc<Anchor>>,
    path: PathBuf,
}

struct Anchor {
    place: Place,
    dir: Mutex<Weak<File>>,
}

impl Place {
    pub fn new(path: &Path) -> io::Result<Self> {
        Ok(Self { anchor: None, path: path.canonicalize()? })
    }

    pub fn join(&self, name: &OsStr) -> Self {
        Self { anchor: self.anchor.clone(), path: self.path.join(name) }
    }

    /// The same directory, by a path that has room for its entries.
    pub fn shortened(self) -> Self {
        if self.path.as_os_str().len() < MAX_PATH {
            return self;
        }
        let anchor = Anchor { place: self, dir: Mutex::default() };
        Self { anchor: Some(Arc::new(anchor)), path: PathBuf::new() }
    }

    /// Gives `call` a path that a system call takes. It is good only until `call` returns.
    pub fn reach<T>(&self, call: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        let Some(anchor) = &self.anchor else { return call(&self.path) };
        let dir = anchor.open()?;
        call(&descriptor_path(dir.as_raw_fd()).join(&self.path))
    }
}

impl Anchor {
    fn open(&self) -> io::Result<Arc<File>> {
        if let Some(dir) = self.dir.lock().upgrade() {
            return Ok(dir);
        }
        let dir = Arc::new(self.place.reach(|path| File::open(path))?);
        *self.dir.lock() = Arc::downgrade(&dir);
        let mut open = OPEN.lock();
        open.truncate(MAX_OPEN - 1);
        open.push_front(dir.clone());
        Ok(dir)
    }
}
