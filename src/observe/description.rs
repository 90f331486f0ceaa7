//! What `sixfs info` says of an image, mounted or not.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::device::remote::Traffic;
use crate::error::Escaped;
use crate::fs::Fs;
use crate::layout::BLOCK;
use crate::volume::{Content, Volume, v6};

/// Each key and its value, in the order in which they are shown.
pub type Description = Vec<(String, Value)>;
type Fields = Vec<(&'static str, Value)>;

/// Where a filesystem has come from.
pub struct Origin {
    /// What `df` shows.
    pub name: PathBuf,
    /// What the filesystem cannot tell of itself.
    fields: Fields,
    /// What has been asked of its server, if it is at a URL.
    pub traffic: Option<Arc<Traffic>>,
}

impl Origin {
    pub fn of(name: PathBuf, volume: &Volume) -> Result<Self> {
        let mut fields = match &volume.content {
            Content::V6(disk) => of_v6(disk)?,
            Content::Packed(packed) => vec![
                ("packed_size", json!(packed.file_size())),
                ("digest", json!(packed.digest().map(|digest| digest.to_string()))),
            ],
            _ => Vec::new(),
        };
        fields.push(("encrypted", json!(volume.is_encrypted())));
        Ok(Self { name, fields, traffic: volume.traffic.clone() })
    }

    pub fn describe(&self, fs: &Fs) -> Description {
        let field = |(key, value): (&str, Value)| {
            let own = self.fields.iter().find(|field| field.0 == key);
            (key.into(), own.map_or(value, |field| field.1.clone()))
        };
        of_sixfs(fs).into_iter().map(field).collect()
    }
}

fn of_sixfs(fs: &Fs) -> Fields {
    let sb = fs.superblock();
    vec![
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
        ("packed_size", Value::Null),
        ("checksums", json!(sb.has_checksums())),
        ("digest", Value::Null),
        ("encrypted", json!(false)),
    ]
}

/// A V6 disk is one group without a journal, and its only time is that of its last update.
fn of_v6(disk: &v6::Disk) -> Result<Fields> {
    let summary = disk.summary()?;
    let blocks = usize::from(disk.data.end);
    Ok(vec![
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
        ("checksums", json!(false)),
    ])
}
