//! Reading a trace: one block number a line, perhaps after `r` or `w`, or one column of a table.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::archive::stream::Stream;
use crate::error::Escaped;

/// No trace has lines this long, so input that does is refused before it fills the memory.
const MAX_LINE: u64 = 1 << 20;
/// The most references in a trace, and the most lines of any kind.
const MAX_REFERENCES: usize = 100_000_000;
const MAX_LINES: usize = 10 * MAX_REFERENCES;
/// How many lines may come before a table's first row: a title, a hint for spreadsheets, and names.
const MAX_HEADINGS: u32 = 3;
/// What a spreadsheet writes for a formula that failed. These are no comments.
const CELL_ERRORS: [&str; 6] = ["#N/A", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed)]
pub struct Reference {
    pub block: u64,
    pub write: bool,
}

/// Undoes compression, and turns UTF-16 into UTF-8 without a byte-order mark.
fn decode<'a>(input: impl Read + 'a) -> Result<impl BufRead + 'a> {
    let (mut input, _) = Stream::new(input).decompress()?;
    // UTF-16 without a mark shows in the zero half of its first character.
    let unmarked = match input.peek(2)? {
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

/// One column of a table, counting from 0.
struct Column {
    index: usize,
    /// What is between fields, once the first row has shown it. A space stands for any blanks.
    separator: Option<char>,
}

impl Column {
    fn parse(&mut self, line: &str) -> Option<Option<Reference>> {
        if line.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c)) {
            return Some(None);
        }
        // The likeliest separator that the row has, or else the one that it has most of.
        let count = |&c: &char| line.split('"').step_by(2).flat_map(|part| part.matches(c)).count();
        let present = || ['\t', ';', ',', '|'].into_iter().filter(|c| count(c) > 0);
        let guesses = || [present().next(), present().rev().max_by_key(count)];
        let (block, separator) = match self.separator {
            Some(separator) => (self.number(line, separator)?, separator),
            None => guesses()
                .map(|guess| guess.unwrap_or(' '))
                .into_iter()
                .find_map(|separator| Some((self.number(line, separator)?, separator)))?,
        };
        self.separator = Some(separator);
        Some(Some(Reference { block, write: false }))
    }

    fn number(&self, line: &str, separator: char) -> Option<u64> {
        let mut quoted = false;
        let fields = line.split(|c: char| {
            quoted ^= c == '"';
            !quoted && (c == separator || separator == ' ' && c.is_whitespace())
        });
        let field = fields.filter(|field| separator != ' ' || !field.is_empty()).nth(self.index)?;
        let digits = field.trim().trim_matches('"').trim();
        digits.parse().ok().filter(|_| !digits.starts_with('+'))
    }
}

/// Reads a plain trace, or `column` of a table, counting from 1.
pub fn read(input: impl Read, column: Option<usize>) -> Result<Vec<Reference>> {
    let (mut input, mut bytes) = (decode(input)?, Vec::new());
    let mut column = column.map(|number| Column { index: number - 1, separator: None });
    let (mut trace, mut number, mut headings, mut started) = (Vec::new(), 0, 0, false);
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
            let line = line.trim_start_matches('\u{feff}');
            let is_cell = CELL_ERRORS.iter().any(|error| line.starts_with(error));
            let bare = line.split('#').next().filter(|_| !is_cell).unwrap_or(line).trim();
            // A star is a checkpoint in the LIRS traces.
            if bare.is_empty() || bare == "*" {
                continue;
            }
            match column.as_mut().map_or_else(
                || parse(bare),
                |column| column.parse(line).or_else(|| column.parse(bare)),
            ) {
                Some(reference) => {
                    ensure!(
                        trace.try_reserve(1).is_ok(),
                        "line {number}: too long a trace for the memory"
                    );
                    started |= reference.is_some() || column.is_none();
                    trace.extend(reference);
                }
                None if !started
                    && headings < column.as_ref().map_or(1, |_| MAX_HEADINGS)
                    && is_heading(bare, &column) =>
                {
                    headings += 1
                }
                None => {
                    let place = column.map_or(", perhaps after r or w,".into(), |c| {
                        format!(" in column {},", c.index + 1)
                    });
                    let shown = Escaped(&bare.as_bytes()[..bare.len().min(40)]);
                    bail!("line {number}: expected a block number{place} but found \"{shown}\"");
                }
            }
        }
        ensure!(
            trace.len() <= MAX_REFERENCES,
            "a trace can have at most {MAX_REFERENCES} references"
        );
        ensure!(number <= MAX_LINES, "a trace can have at most {MAX_LINES} lines");
        bytes.clear();
    }
    // A trace of an idle mount is all comments. Nothing at all, or only a title, is a mistake.
    ensure!(!trace.is_empty() || number > 0 && headings == 0, "no block numbers in it");
    Ok(trace)
}

/// A table's heading has no field that is a plain number. One that has is a row with a fault.
fn is_heading(line: &str, column: &Option<Column>) -> bool {
    let mut fields = line.split(['\t', ';', ',', '|']).map(|field| field.trim().trim_matches('"'));
    is_title(line) && (column.is_none() || !fields.any(|field| field.parse::<u64>().is_ok()))
}
