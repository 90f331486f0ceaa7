//! `sixfs info`.

use std::io::Write;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};
use uuid::Uuid;

use super::inspect::{Source, show_time};
use super::with_stdout;
use crate::device::BlockDevice;
use crate::error::Escaped;
use crate::fs::{Fs, Options};
use crate::layout::{BLOCK, Time};
use crate::volume::Content;
use crate::volume::v6;

/// Show an image's size, use and state
#[derive(Args)]
#[command(after_help = "Example:\n  sixfs info --json disk.img | jq .free_blocks")]
pub struct Info {
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: Source,
}

/// Each key, and its value.
type Fields = [(&'static str, Value); 21];

impl Info {
    pub fn run(self) -> Result<()> {
        self.source.inspect(|volume| {
            let (packed_size, digest) = match &volume.content {
                Content::V6(disk) => return self.print(of_v6(disk)?),
                Content::Packed(packed) => (Some(volume.image.size()), packed.digest()),
                Content::Plain(_) | Content::Unknown(_) => (None, None),
            };
            self.print(of_sixfs(
                &volume.content.into_fs(Options::for_reading())?,
                packed_size,
                digest,
            ))
        })
    }

    fn print(&self, fields: Fields) -> Result<()> {
        with_stdout(|out| {
            if self.json {
                return Ok(writeln!(out, "{}", Value::from_iter(fields))?);
            }
            for (key, value) in fields {
                writeln!(out, "{key:15} {}", show_value(key, &value))?;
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

fn of_sixfs(fs: &Fs, packed_size: Option<u64>, digest: Option<blake3::Hash>) -> Fields {
    let sb = fs.superblock();
    [
        ("format", json!("sixfs")),
        ("version", json!(sb.version)),
        ("label", json!(Escaped(sb.label()).to_string())),
        ("uuid", json!(Uuid::from_bytes(sb.uuid).to_string())),
        ("created", sb.created.seconds.into()),
        ("clean", json!(fs.is_clean())),
        ("size", json!(sb.bytes())),
        ("grow_limit", json!(sb.limit_bytes())),
        ("block_size", json!(BLOCK)),
        ("blocks", json!(sb.blocks)),
        ("data_blocks", json!(sb.data_blocks())),
        ("free_blocks", json!(sb.free_blocks)),
        ("inodes", json!(sb.inodes())),
        ("free_inodes", json!(sb.free_inodes)),
        ("journal_blocks", json!(sb.log_end - 2)),
        ("groups", json!(sb.groups())),
        ("group_blocks", json!(sb.group_blocks)),
        ("group_inodes", json!(sb.group_inodes)),
        ("packed_size", json!(packed_size)),
        ("checksums", json!(sb.has_checksums())),
        ("digest", json!(digest.map(|digest| digest.to_string()))),
    ]
}

/// A V6 disk is one group without a journal, and its only time is that of its last update.
fn of_v6(disk: &v6::Disk) -> Result<Fields> {
    let summary = disk.summary()?;
    let blocks = usize::from(disk.data.end);
    Ok([
        ("format", json!("V6 disk")),
        ("version", json!(6)),
        ("label", json!("")),
        ("uuid", json!(Uuid::nil().to_string())),
        ("created", summary.updated.seconds.into()),
        ("clean", json!(true)),
        ("size", json!(blocks * v6::BLOCK)),
        ("grow_limit", Value::Null),
        ("block_size", json!(v6::BLOCK)),
        ("blocks", json!(blocks)),
        ("data_blocks", json!(disk.data.len())),
        ("free_blocks", json!(summary.free_blocks)),
        ("inodes", json!(summary.inodes)),
        ("free_inodes", json!(summary.free_inodes)),
        ("journal_blocks", json!(0)),
        ("groups", json!(1)),
        ("group_blocks", json!(blocks)),
        ("group_inodes", json!(summary.inodes)),
        ("packed_size", Value::Null),
        ("checksums", json!(false)),
        ("digest", Value::Null),
    ])
}
