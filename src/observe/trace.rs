//! Reading a trace: one block number a line, perhaps after `r` or `w`, or one column of a table.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::error::Escaped;
use crate::volume::stream::Stream;

/// No trace has lines this long, so input that does is refused before it fills the memory.
const MAX_LINE: usize = 1 << 20;
/// The most references in a trace, and the most lines of any kind.
const MAX_REFERENCES: usize = 100_000_000;
const MAX_LINES: usize = 10 * MAX_REFERENCES;
/// How many lines may come before a table's first row: a title, a hint for spreadsheets, and names.
const MAX_HEADINGS: u32 = 3;
/// What a spreadsheet writes for a formula that failed. These start with `#`, but are not comments.
const CELL_ERRORS: [&str; 6] = ["#N/A", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!"];

/// What may be between a table's fields, apart from blanks. The likeliest is first.
const SEPARATORS: [char; 4] = ['\t', ';', ',', '|'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed)]
pub struct Reference {
    pub block: u64,
    pub write: bool,
}

/// Undoes compression, and turns text that has a byte-order mark into UTF-8 without one.
fn decode<'a>(input: impl Read + 'a) -> Result<impl BufRead + 'a> {
    let (input, _) = Stream::new(input).decompress()?;
    Ok(BufReader::new(DecodeReaderBytesBuilder::new().strip_bom(true).build(input)))
}

/// A line that has been understood.
enum Line {
    Reference(Reference),
    /// An event that is not a reference, or an empty row of a table.
    Other,
}

/// Parses a line of a plain trace, or of `sixfs trace --json`.
fn parse(line: &str) -> Option<Line> {
    if line.starts_with('{') {
        let event: serde_json::Value = serde_json::from_str(line).ok()?;
        if !event["event"].is_string() {
            return None;
        }
        let Some(letter) = event["ref"].as_str() else { return Some(Line::Other) };
        let block = event["block"].as_u64()?;
        return Some(Line::Reference(Reference { block, write: letter == "w" }));
    }
    let digits = line.strip_prefix(['r', 'R', 'w', 'W']).unwrap_or(line).trim_start();
    let block = block_number(digits)?;
    Some(Line::Reference(Reference { block, write: line.starts_with(['w', 'W']) }))
}

fn block_number(digits: &str) -> Option<u64> {
    if digits.starts_with('+') {
        return None;
    }
    digits.parse().ok()
}

/// A line without its comment, and without blanks around it.
fn strip_comment(line: &str) -> &str {
    if CELL_ERRORS.iter().any(|error| line.starts_with(error)) {
        return line.trim();
    }
    line.split('#').next().unwrap_or(line).trim()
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
    fn parse(&mut self, line: &str) -> Option<Line> {
        if line.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c)) {
            return Some(Line::Other);
        }
        if self.separator.is_none() {
            self.separator = self.guess_separator(line);
        }
        let block = self.number(line, self.separator?)?;
        Some(Line::Reference(Reference { block, write: false }))
    }

    /// A guess is right if the column then holds a number.
    fn guess_separator(&self, line: &str) -> Option<char> {
        Self::candidates(line).into_iter().find(|&guess| self.number(line, guess).is_some())
    }

    /// What may be between the fields of `line`: the likeliest separator that it has outside quotes,
    /// and the one that it has most of.
    fn candidates(line: &str) -> [char; 2] {
        let count = |&c: &char| line.split('"').step_by(2).flat_map(|part| part.matches(c)).count();
        let present = Vec::from_iter(SEPARATORS.into_iter().filter(|c| count(c) > 0));
        let likeliest = present.first().copied().unwrap_or(' ');
        let commonest = present.into_iter().rev().max_by_key(count).unwrap_or(' ');
        if is_from_blkparse(line) { [likeliest, ' '] } else { [likeliest, commonest] }
    }

    fn number(&self, line: &str, separator: char) -> Option<u64> {
        block_number(self.field(line, separator)?)
    }

    /// The field that was to hold a number, in a `line` where none does.
    fn bad_field<'a>(&self, line: &'a str) -> Option<&'a str> {
        match self.separator {
            Some(separator) => self.field(line, separator),
            None => Self::candidates(line).into_iter().find_map(|guess| self.field(line, guess)),
        }
    }

    fn field<'a>(&self, line: &'a str, separator: char) -> Option<&'a str> {
        let mut quoted = false;
        let fields = line.split(|c: char| {
            quoted ^= c == '"';
            !quoted && (c == separator || separator == ' ' && c.is_whitespace())
        });
        let field = fields.filter(|field| separator != ' ' || !field.is_empty()).nth(self.index)?;
        Some(field.trim().trim_matches('"').trim())
    }
}

