//! Finding the pieces of a file: GNU's four forms of sparse file, and star's.

use anyhow::{Context, Result, ensure};

use super::Input;
use super::header::{self, Header, RECORD};
use super::member::Member;
use super::pax;
use crate::archive::node::{Node, Piece};

const BAD_MAP: &str = "bad sparse map";
/// The most pieces that one file may be in.
const MAX_PIECES: usize = 1 << 22;

/// Where a file's data belongs.
struct Map {
    /// The file's size. If the archive does not give it, the file ends with its last piece.
    size: Option<u64>,
    /// The offset and the length of each piece, in turn.
    numbers: Vec<u64>,
}

/// Steps over a file's data, of which the archive holds `stored` bytes, and notes where it belongs.
pub fn locate(
    input: &mut Input,
    member: &Member<'_>,
    mut stored: u64,
    node: &mut Node,
) -> Result<()> {
    let map = read_map(input, member, &mut stored)?;
    let mut from = input.keep(stored)?;
    let mut last_end = 0;
    let (pairs, _) = map.numbers.as_chunks();
    for &[start, len] in pairs {
        let end = start.checked_add(len).context(BAD_MAP)?;
        ensure!(start >= last_end && len <= stored, BAD_MAP);
        ensure!(map.size.is_none_or(|size| end <= size), BAD_MAP);
        node.pieces.push(Piece { bytes: start..end, from });
        last_end = end;
        stored -= len;
        from += len;
    }
    node.size = map.size.unwrap_or(last_end);
    node.content = input.store();
    Ok(())
}

/// Reads a file's map, in whichever form it is. A file that is not sparse is one piece. If the map
/// is part of the data, its length is taken off `stored`.
fn read_map(input: &mut Input, member: &Member<'_>, stored: &mut u64) -> Result<Map> {
    let size = match member.get("GNU.sparse.realsize").or(member.get("GNU.sparse.size")) {
        Some(size) => Some(pax::number(size).context(BAD_MAP)?),
        None => None,
    };
    if member.header.kind() == b'S' {
        map_in_headers(input, &member.header)
    } else if member.get("GNU.sparse.major") == Some(b"1") {
        Ok(Map { size, numbers: map_in_data(input, stored)? })
    } else if size.is_some() {
        Ok(Map { size, numbers: map_in_records(member)? })
    } else {
        Ok(Map { size: Some(*stored), numbers: vec![0, *stored] })
    }
}

/// The map in a header of type `S` and the records that continue it.
fn map_in_headers(input: &mut Input, header: &Header) -> Result<Map> {
    let bytes = &header.bytes;
    let mut numbers = Vec::new();
    let mut goes_on;
    let size_field;
    if header.is_ustar() {
        add_entries(&mut numbers, &bytes[356..452])?;
        // star's later form has no entries in the header, and always goes on.
        goes_on = bytes[355] != 0 || bytes[366] == 0;
        size_field = &bytes[452..464];
    } else {
        add_entries(&mut numbers, &bytes[386..482])?;
        goes_on = bytes[482] != 0;
        size_field = &bytes[483..495];
    }
    while goes_on {
        let record = input.take(RECORD as u64)?;
        add_entries(&mut numbers, &record[..504])?;
        goes_on = record[504] != 0;
    }
    Ok(Map { size: Some(unsigned(size_field)?), numbers })
}

/// Appends the offset and the length in each of `entries`, up to the first unused one.
fn add_entries(numbers: &mut Vec<u64>, entries: &[u8]) -> Result<()> {
    for entry in entries.chunks(24).take_while(|entry| entry[12] != 0) {
        numbers.push(unsigned(&entry[..12])?);
        numbers.push(unsigned(&entry[12..])?);
    }
    ensure!(numbers.len() <= 2 * MAX_PIECES, "it is in over {MAX_PIECES} pieces");
    Ok(())
}

fn unsigned(field: &[u8]) -> Result<u64> {
    let number = header::number(field).context(BAD_MAP)?;
    u64::try_from(number).ok().context(BAD_MAP)
}

/// The map that starts the data in format 1.0: a count, then offsets and lengths, a line each.
/// A line that starts with `#` is a comment.
fn map_in_data(input: &mut Input, stored: &mut u64) -> Result<Vec<u64>> {
    let mut numbers = Vec::<u64>::new();
    let mut line = Vec::new();
    loop {
        *stored = stored.checked_sub(RECORD as u64).context(BAD_MAP)?;
        for byte in input.take(RECORD as u64)? {
            let is_comment = line == b"#";
            if byte == b'\n' {
                if !is_comment {
                    numbers.push(pax::number(&line).context(BAD_MAP)?);
                }
                line.clear();
            } else if !is_comment {
                line.push(byte);
                ensure!(line.len() <= 32, BAD_MAP);
            }
            if let Some(&count) = numbers.first() {
                ensure!(count <= MAX_PIECES as u64, "it is in over {MAX_PIECES} pieces");
                if numbers.len() as u64 > 2 * count {
                    return Ok(numbers.split_off(1));
                }
            }
        }
    }
}

/// The map of formats 0.0 and 0.1.
fn map_in_records(member: &Member<'_>) -> Result<Vec<u64>> {
    let keys: [&[u8]; 3] = [b"GNU.sparse.map", b"GNU.sparse.offset", b"GNU.sparse.numbytes"];
    let mut numbers = Vec::new();
    for (key, value) in &member.records {
        if keys.contains(&key.as_slice()) && !value.is_empty() {
            for digits in value.split(|&byte| byte == b',') {
                numbers.push(pax::number(digits).context(BAD_MAP)?);
            }
        }
    }
    Ok(numbers)
}
