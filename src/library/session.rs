//! A filesystem's life, from its recovery to its close. The `Filesystem`, its clones and its files share it.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use nix::errno::Errno;
use parking_lot::{Mutex, RwLock};

use crate::cache::Stats;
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
    pub names: RwLock<()>,
    /// `None` once it has been closed, so that a clone or an open file does not keep the image locked.
    fs: RwLock<Option<Arc<Fs>>>,
    /// The cache's counters at the close.
    last_stats: Mutex<Stats>,
    /// How the close has ended.
    outcome: Mutex<Result<()>>,
    committer: Mutex<Option<JoinHandle<()>>>,
    user: User,
}

impl Session {
    pub fn start(fs: Arc<Fs>, user: User) -> io::Result<Self> {
        // From here on, an early return closes the filesystem.
        let session = Self {
            names: RwLock::default(),
            last_stats: Mutex::default(),
            outcome: Mutex::new(Ok(())),
            fs: RwLock::new(Some(fs.clone())),
            committer: Mutex::default(),
            user,
        };
        fs.recover()?;
        if user == User::Program && !fs.is_read_only() {
            let thread = std::thread::Builder::new().name("committer".into());
            *session.committer.lock() = Some(thread.spawn(move || fs.commit_in_background())?);
        }
        Ok(session)
    }

    /// Runs a call. The filesystem cannot be closed meanwhile.
    pub fn call<T>(&self, call: impl FnOnce(&Arc<Fs>) -> Result<T>) -> io::Result<T> {
        // The lock is given up before the error is logged.
        let result = self.fs.read().as_ref().map_or(Err(Errno::EBADF.into()), call);
        self.report(result)
    }

    pub fn stats(&self) -> Stats {
        self.fs
            .read()
            .as_ref()
            .map_or_else(|| self.last_stats.lock().clone(), |fs| fs.cache().stats())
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
        // Another clone's close waits for this one.
        let mut slot = self.fs.write();
        let Some(fs) = slot.take() else { return self.report(self.outcome.lock().clone()) };
        let closed = fs.close();
        *self.last_stats.lock() = fs.cache().stats();
        *self.outcome.lock() = closed.clone();
        if let Some(committer) = self.committer.lock().take() {
            // A thread that panicked has said so already.
            let _ = committer.join();
        }
        drop((fs, slot));
        self.report(closed)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.fs.get_mut().is_some()
            && let Err(error) = self.close()
        {
            log::error!("not everything is on disk: {error}");
        }
    }
}
