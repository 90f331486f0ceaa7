//! What it may take to open an image, besides its name.

use std::fmt;

#[derive(Clone, Default)]
pub struct Secrets {
    /// The bearer token for the server of a URL.
    pub token: Option<String>,
    #[cfg(feature = "encryption")]
    pub keys: super::Keyring,
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}
