//! A member's fixed header, in each dialect: V7, ustar, GNU and star.

use std::ops::Range;

use anyhow::{Context, Result};

pub const RECORD: usize = 512;
/// An empty archive is only zeros, and no more than tar's usual block.
pub const EMPTY: usize = 20 * RECORD;
/// The name of the extended headers that `sixfs export` writes.
pub const EXPORTED: &str = "PaxHeader";

const CHECKSUM: Range<usize> = 148..156;

pub fn is_header(start: &[u8]) -> bool {
    let Some(bytes) = start.get(..RECORD) else { return false };
    let blanked =
        || (0..).zip(bytes).map(|(at, &byte)| if CHECKSUM.contains(&at) { b' ' } else { byte });
    // Some old systems summed signed bytes.
    let sums = [blanked().map(i64::from).sum(), blanked().map(|byte| i64::from(byte as i8)).sum()];
    !is_zeros(bytes) && number(&bytes[CHECKSUM]).is_some_and(|stored| sums.contains(&stored))
}

pub fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

pub fn is_empty(all: &[u8]) -> bool {
    (RECORD..=EMPTY).contains(&all.len()) && all.len().is_multiple_of(RECORD) && is_zeros(all)
}

/// Up to the first zero.
pub fn text(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// A field in octal, or in base 256 if its first bit is set. A blank one is 0.
pub fn number(field: &[u8]) -> Option<i64> {
    if let [first @ 0x80..=0xff, rest @ ..] = field {
        let signed = i128::from((first << 1) as i8 >> 1);
        return rest
            .iter()
            .fold(signed, |value, &byte| value << 8 | i128::from(byte))
            .try_into()
            .ok();
    }
    let digits = text(field.strip_prefix(&[0]).unwrap_or(field)).trim_ascii_start();
    match digits.split(|&byte| byte == b' ').next()? {
        [] => Some(0),
        digits => i64::from_str_radix(str::from_utf8(digits).ok()?, 8)
            .ok()
            .or((field[0] == 0).then_some(0)),
    }
}

pub struct Header(pub Vec<u8>);

impl Header {
    pub fn kind(&self) -> u8 {
        self.0[156]
    }

    /// Whether it is ustar's, or star's which extends that, and not GNU's or V7's.
    pub fn is_ustar(&self) -> bool {
        self.0[257..263] == *b"ustar\0"
    }

    pub fn path(&self) -> Vec<u8> {
        let (name, end) =
            (text(&self.0[..100]), if self.0[508..] == *b"tar\0" { 476 } else { 500 });
        match text(&self.0[345..end]) {
            prefix if self.is_ustar() && !prefix.is_empty() => [prefix, b"/", name].concat(),
            _ => name.into(),
        }
    }

    pub fn link(&self) -> &[u8] {
        text(&self.0[157..257])
    }

    /// Whether `sixfs export` wrote this extended header. Others that use its name give it an owner.
    pub fn is_exported(&self) -> bool {
        self.kind() == b'x'
            && text(&self.0[..100]) == EXPORTED.as_bytes()
            && is_zeros(&self.0[108..124])
    }

    /// A numeric field, by its name in pax headers.
    pub fn get(&self, key: &str) -> Result<i64> {
        let field = match key {
            "mode" => 100..108,
            "uid" => 108..116,
            "gid" => 116..124,
            "size" => 124..136,
            "mtime" => 136..148,
            "SCHILY.devmajor" => 329..337,
            "SCHILY.devminor" => 337..345,
            _ => return Ok(0),
        };
        number(&self.0[field]).with_context(|| format!("its header has a bad {key}"))
    }

    pub fn size(&self) -> Result<u64> {
        self.get("size")?.try_into().ok().context("its header has a bad size")
    }
}
