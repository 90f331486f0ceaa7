//! A member's fixed header, in each dialect: V7, ustar, GNU and star.

use std::ops::Range;

use anyhow::{Context, Result};

use crate::archive::is_zeros;

pub const RECORD: usize = 512;
/// An empty archive is only zeros, and no more than tar's usual block.
pub const EMPTY: usize = 20 * RECORD;
/// The name of the extended headers that `sixfs export` writes.
pub const EXPORTED: &str = "PaxHeader";

const CHECKSUM: Range<usize> = 148..156;

pub fn is_header(start: &[u8]) -> bool {
    let Some(bytes) = start.get(..RECORD) else { return false };
    if is_zeros(bytes) {
        return false;
    }
    let Some(checksum) = number(&bytes[CHECKSUM]) else { return false };
    // The checksum's own field counts as blanks. Some old systems summed signed bytes.
    let mut unsigned_sum = 0;
    let mut signed_sum = 0;
    for (at, &byte) in bytes.iter().enumerate() {
        let byte = if CHECKSUM.contains(&at) { b' ' } else { byte };
        unsigned_sum += i64::from(byte);
        signed_sum += i64::from(byte as i8);
    }
    checksum == unsigned_sum || checksum == signed_sum
}

/// Whether `all` is the whole of an archive without members.
pub fn is_empty(all: &[u8]) -> bool {
    (RECORD..=EMPTY).contains(&all.len()) && all.len().is_multiple_of(RECORD) && is_zeros(all)
}

/// A field's bytes up to its first zero.
pub fn text(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// A field in octal, or in base 256 if its first bit is set. A blank one is 0.
pub fn number(field: &[u8]) -> Option<i64> {
    if let [first @ 0x80..=0xff, rest @ ..] = field {
        // The bit after the first is the sign.
        let mut value = i128::from((first << 1) as i8 >> 1);
        for &byte in rest {
            value = value << 8 | i128::from(byte);
        }
        return value.try_into().ok();
    }
    let digits = text(field.strip_prefix(&[0]).unwrap_or(field)).trim_ascii_start();
    let digits = digits.split(|&byte| byte == b' ').next()?;
    if digits.is_empty() {
        return Some(0);
    }
    match i64::from_str_radix(str::from_utf8(digits).ok()?, 8) {
        Ok(value) => Some(value),
        // A field that starts with a zero is blank, unless a number follows.
        Err(_) if field[0] == 0 => Some(0),
        Err(_) => None,
    }
}

pub struct Header {
    pub bytes: Vec<u8>,
}

impl Header {
    pub fn kind(&self) -> u8 {
        self.bytes[156]
    }

    /// Whether it is ustar's, or star's which extends that, and not GNU's or V7's.
    pub fn is_ustar(&self) -> bool {
        self.bytes[257..263] == *b"ustar\0"
    }

    pub fn path(&self) -> Vec<u8> {
        let name = text(&self.bytes[..100]);
        let is_star = self.bytes[508..] == *b"tar\0";
        let prefix_end = if is_star { 476 } else { 500 };
        match text(&self.bytes[345..prefix_end]) {
            prefix if self.is_ustar() && !prefix.is_empty() => [prefix, b"/", name].concat(),
            _ => name.into(),
        }
    }

    pub fn link(&self) -> &[u8] {
        text(&self.bytes[157..257])
    }

    /// Whether `sixfs export` wrote this extended header. Other programs that use the same name
    /// fill in the header's owner, and `sixfs export` does not.
    pub fn is_exported(&self) -> bool {
        self.kind() == b'x'
            && text(&self.bytes[..100]) == EXPORTED.as_bytes()
            && is_zeros(&self.bytes[108..124])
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
        number(&self.bytes[field]).with_context(|| format!("its header has a bad {key}"))
    }

    pub fn size(&self) -> Result<u64> {
        self.get("size")?.try_into().ok().context("its header has a bad size")
    }
}
