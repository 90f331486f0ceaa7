//! `sixfs passwd`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::change::Target;
use super::secrets::{ask_new, is_standard_input, read_secret};
use super::{about, name_mount};
use crate::device::luks::Header;
use crate::device::{Access, Image};

const HELP: &str = "\
If it is cut off, the old passphrase or the new one works. The data keeps its key, so whoever has
an older copy of the image and its passphrase can still read this one. sixfs mkfs -d makes a copy
with a new key.

Example:
  sixfs passwd data.img";

/// Change the passphrase of an unmounted, encrypted image
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Passwd {
    /// The new passphrase: all bytes of this file [default: ask twice]
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

impl Passwd {
    pub fn run(self) -> Result<()> {
        let Target { source, nolock } = &self.target;
        let path = &source.image;
        ensure!(
            ![&source.secrets.key_file, &self.new_key_file]
                .iter()
                .all(|file| file.as_deref().is_some_and(is_standard_input)),
            "the old key and the new one cannot both be standard input"
        );
        let keys = &source.secrets.read()?.keys;
        let given = self.new_key_file.as_deref().map(read_secret).transpose()?;
        about(path, || {
            let image = Image::open_at(path, Access::write(*nolock), source.offset)
                .map_err(|error| name_mount(path, error))?;
            let mut header = Header::read(&image)?
                .context("it is not encrypted; sixfs mkfs --encrypt -d makes a copy that is")?;
            let unlocked = keys.unlock(&header, &image, path)?;
            let passphrase = given.map_or_else(ask_new, Ok)?;
            ensure!(!passphrase.is_empty(), "the new passphrase is empty");
            Ok(header.change_passphrase(&image, &unlocked, &passphrase)?)
        })
    }
}
