//! `sixfs resize`, and the option `--grow` that it shares with `mkfs-sixfs`.

use std::io::{self, ErrorKind};

use anyhow::{Result, anyhow, bail, ensure};
use clap::Args;

use super::change::Target;
use super::{about, dimensions, size};
use crate::daemon::Client;
use crate::device::{BlockDevice, Image};
use crate::layout::{BLOCK64, NO_LIMIT, Superblock};
use crate::volume::{header_of, is_url};

const EXAMPLES: &str = "\
Examples:
  sixfs resize disk.img 10G
  sixfs resize --grow disk.img
  sixfs resize --grow=50G disk.img";

#[derive(Args, Default)]
pub struct Grow {
    /// Let the image grow by itself when it is full, up to MAX
    #[arg(long, value_name = "MAX", require_equals = true, value_parser = size::size)]
    grow: Option<Option<u64>>,
}

impl Grow {
    /// Refuses `--grow 20G`, which would mean no limit, and a SIZE or an image called 20G.
    pub fn refuse_detached_size() -> Result<()> {
        let mut args =
            std::env::args_os().take_while(|arg| arg != "--").skip_while(|arg| arg != "--grow");
        match args.nth(1).as_ref().and_then(|next| next.to_str()) {
            Some(next) if size::size(next).is_ok() => bail!(
                "write --grow={next} for a limit; for a first size without a limit, put {next} before --grow"
            ),
            _ => Ok(()),
        }
    }

    /// The limit in bytes, if the option is given.
    pub fn limit(&self) -> Option<u64> {
        Some(self.grow?.unwrap_or(NO_LIMIT))
    }
}

/// Grow an image, mounted or not, or let it grow by itself
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Resize {
    /// Grow over whatever follows the filesystem
    #[arg(short = 'F')]
    force: bool,
    #[command(flatten)]
    grow: Grow,
    #[command(flatten)]
    target: Target,
    /// The new size, such as 10G; a bare number is KiB
    #[arg(value_parser = size::size, required_unless_present = "grow")]
    size: Option<u64>,
}

impl Resize {
    pub fn run(self) -> Result<()> {
        let path = &self.target.source.image;
        ensure!(!is_url(path), "an image at a URL is packed, and so read-only");
        let image = about(path, || {
            let mut image = Image::open_unlocked(path, self.target.source.offset)?;
            image.header = header_of(&image)
                .map_or(Ok(0), |header| header.segment().map(|data| data.offset))?;
            Ok(image)
        })?;
        let sb = match about(path, || Ok(Client::connect_by_image(&image)?))? {
            Some(mut daemon) => about(path, || {
                let size = self.choose_size(&image, &daemon.superblock()?)?;
                Ok(daemon.resize(size, self.grow.limit())?)
            })?,
            None => self.resize_unmounted().map_err(explain_busy)?,
        };
        let summary = dimensions(&sb);
        match image.why_fixed() {
            Some(reason) if sb.limit().is_some() => {
                self.target.say(format_args!("{summary}; but {reason}"))
            }
            _ => self.target.say(summary),
        }
    }

    fn resize_unmounted(&self) -> Result<Superblock> {
        self.target.change(None, |fs, image| {
            let size = self.choose_size(image, &fs.inner().superblock())?;
            Ok(fs.inner().resize(size, self.grow.limit())?)
        })
    }

    /// The size that the filesystem `old` is to get, if any. It refuses what cannot be done, or would
    /// harm what follows the filesystem.
    fn choose_size(&self, image: &Image, old: &Superblock) -> Result<Option<u64>> {
        let size = self.size.map(|size| size.saturating_sub(image.header));
        let new = old.resized(size, self.grow.limit())?;
        // How much of the present file the filesystem may come to cover.
        let mut reach = size.unwrap_or(new.bytes());
        if let Some(limit) = self.grow.limit() {
            if let Some(reason) = image.why_fixed() {
                bail!("{reason}; give it a SIZE instead");
            }
            reach = reach.max(
                image.size().saturating_sub(image.header).next_multiple_of(BLOCK64).min(limit),
            );
        }
        if self.force {
            // It takes all that now, so that no later mount finds anything in its way.
            return Ok(Some(reach));
        }
        let room = image.check_room(&self.target.source.image, old.bytes(), reach);
        room.map_err(|error| anyhow!("cannot grow it: {error}; -F would destroy what is there"))?;
        Ok(size)
    }
}

/// If the `error` is that the image is in use, this adds why no daemon was asked.
fn explain_busy(error: anyhow::Error) -> anyhow::Error {
    let kind = error.downcast_ref().map(io::Error::kind);
    if kind == Some(ErrorKind::ResourceBusy) {
        return anyhow!(
            "{error:#}; to resize a mounted image, name the file or device and the offset of a \
             mount that can write"
        );
    }
    error
}
