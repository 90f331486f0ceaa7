//! Just enough of MBR and GPT to know where a partition ends.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// The usual place of a GPT's 128 entries ends before this, with either sector size.
const START: usize = 32 << 10;

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The bytes of each partition in `file`'s table, but for MBR's logical ones. None if it has none.
pub(super) fn read(file: &File) -> io::Result<Vec<Range<u64>>> {
    let start = &mut [0; START];
    // What a short file lacks stays zero.
    file.read_at(start, 0)?;
    let bytes = |sectors: Range<u64>, size: u64| {
        sectors.start.saturating_mul(size)..sectors.end.saturating_mul(size)
    };
    let gpt = [512, 4096].into_iter().find(|&sector| start[sector..].starts_with(b"EFI PART"));
    let all: Vec<_> = match gpt {
        Some(sector) => {
            let span = |e: &[u8]| number(&e[32..40])..number(&e[40..48]).saturating_add(1);
            let used = start[2 * sector..].chunks(128).take(128).filter(|e| e[..16] != [0; 16]);
            used.map(|entry| bytes(span(entry), sector as u64)).collect()
        }
        None if start[510..512] == [0x55, 0xaa] => {
            let span = |e: &[u8]| number(&e[8..12])..number(&e[8..12]) + number(&e[12..]);
            start[446..510].chunks(16).map(|entry| bytes(span(entry), 512)).collect()
        }
        None => Vec::new(),
    };
    Ok(all.into_iter().filter(|partition| !partition.is_empty()).collect())
}
