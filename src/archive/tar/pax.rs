//! The values in tar's pax headers, both ways: records, times, attribute names and ACLs.
//!
//! The `tar` crate reads and writes the fixed headers. It knows nothing of these.

use nix::unistd::{Group, User};

use crate::fs::{ACCESS_ACL, DEFAULT_ACL};
use crate::layout::Time;

pub const XATTR: &[u8] = b"SCHILY.xattr.";
/// The pax key of each ACL, and the attribute that it stands for.
pub const ACLS: [(&[u8], &[u8]); 2] =
    [(b"SCHILY.acl.access", ACCESS_ACL), (b"SCHILY.acl.default", DEFAULT_ACL)];
/// tar has no type for sockets. They travel as FIFOs with this comment, which other readers ignore.
pub const SOCKET: (&[u8], &[u8]) = (b"comment", b"sixfs: socket");

const BILLION: u32 = 1_000_000_000;

pub type Records = Vec<(Vec<u8>, Vec<u8>)>;

pub fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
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
    while bytes.first().is_some_and(|&byte| byte != 0) {
        let space = bytes.iter().position(|&byte| byte == b' ')?;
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
    let (seconds, nanos): (i64, u32) =
        (whole.parse().ok()?, format!("{fraction:0<9.9}").parse().ok()?);
    let negative = whole.starts_with('-') && nanos > 0;
    Some(if negative {
        Time::new(seconds.checked_sub(1)?, BILLION - nanos)
    } else {
        Time::new(seconds, nanos)
    })
}

/// A key cannot hold `=`, so in attribute names that and `%` are escaped.
pub fn escape_name(name: &[u8]) -> Vec<u8> {
    let escape = |byte: &u8| {
        if b"%=".contains(byte) { format!("%{byte:02X}").into_bytes() } else { vec![*byte] }
    };
    name.iter().flat_map(escape).collect()
}

pub fn unescape_name(mut key: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    loop {
        let (byte, rest) = match key {
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return name,
        };
        name.push(byte);
        key = rest;
    }
}

/// Each tag of an ACL entry: its number, its word, and whether it names a user or a group.
const TAGS: [(u16, &str, bool); 6] = [
    (1, "user", false),
    (2, "user", true),
    (4, "group", false),
    (8, "group", true),
    (16, "mask", false),
    (32, "other", false),
];
const RIGHTS: [(u16, char); 3] = [(4, 'r'), (2, 'w'), (1, 'x')];

/// From the attribute's form to lines such as `user:1000:rw-`.
pub fn format_acl(acl: &[u8]) -> Option<String> {
    let line = |entry: &[u8; 8]| {
        let &(_, word, named) = TAGS.iter().find(|tag| tag.0.to_le_bytes() == entry[..2])?;
        let id = if named {
            u32::from_le_bytes(*entry.last_chunk()?).to_string()
        } else {
            String::new()
        };
        let rights =
            RIGHTS.map(|(bit, letter)| if u16::from(entry[2]) & bit != 0 { letter } else { '-' });
        Some(format!("{word}:{id}:{}\n", String::from_iter(rights)))
    };
    acl.get(4..)?.as_chunks().0.iter().map(line).collect()
}

/// The reverse. A name is looked up on this host, unless its number follows the rights.
pub fn parse_acl(text: &[u8]) -> Option<Vec<u8>> {
    let entry = |line: &str| {
        let fields: Vec<&str> = line.split('#').next()?.trim().split(':').collect();
        let &[word, who, rights, ..] = &fields[..] else { return None };
        let &(tag, ..) = TAGS.iter().find(|tag| (tag.1, tag.2) == (word, !who.is_empty()))?;
        let id = match fields.get(3).unwrap_or(&who).parse() {
            _ if who.is_empty() => u32::MAX,
            Ok(id) => id,
            Err(_) if word == "user" => User::from_name(who).ok()??.uid.as_raw(),
            Err(_) => Group::from_name(who).ok()??.gid.as_raw(),
        };
        Some((
            tag,
            id,
            RIGHTS
                .iter()
                .filter(|right| rights.contains(right.1))
                .map(|right| right.0)
                .sum::<u16>(),
        ))
    };
    let lines =
        str::from_utf8(text).ok()?.split([',', '\n']).filter(|line| !line.trim().is_empty());
    let mut entries = lines.map(entry).collect::<Option<Vec<_>>>()?;
    entries.sort_unstable();
    let bytes = entries.iter().flat_map(|(tag, id, rights)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    Some(2u32.to_le_bytes().into_iter().chain(bytes).collect())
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

    #[test]
    fn acls_are_sorted_and_resolved() {
        let acl = parse_acl(
            b"other::r--,user:ghost:rw-:77,user::rwx,group::---,group:root:r-x,mask::rwx",
        );
        let text = "user::rwx\nuser:77:rw-\ngroup::---\ngroup:0:r-x\nmask::rwx\nother::r--\n";
        assert_eq!(format_acl(&acl.unwrap()).unwrap(), text);
    }
}