/// Reads a plain trace, or `column` of a table, counting from 1.
pub fn read(input: impl Read, column: Option<usize>) -> Result<Vec<Reference>> {
    let mut input = decode(input)?;
    let column = column.map(|number| Column { index: number - 1, separator: None });
    let mut reader = Reader { column, ..Reader::default() };
    let mut line = Vec::new();
    loop {
        let number = reader.lines + 1;
        if !read_line(&mut input, &mut line).with_context(|| format!("line {number}"))? {
            break;
        }
        ensure!(line.len() < MAX_LINE, "line {number}: too long for a trace");
        reader.add_line(&String::from_utf8_lossy(&line))?;
        ensure!(
            reader.trace.len() <= MAX_REFERENCES,
            "a trace can have at most {MAX_REFERENCES} references"
        );
        ensure!(reader.lines <= MAX_LINES, "a trace can have at most {MAX_LINES} lines");
    }
    if reader.trace.is_empty() {
        // A trace of an idle mount is all comments. Nothing at all, or only a title, is a mistake.
        ensure!(reader.lines > 0 && reader.headings == 0, "no block numbers in it");
    }
    Ok(reader.trace)
}

/// Reads a line without its end, which is LF, CR or CRLF. It gives up on one that reaches `MAX_LINE`.
/// Returns whether there was a line.
fn read_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    line.clear();
    while line.len() < MAX_LINE {
        let bytes = input.fill_buf()?;
        if bytes.is_empty() {
            return Ok(!line.is_empty());
        }
        let len = bytes.iter().position(|byte| b"\r\n".contains(byte)).unwrap_or(bytes.len());
        let end = bytes.get(len).copied();
        line.extend_from_slice(&bytes[..len]);
        input.consume(len);
        if let Some(end) = end {
            input.consume(1);
            if end == b'\r' && input.fill_buf()?.starts_with(b"\n") {
                input.consume(1);
            }
            break;
        }
    }
    Ok(true)
}

#[derive(Default)]
struct Reader {
    /// The column to read, if the input is a table.
    column: Option<Column>,
    trace: Vec<Reference>,
    /// How many lines have been read, and how many of them were headings.
    lines: usize,
    headings: u32,
    /// Whether the trace proper has started, so that no more headings may come.
    started: bool,
}

impl Reader {
    fn add_line(&mut self, line: &str) -> Result<()> {
        self.lines += 1;
        let number = self.lines;
        let line = line.trim_start_matches('\u{feff}');
        let bare = strip_comment(line);
        // A star is a checkpoint in the LIRS traces.
        if bare.is_empty() || bare == "*" {
            return Ok(());
        }
        let parsed = match &mut self.column {
            // In a table, `#` may be part of a field, so the whole line is tried first.
            Some(column) => column.parse(line).or_else(|| column.parse(bare)),
            None => parse(bare),
        };
        let Some(parsed) = parsed else { return self.add_heading(bare) };
        ensure!(
            self.trace.try_reserve(1).is_ok(),
            "line {number}: too long a trace for the memory"
        );
        match parsed {
            Line::Reference(reference) => {
                self.trace.push(reference);
                self.started = true;
            }
            // Empty rows may come between a table's headings.
            Line::Other if self.column.is_some() => {}
            Line::Other => self.started = true,
        }
        Ok(())
    }

    /// Counts a line that has not been understood as a heading, or refuses it if it cannot be one.
    fn add_heading(&mut self, line: &str) -> Result<()> {
        let is_heading = match self.column {
            Some(_) => self.headings < MAX_HEADINGS && is_table_heading(line),
            None => self.headings == 0 && is_title(line),
        };
        if is_heading && !self.started {
            self.headings += 1;
            return Ok(());
        }
        let quote = |text: &str| format!("\"{}\"", Escaped(&text.as_bytes()[..text.len().min(40)]));
        let expected = format!("line {}: expected a block number", self.lines);
        let Some(column) = &self.column else {
            let is_row = line.contains(SEPARATORS) || line.split_whitespace().count() > 2;
            let advice = if is_row { "; for a table, give --column" } else { "" };
            bail!("{expected}, perhaps after r or w, but found {}{advice}", quote(line));
        };
        let found = match column.bad_field(line) {
            Some(field) => quote(field),
            None => format!("fewer columns: {}", quote(line)),
        };
        bail!("{expected} in column {}, but found {found}", column.index + 1)
    }
}

/// A row of blkparse has blanks between its fields, and a comma in the first, such as `8,0`. It ends
/// with a process's name in brackets, which may hold anything.
fn is_from_blkparse(line: &str) -> bool {
    let fields = line.split('[').next().unwrap_or(line);
    let Some((device, rest)) = fields.trim().split_once(' ') else { return false };
    let Some((major, minor)) = device.split_once(',') else { return false };
    block_number(major).is_some() && block_number(minor).is_some() && !rest.contains(SEPARATORS)
}

/// A table's heading has no field that is a plain number. A line that has one is a faulty row.
fn is_table_heading(line: &str) -> bool {
    let mut fields = line.split(SEPARATORS).map(|field| field.trim().trim_matches('"'));
    is_title(line) && !fields.any(|field| field.parse::<u64>().is_ok())
}
