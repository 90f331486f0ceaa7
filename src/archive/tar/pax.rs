//! The values in pax headers, both ways: records, times and attribute names.

use crate::layout::Time;

pub const XATTR: &[u8] = b"SCHILY.xattr.";
pub const COMMENT: &[u8] = b"comment";
/// tar has no type for sockets. They travel as FIFOs with this comment, which other readers ignore.
pub const SOCKET: &[u8] = b"sixfs: socket";

const BILLION: u32 = 1_000_000_000;

pub type Records = Vec<(Vec<u8>, Vec<u8>)>;

pub fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.trim().parse().ok()
}

/// Each record is `length key=value\n`, where the length counts itself.
pub fn encode(records: &Records) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (key, value) in records {
        let rest = key.len() + value.len() + " =\n".len();
        let len = rest + (rest + rest.to_string().len()).to_string().len();
        bytes.extend([format!("{len} ").as_bytes(), key, b"=", value, b"\n"].concat());
    }
    bytes
}

pub fn decode(mut bytes: &[u8]) -> Option<Records> {
    let mut records = Vec::new();
    while bytes.trim_ascii_start().first().is_some_and(|&byte| byte != 0) {
        let blanks = bytes.len() - bytes.trim_ascii_start().len();
        let space = blanks + bytes[blanks..].iter().position(|&byte| byte == b' ')?;
        let (record, rest) = bytes.split_at_checked(number(&bytes[..space])?)?;
        let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
        let equals = record.iter().position(|&byte| byte == b'=')?;
        records.push((record[..equals].to_vec(), record[equals + 1..].to_vec()));
        bytes = rest;
    }
    Some(records)
}

pub fn format_time(Time { seconds, nanos }: Time) -> String {
    match nanos.min(BILLION - 1) {
        0 => seconds.to_string(),
        nanos if seconds < 0 => format!("-{}.{:09}", -(seconds + 1), BILLION - nanos),
        nanos => format!("{seconds}.{nanos:09}"),
    }
}

pub fn parse_time(text: &[u8]) -> Option<Time> {
    let text = str::from_utf8(text).ok()?;
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !fraction.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let seconds: i64 = whole.parse().ok()?;
    // Pad or cut the fraction to nine digits.
    let nanos: u32 = format!("{fraction:0<9.9}").parse().ok()?;
    let negative = whole.starts_with('-') && nanos > 0;
    Some(if negative {
        Time::new(seconds.checked_sub(1)?, BILLION - nanos)
    } else {
        Time::new(seconds, nanos)
    })
}

/// A key cannot hold `=`, so in attribute names that and `%` are escaped.
pub fn escape_name(name: &[u8]) -> Vec<u8> {
    let mut key = Vec::new();
    for &byte in name {
        match byte {
            b'%' => key.extend(b"%25"),
            b'=' => key.extend(b"%3D"),
            _ => key.push(byte),
        }
    }
    key
}

/// Undoes the escape of any byte, because bsdtar escapes more than `escape_name` does.
pub fn unescape_name(mut key: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    while let Some((&byte, rest)) = key.split_first() {
        if let [b'%', high, low, after @ ..] = key
            && let Some(high) = char::from(*high).to_digit(16)
            && let Some(low) = char::from(*low).to_digit(16)
        {
            name.push((high << 4 | low) as u8);
            key = after;
        } else {
            name.push(byte);
            key = rest;
        }
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_survive_at_every_length_with_any_bytes() {
        for len in 0..1100 {
            let records = vec![(b"key".to_vec(), b"\n=\0".repeat(400)[..len].to_vec())];
            assert_eq!(decode(&encode(&records)), Some(records));
        }
    }

    #[test]
    fn times_before_1970_count_their_fraction_backwards() {
        for (text, time) in [("-0.250000000", Time::new(-1, 750_000_000)), ("-5", Time::new(-5, 0))]
        {
            assert_eq!((parse_time(text.as_bytes()), &*format_time(time)), (Some(time), text));
        }
        assert_eq!(parse_time(b"7.5"), Some(Time::new(7, 500_000_000)));
    }
}
