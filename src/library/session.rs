//! A filesystem's life, from its recovery to its close. The `Filesystem` and its files share it.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use nix::errno::Errno;
use parking_lot::{Mutex, RwLock};

use crate::error::{Error, Result};
use crate::fs::Fs;

/// Who has opened a filesystem.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum User {
    /// Its errors are errnos, and its changes are committed in the background.
    Program,
    /// One of our commands. Its errors are words for people. It gets no background commits, since
    /// the image would then depend on their timing.
    Command,
}

pub(super) struct Session {
    /// `None` once it has been closed, so that a file that is still open does not keep the image locked.
    fs: RwLock<Option<Arc<Fs>>>,
    committer: Mutex<Option<JoinHandle<()>>>,
    user: User,
}

impl Session {
    pub fn start(fs: Arc<Fs>, user: User) -> io::Result<Self> {
        // From here on, an early return closes the filesystem.
        let session = Self { fs: RwLock::new(Some(fs.clone())), committer: Mutex::default(), user };
        fs.recover()?;
        if user == User::Program && !fs.is_read_only() {
            let thread = std::thread::Builder::new().name("committer".into());
            *session.committer.lock() = Some(thread.spawn(move || fs.commit_in_background())?);
        }
        Ok(session)
    }

    /// Runs a call on an open file. The filesystem cannot be closed meanwhile.
    pub fn call<T>(&self, call: impl FnOnce(&Fs) -> Result<T>) -> io::Result<T> {
        match &*self.fs.read() {
            Some(fs) => self.report(call(fs)),
            None => Err(Errno::EBADF.into()),
        }
    }

    /// Gives an error the form that the user expects. An `io::Error` cannot have both an errno and a
    /// message, so a program finds the message in the log, as it would with a kernel's filesystem.
    pub fn report<T>(&self, result: Result<T>) -> io::Result<T> {
        result.map_err(|error| {
            if self.user == User::Command {
                return error.into();
            }
            if !matches!(error, Error::Refused(_)) {
                log::error!("{error}");
            }
            error.errno().into()
        })
    }

    /// Waits for the calls that are under way, and closes the filesystem, unless that has been done.
    pub fn close(&self) -> io::Result<()> {
        let Some(fs) = self.fs.write().take() else { return Ok(()) };
        let closed = fs.close();
        if let Some(committer) = self.committer.lock().take() {
            // A thread that panicked has said so already.
            let _ = committer.join();
        }
        self.report(closed)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::error!("not everything is on disk: {error}");
        }
    }
}
