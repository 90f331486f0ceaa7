//! Reading a trace: one block number a line, perhaps after `r` or `w`.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

use crate::error::Escaped;

/// No trace has lines this long, so input that does is refused before it fills the memory.
const MAX_LINE: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub block: u64,
    pub write: bool,
}

/// Undoes gzip, and turns UTF-16 into UTF-8 without a byte-order mark.
fn decode<'a>(input: impl Read + 'a) -> Result<impl BufRead + 'a> {
    let mut input: Box<dyn BufRead + 'a> = Box::new(BufReader::new(input));
    if input.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        input = Box::new(BufReader::new(MultiGzDecoder::new(input)));
    }
    // UTF-16 without a mark shows in the zero half of its first character.
    let unmarked = match input.fill_buf()? {
        [1..=127, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0, 1..=127, ..] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let mut builder = DecodeReaderBytesBuilder::new();
    Ok(BufReader::new(builder.encoding(unmarked).strip_bom(true).build(input)))
}

/// `Some(None)` for a line that is understood and holds no reference.
fn parse(line: &str) -> Option<Option<Reference>> {
    if line.starts_with('{') {
        let event: serde_json::Value = serde_json::from_str(line).ok()?;
        event["event"].as_str()?;
        let Some(letter) = event["ref"].as_str() else { return Some(None) };
        return Some(Some(Reference { block: event["block"].as_u64()?, write: letter == "w" }));
    }
    let digits = line.strip_prefix(['r', 'R', 'w', 'W']).unwrap_or(line).trim_start();
    let block = digits.parse().ok().filter(|_| !digits.starts_with('+'))?;
    Some(Some(Reference { block, write: line.starts_with(['w', 'W']) }))
}

/// A title has a real word in it, and does not start like a reference.
fn is_title(line: &str) -> bool {
    let words: Vec<&str> = line.split_whitespace().collect();
    let has_word = line.split(|c: char| !c.is_alphabetic()).any(|word| word.chars().count() >= 2);
    let like_reference = match words[..] {
        ["r" | "R" | "w" | "W", _] => true,
        [only] => only.starts_with(|c: char| c.is_ascii_digit()),
        _ => false,
    };
    has_word && !like_reference && !line.contains('\0')
}

pub fn read(input: impl Read) -> Result<Vec<Reference>> {
    let (mut input, mut bytes) = (decode(input)?, Vec::new());
    let (mut trace, mut number, mut first, mut titled) = (Vec::new(), 0, true, false);
    while input
        .by_ref()
        .take(MAX_LINE)
        .read_until(b'\n', &mut bytes)
        .with_context(|| format!("line {}", number + 1))?
        > 0
    {
        ensure!((bytes.len() as u64) < MAX_LINE, "line {}: too long for a trace", number + 1);
        for line in String::from_utf8_lossy(&bytes).trim_end_matches(['\r', '\n']).split('\r') {
            number += 1;
            let line = line
                .split('#')
                .next()
                .unwrap_or_default()
                .trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
            match parse(line) {
                _ if line.is_empty() => continue,
                Some(reference) => trace.extend(reference),
                None if first && is_title(line) => titled = true,
                None => {
                    let shown = Escaped(&line.as_bytes()[..line.len().min(40)]);
                    bail!(
                        "line {number}: expected a block number, perhaps after r or w, but found \"{shown}\""
                    );
                }
            }
            first = false;
        }
        bytes.clear();
    }
    // A trace of an idle mount is all comments. Nothing at all, or only a title, is a mistake.
    ensure!(!trace.is_empty() || number > 0 && !titled, "no block numbers in it");
    Ok(trace)
}
