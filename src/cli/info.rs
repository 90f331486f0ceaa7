//! `sixfs info`.

use std::io::Write;

use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::inspect::{Source, show_time};
use super::{about, watch, with_stdout};
use crate::daemon::Client;
use crate::device::Image;
use crate::fs::Options;
use crate::layout::Time;
use crate::observe::{Description, Origin};

/// Show the size, use and state of an image, or of a mount point's
#[derive(Args)]
#[command(
    after_help = "Examples:\n  sixfs info mnt\n  sixfs info --json disk.img | jq .free_blocks"
)]
pub struct Info {
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: Source,
}

impl Info {
    pub fn run(self) -> Result<()> {
        let path = &self.source.image;
        if let Some(mut daemon) = self.find_daemon()? {
            return self.print(about(path, || Ok(daemon.describe()?))?);
        }
        self.source.inspect(|volume| {
            let origin = Origin::of(path.clone(), &volume)?;
            self.print(origin.describe(&volume.content.into_fs(Options::for_reading())?))
        })
    }

    /// The daemon of a mount point, or of an image that is mounted for writing.
    fn find_daemon(&self) -> Result<Option<Client>> {
        let Source { image: path, offset, .. } = &self.source;
        if path.is_dir() {
            return watch::connect(path).map(Some);
        }
        // Without a daemon the image is opened, and that explains any failure.
        Ok(Image::open_unlocked(path, *offset)
            .and_then(|image| Client::connect_by_image(&image))
            .unwrap_or(None))
    }

    fn print(&self, fields: Description) -> Result<()> {
        with_stdout(|out| {
            if self.json {
                return Ok(writeln!(out, "{}", Value::from_iter(fields))?);
            }
            for (key, value) in fields {
                writeln!(out, "{key:15} {}", show_value(&key, &value))?;
            }
            Ok(())
        })
    }
}

fn show_value(key: &str, value: &Value) -> String {
    if let Some(text) = value.as_str() {
        return text.into();
    }
    match value.as_i64() {
        Some(seconds) if key == "created" => show_time(Time::new(seconds, 0)) + " UTC",
        None if key == "grow_limit" => "none: the size is fixed".into(),
        None if key == "packed_size" => "none: it is not packed".into(),
        None if key == "digest" => "none".into(),
        _ => value.to_string(),
    }
}
