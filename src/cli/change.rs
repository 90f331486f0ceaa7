//! The commands that change an unmounted image.

use std::io::Write;

use anyhow::{Context, Result};
use clap::Args;
use indicatif::HumanBytes;

use super::inspect::Source;
use super::{about, with_stdout};
use crate::device::{Access, Image};
use crate::error::Escaped;
use crate::fs::{Atime, Options};
use crate::layout::Time;
use crate::library::Filesystem;
use crate::volume::Volume;

#[derive(Args)]
pub struct Target {
    #[command(flatten)]
    pub source: Source,
    /// Write even if the image's host has no locks
    #[arg(long)]
    pub nolock: bool,
}

impl Target {
    /// Runs `work` on the filesystem, puts everything on disk, and names the image in any error.
    pub fn change<T>(
        &self,
        clock: Option<Time>,
        work: impl FnOnce(&Filesystem, &Image) -> Result<T>,
    ) -> Result<T> {
        about(&self.source.image, || {
            let Volume { image, content, .. } = self.source.open(Access::write(self.nolock))?;
            content.ensure_writable()?;
            let image = image.expect("what can be written has a file");
            let options =
                Options { clock, atime: Atime::Never, survives_kill: false, ..Options::default() };
            let fs = Filesystem::for_command(content.into_fs(options)?)?;
            let result = work(&fs, &image);
            // The filesystem is closed even if `work` has failed, whose error then comes first.
            let closed = fs.close();
            let value = result?;
            closed?;
            Ok(value)
        })
    }

    pub fn say(&self, text: impl std::fmt::Display) -> Result<()> {
        with_stdout(|out| Ok(writeln!(out, "{}: {text}", Escaped::path(&self.source.image))?))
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
        let trim = |fs: &Filesystem| fs.inner().trim(0..u64::MAX, 0).context("cannot discard");
        let bytes = self.target.change(None, |fs, _| trim(fs))?;
        self.target.say(format_args!("{} trimmed", HumanBytes(bytes)))
    }
}
