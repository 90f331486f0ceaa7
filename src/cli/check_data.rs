//! `sixfs fsck --data`: reading everything, and naming what cannot be read.

use anyhow::Result;

use super::progress;
use crate::device::{BlockDevice, Device, Packed};
use crate::error::Escaped;
use crate::fs::{Fs, Options};
use crate::fsck::{self, Unreadable};
use crate::layout::BLOCK64;

/// Returns one line for each frame that cannot be read.
pub fn damaged_frames(packed: &Packed<Device>) -> Result<Vec<String>> {
    let bar = progress("reading frames", Some(packed.size()));
    let faults = packed.check(&|bytes| bar.inc(bytes))?;
    Ok(faults.iter().map(ToString::to_string).collect())
}

/// Returns one line for each part of a file that a read-only mount of `device` could not read.
pub fn damaged_files(device: Device, options: Options) -> Result<Vec<String>> {
    let fs = match Fs::open(device, Options { read_only: true, ..options }) {
        Ok(fs) => fs,
        Err(error) => return Ok(vec![format!("damaged: /: no file can be read: {error}")]),
    };
    let bar = progress("reading files", Some(u64::from(fs.usage().used_blocks) * BLOCK64));
    let found = fsck::find_unreadable(&fs, &|bytes| bar.inc(bytes))?;
    let line =
        |(path, what): (Vec<u8>, _)| format!("damaged: {}: {}", Escaped(&path), describe(what));
    Ok(found.into_iter().map(line).collect())
}

fn describe(what: Unreadable) -> String {
    match what {
        Unreadable::Inode => "its inode".into(),
        Unreadable::Attributes => "its extended attributes".into(),
        Unreadable::Entries => "its list of files".into(),
        Unreadable::Target => "its target".into(),
        Unreadable::Bytes(ranges) => {
            let ranges = ranges.iter().map(|bytes| format!("{}-{}", bytes.start, bytes.end - 1));
            format!("bytes {}", Vec::from_iter(ranges).join(", "))
        }
    }
}
