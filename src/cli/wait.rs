//! Waiting for an image that is in use: the mount option `wait`.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, Instant};

use super::name_mount;
use crate::device::{Access, GRACE, Image};
use crate::volume::{Secrets, Volume};

/// One try lasts this long, and so does the pause after it.
const TRY: Duration = Duration::from_millis(50);

/// How long a command may still wait. Whatever it waits for counts against the same limit.
#[derive(Clone, Copy)]
pub struct Patience {
    began: Instant,
    limit: Duration,
}

impl Patience {
    pub fn new(limit: Duration) -> Self {
        Self { began: Instant::now(), limit }
    }

    /// Whether the time that `wait` has asked for is still running. Without that option it never is.
    pub fn has_wait_left(self) -> bool {
        self.began.elapsed() < self.limit
    }

    /// Whether to try again. Even without the option, a daemon that has just been unmounted gets its
    /// `GRACE`, and so do the last processes of a job.
    pub fn has_time_left(self) -> bool {
        self.began.elapsed() < self.limit.max(GRACE)
    }

    /// Opens an image, and tries again while it is in use.
    pub fn open(
        self,
        path: &Path,
        access: Access,
        offset: u64,
        secrets: &Secrets,
    ) -> io::Result<Volume> {
        loop {
            if let Some(volume) =
                self.unless_busy(path, Volume::open(path, access, offset, TRY, secrets))?
            {
                return Ok(volume);
            }
            std::thread::sleep(TRY);
        }
    }

    /// Tries an image's lock, and lets go of it again. It fails if the image is in use for too long.
    pub fn is_free(self, path: &Path, access: Access, offset: u64) -> io::Result<bool> {
        Ok(self.unless_busy(path, Image::open_within(TRY, path, access, offset))?.is_some())
    }

    /// What has been `opened`, or nothing if `path` is in use and there is time left to try again.
    fn unless_busy<T>(self, path: &Path, opened: io::Result<T>) -> io::Result<Option<T>> {
        match opened {
            Ok(opened) => Ok(Some(opened)),
            Err(error) if error.kind() != ErrorKind::ResourceBusy => Err(error),
            Err(_) if self.has_time_left() => Ok(None),
            Err(error) => Err(name_mount(path, error)),
        }
    }
}
