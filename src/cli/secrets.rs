//! Reading the secrets that open an image. None is taken from an argument or from the environment.

use std::cell::OnceCell;
use std::fs::File;
use std::io::Read;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;

use super::about;
use crate::volume::Secrets;

/// The longest file of secrets.
const MAX_SECRET: u64 = 8 << 20;

#[derive(Args, Default)]
pub struct SecretFiles {
    /// Send the bearer token in this file to the server of a URL
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    #[arg(skip)]
    secrets: OnceCell<Secrets>,
}

impl SecretFiles {
    /// The files are read once, since they may be pipes.
    pub fn read(&self) -> Result<&Secrets> {
        if let Some(secrets) = self.secrets.get() {
            return Ok(secrets);
        }
        let token = self.token_file.as_deref().map(read_secret).transpose()?;
        let token = token.map(|bytes| {
            String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').trim().into()
        });
        Ok(self.secrets.get_or_init(|| Secrets { token }))
    }
}

/// Reads a file. If that is an inherited descriptor it is closed, so that no command inherits it in turn.
fn read_secret(path: &Path) -> Result<Vec<u8>> {
    about(path, || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_SECRET + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_SECRET, "it is longer than 8 MiB");
        let number =
            ["/dev/fd", "/proc/self/fd"].iter().find_map(|dir| path.strip_prefix(dir).ok());
        if let Some(fd @ 3..) = number.and_then(|number| number.to_str()?.parse::<RawFd>().ok()) {
            nix::unistd::close(fd)?;
        }
        Ok(bytes)
    })
}
