//! The passphrase for an encrypted image, and the keys that it has given.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use zeroize::Zeroizing;

use crate::device::luks::{Header, Unlocked};
use crate::device::{BlockDevice, Image};

pub type Passphrase = Zeroizing<Vec<u8>>;

#[derive(Clone, Default)]
pub struct Keyring {
    pub given: Option<Passphrase>,
    /// How to get the passphrase of an image if none is given.
    pub ask: Option<fn(&Path) -> io::Result<Passphrase>>,
    /// An image may be opened several times, and its key is derived once.
    opened: Arc<Mutex<Vec<(Passphrase, Unlocked)>>>,
}

impl Keyring {
    pub fn with(
        given: Option<Passphrase>,
        ask: Option<fn(&Path) -> io::Result<Passphrase>>,
    ) -> Self {
        Self { given, ask, opened: Arc::default() }
    }

    /// Finds the key of `file`, which is called `name`.
    pub fn unlock(
        &self,
        header: &Header,
        file: &dyn BlockDevice,
        name: &Path,
    ) -> io::Result<Unlocked> {
        // What is not supported is refused before anyone types.
        header.segment()?;
        let mut opened = self.opened.lock();
        for (_, unlocked) in opened.iter() {
            if header.has_key(&unlocked.key)? {
                return Ok(unlocked.clone());
            }
        }
        let passphrase = match (&self.given, self.ask) {
            (Some(given), _) => given.clone(),
            (None, Some(ask)) => ask(name)?,
            (None, None) => {
                return Err(io::Error::new(
                    ErrorKind::PermissionDenied,
                    "it is encrypted, and needs a passphrase",
                ));
            }
        };
        let unlocked = header.unlock(file, &passphrase)?;
        opened.push((passphrase, unlocked.clone()));
        Ok(unlocked)
    }

    /// Finds the key of what is at `offset` of `path` now, if that is encrypted. If it cannot be opened, that is left
    /// for `Volume::open` to report.
    pub fn prepare(&self, path: &Path, offset: u64) -> io::Result<()> {
        let Ok(image) = Image::open_unlocked(path, offset) else { return Ok(()) };
        match super::header_of(&image) {
            Some(header) => self.unlock(&header, &image, path).map(drop),
            None => Ok(()),
        }
    }

    /// The passphrase of the first image that has been opened.
    pub fn used(&self) -> Option<Passphrase> {
        Some(self.opened.lock().first()?.0.clone())
    }
}
