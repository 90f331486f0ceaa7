//! `sixfs fsck --data`: reading everything, and naming the files that cannot be read.

use std::collections::HashMap;

use anyhow::Result;
use rangemap::RangeSet;

use super::progress;
use crate::archive::walk::{data_ranges, walk};
use crate::device::{BlockDevice, Image, Packed};
use crate::error::Escaped;
use crate::fs::Fs;
use crate::layout::{BLOCK64, FileType, Ino};

/// Returns one line for each damaged file of `fs`, and for each damaged frame if that is `packed`.
pub fn find_damage(fs: &Fs, packed: Option<&Packed<Image>>) -> Result<Vec<String>> {
    let Some(packed) = packed else { return damaged_files(fs) };
    let bar = progress("checking frames", Some(packed.size()));
    let faults = packed.check(&|bytes| bar.inc(bytes))?;
    drop(bar);
    let mut lines = Vec::from_iter(faults.iter().map(ToString::to_string));
    // All files are in the frames, so they are read only to say which are hit.
    if !lines.is_empty() {
        lines.extend(damaged_files(fs)?);
    }
    Ok(lines)
}

fn damaged_files(fs: &Fs) -> Result<Vec<String>> {
    let bar = progress("reading files", Some(u64::from(fs.usage().used_blocks) * BLOCK64));
    let mut lines = Vec::new();
    // A file with several names is read once, and reported under each.
    let mut linked = HashMap::<Ino, RangeSet<u64>>::new();
    walk(fs, fs.stat(Ino::ROOT)?, b"/".into(), |path, ip| {
        if ip.file_type() != FileType::File {
            return Ok(());
        }
        let damaged = match linked.get(&ip.ino) {
            Some(damaged) => damaged.clone(),
            None => damaged_bytes(fs, ip.ino, &|bytes| bar.inc(bytes))?,
        };
        if !damaged.is_empty() {
            let ranges = damaged.iter().map(|bytes| format!("{}-{}", bytes.start, bytes.end - 1));
            let ranges = Vec::from_iter(ranges).join(", ");
            lines.push(format!("damaged: {}: bytes {ranges}", Escaped(path)));
        }
        if ip.links > 1 {
            linked.insert(ip.ino, damaged);
        }
        Ok(())
    })?;
    Ok(lines)
}

fn damaged_bytes(fs: &Fs, ino: Ino, progress: &dyn Fn(u64)) -> Result<RangeSet<u64>> {
    let mut damaged = RangeSet::new();
    for bytes in data_ranges(fs, ino)? {
        damaged.extend(fs.find_damage(ino, bytes, progress)?);
    }
    Ok(damaged)
}
