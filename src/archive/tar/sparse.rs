//! Finding the pieces of a file: GNU's four forms of sparse file, and star's.

use anyhow::{Context, Result, ensure};

use super::Input;
use super::header::{self, RECORD};
use super::member::Member;
use super::pax;
use crate::archive::node::{Content, Node, Piece};

const BAD_MAP: &str = "bad sparse map";
/// The most pieces that one file may be in.
const MAX_PIECES: usize = 1 << 22;

/// Steps over a file's data, of which the archive holds `stored` bytes, and notes where it belongs.
pub fn locate(
    input: &mut Input,
    member: &Member<'_>,
    mut stored: u64,
    node: &mut Node,
) -> Result<()> {
    let keys = ["GNU.sparse.realsize", "GNU.sparse.size"];
    let size =
        keys.iter().find_map(|key| member.get(key)).map(|size| pax::number(size).context(BAD_MAP));
    let (size, map) = match size.transpose()? {
        _ if member.header.kind() == b'S' => map_in_headers(input, member)?,
        size if member.get("GNU.sparse.major") == Some(b"1") => {
            (size, leading_map(input, &mut stored)?)
        }
        Some(size) => (Some(size), map_in_records(member).context(BAD_MAP)?),
        None => (Some(stored), vec![0, stored]),
    };
    let (mut from, mut last) = (input.keep(stored)?, 0);
    for &[start, len] in map.as_chunks().0 {
        let end = start
            .checked_add(len)
            .filter(|&end| start >= last && size.is_none_or(|size| end <= size));
        (last, stored) = end.zip(stored.checked_sub(len)).context(BAD_MAP)?;
        node.pieces.push(Piece { bytes: start..last, from });
        from += len;
    }
    (node.size, node.content) = (size.unwrap_or(last), Content::Archive(input.store()));
    Ok(())
}

/// The size, offsets and lengths in a header of type `S` and the records that continue it.
fn map_in_headers(input: &mut Input, member: &Member<'_>) -> Result<(Option<u64>, Vec<u64>)> {
    let number =
        |field: &[u8]| header::number(field).and_then(|n| u64::try_from(n).ok()).context(BAD_MAP);
    let (header, mut map) = (&member.header.0, Vec::new());
    let mut note = |entries: &[u8]| {
        for entry in entries.chunks(24).take_while(|entry| entry[12] != 0) {
            map.extend([number(&entry[..12])?, number(&entry[12..])?]);
        }
        ensure!(map.len() <= 2 * MAX_PIECES, "it is in over {MAX_PIECES} pieces");
        Ok(())
    };
    let (entries, mut extended, size) = match member.header.is_ustar() {
        // star's later form has no entries in the header, and always goes on.
        true => (356..452, header[355] != 0 || header[366] == 0, 452..464),
        false => (386..482, header[482] != 0, 483..495),
    };
    note(&header[entries])?;
    while extended {
        let more = input.take(RECORD as u64)?;
        note(&more[..504])?;
        extended = more[504] != 0;
    }
    Ok((Some(number(&header[size])?), map))
}

/// The map that starts the data in format 1.0: a count, then offsets and lengths, a line each.
/// A line that starts with `#` is a comment.
fn leading_map(input: &mut Input, stored: &mut u64) -> Result<Vec<u64>> {
    let (mut numbers, mut line) = (Vec::<u64>::new(), Vec::new());
    let is_whole =
        |numbers: &[u64]| numbers.first().is_some_and(|&count| numbers.len() as u64 > 2 * count);
    while !is_whole(&numbers) {
        *stored = stored.checked_sub(RECORD as u64).context(BAD_MAP)?;
        for byte in input.take(RECORD as u64)? {
            match byte {
                _ if is_whole(&numbers) => break,
                b'\n' if line == b"#" => line.clear(),
                _ if line == b"#" => {}
                b'\n' => numbers.push(pax::number(&std::mem::take(&mut line)).context(BAD_MAP)?),
                _ => line.push(byte),
            }
            ensure!(line.len() <= 32, BAD_MAP);
            ensure!(
                numbers.first() <= Some(&(MAX_PIECES as u64)),
                "it is in over {MAX_PIECES} pieces"
            );
        }
    }
    Ok(numbers.split_off(1))
}

/// The map of formats 0.0 and 0.1.
fn map_in_records(member: &Member<'_>) -> Option<Vec<u64>> {
    let keys: [&[u8]; 3] = [b"GNU.sparse.map", b"GNU.sparse.offset", b"GNU.sparse.numbytes"];
    let values =
        member.records.iter().filter(|(key, value)| keys.contains(&&key[..]) && !value.is_empty());
    values.flat_map(|(_, value)| value.split(|&byte| byte == b',')).map(pax::number).collect()
}
