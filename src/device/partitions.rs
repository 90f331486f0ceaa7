//! Just enough of MBR and GPT to know where a partition ends.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// The usual place of a GPT's 128 entries ends before this, with either sector size.
const HEAD: usize = 32 << 10;

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The byte range of each partition in `file`, except for MBR's logical ones. The list is empty if
/// the file has no partition table.
pub(super) fn read(file: &File) -> io::Result<Vec<Range<u64>>> {
    let mut head = [0; HEAD];
    // What a short file lacks stays zero.
    file.read_at(&mut head, 0)?;
    // A GPT's header is in the second sector, so its place tells the sector size.
    let gpt_sector = [512, 4096].into_iter().find(|&size| head[size..].starts_with(b"EFI PART"));
    let mut partitions = match gpt_sector {
        Some(sector_size) => parse_gpt(&head, sector_size),
        None if head[510..512] == [0x55, 0xaa] => parse_mbr(&head),
        None => Vec::new(),
    };
    partitions.retain(|partition| !partition.is_empty());
    Ok(partitions)
}

fn parse_gpt(head: &[u8], sector_size: usize) -> Vec<Range<u64>> {
    let mut partitions = Vec::new();
    for entry in head[2 * sector_size..].chunks(128).take(128) {
        let is_used = entry[..16] != [0; 16];
        if is_used {
            let first = little_endian(&entry[32..40]);
            let end = little_endian(&entry[40..48]).saturating_add(1);
            partitions.push(in_bytes(first..end, sector_size as u64));
        }
    }
    partitions
}

fn parse_mbr(head: &[u8]) -> Vec<Range<u64>> {
    let mut partitions = Vec::new();
    for entry in head[446..510].chunks(16) {
        let first = little_endian(&entry[8..12]);
        let count = little_endian(&entry[12..16]);
        partitions.push(in_bytes(first..first + count, 512));
    }
    partitions
}

fn in_bytes(sectors: Range<u64>, sector_size: u64) -> Range<u64> {
    sectors.start.saturating_mul(sector_size)..sectors.end.saturating_mul(sector_size)
}
