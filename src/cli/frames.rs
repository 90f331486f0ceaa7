//! `sixfs cache`.

use std::io::Write;

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use super::{about, with_stdout};
use crate::device::remote::Store;
use crate::error::Escaped;

const HELP: &str = "\
It is in SIXFS_CACHE_DIR, or else in ~/.cache/sixfs, and keeps within SIXFS_CACHE_SIZE (10G).

Example:
  sixfs cache --clear";

/// Show or clear the local cache of images at URLs
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Cache {
    /// Remove all that is in it. Running jobs fetch again what they need.
    #[arg(long)]
    clear: bool,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

impl Cache {
    pub fn run(self) -> Result<()> {
        let store = Store::of_user()?;
        let kept = about(&store.dir, || {
            if self.clear {
                store.clear()?;
            }
            Ok(store.list()?)
        })?;
        let (dir, files) = (Escaped::path(&store.dir).to_string(), kept.len());
        let size = kept.iter().map(|file| file.size).sum();
        let line = if self.json {
            json!({"dir": dir, "files": files, "size": size, "limit": store.limit}).to_string()
        } else {
            format!("{dir}: {files} files, {} of {}", HumanBytes(size), HumanBytes(store.limit))
        };
        with_stdout(|out| Ok(writeln!(out, "{line}")?))
    }
}
