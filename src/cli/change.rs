//! The commands that change an unmounted image.

use std::io::Write;

use anyhow::{Context, Result};
use clap::Args;
use indicatif::HumanBytes;

use super::inspect::Source;
use super::{about, open_image, size, with_stdout};
use crate::device::{Access, BlockDevice, Image};
use crate::error::Escaped;
use crate::fs::{Atime, Fs, Options};
use crate::layout::Time;

#[derive(Args)]
pub struct Target {
    #[command(flatten)]
    pub source: Source,
    /// Write even if the image's host has no locks
    #[arg(long)]
    pub nolock: bool,
}

impl Target {
    /// Runs `work` on the image, and names the image in any error.
    fn open<T>(&self, work: impl FnOnce(Image) -> Result<T>) -> Result<T> {
        let Source { image: path, offset } = &self.source;
        about(path, || {
            self.source.refuse_v6()?;
            work(open_image(path, Access::write(self.nolock), *offset)?)
        })
    }

    /// Runs `work` on the filesystem, and puts everything on disk. The image is not written to
    /// before `work` recovers it or changes it.
    pub fn change<T>(&self, clock: Option<Time>, work: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        self.open(|image| {
            let fs = Fs::open(
                image,
                Options {
                    clock,
                    atime: Atime::Never,
                    sets_data_aside: false,
                    ..Options::default()
                },
            )?;
            let result = work(&fs);
            // The filesystem is closed even if `work` has failed, whose error then comes first.
            let closed = fs.close();
            let value = result?;
            closed?;
            Ok(value)
        })
    }

    fn say(&self, text: impl std::fmt::Display) -> Result<()> {
        with_stdout(|out| Ok(writeln!(out, "{}: {text}", Escaped::path(&self.source.image))?))
    }
}

/// Grow an unmounted image, in blocks and inodes
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs resize disk.img 10G")]
pub struct Resize {
    /// Grow over whatever follows the filesystem
    #[arg(short = 'F')]
    force: bool,
    #[command(flatten)]
    target: Target,
    /// The new size, such as 10G; a bare number is KiB
    #[arg(value_parser = size::size)]
    size: u64,
}

impl Resize {
    pub fn run(self) -> Result<()> {
        let sb = self.target.open(|mut image| {
            let fs = Fs::open(image.share(), Options::default())?;
            fs.plan_growth(self.size)?;
            if !self.force {
                let room =
                    image.check_room(&self.target.source.image, fs.superblock().bytes(), self.size);
                room.context("cannot grow it without -F")?;
            }
            drop(fs);
            // The file grows first. A crash before the commit leaves the old filesystem in it.
            if image.size() < self.size {
                image.set_size(self.size)?;
            }
            Ok(Fs::open(image, Options::default())?.grow(self.size)?)
        })?;
        self.target.say(super::dimensions(&sb))
    }
}

/// Give an unmounted image's free space back to its host
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs trim disk.img")]
pub struct Trim {
    #[command(flatten)]
    target: Target,
}

impl Trim {
    pub fn run(self) -> Result<()> {
        let bytes = self.target.change(None, |fs| {
            fs.recover()?;
            fs.trim(0..u64::MAX, 0).context("cannot discard")
        })?;
        self.target.say(format_args!("{} trimmed", HumanBytes(bytes)))
    }
}
