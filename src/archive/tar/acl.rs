//! POSIX ACLs as text, both ways.

use std::collections::BTreeMap;

use nix::unistd::{Group, User};

use super::header::text;
use super::member::Warn;
use super::pax::Records;
use crate::error::Escaped;
use crate::fs::{ACCESS_ACL, DEFAULT_ACL};

/// The pax key of each ACL, and the attribute that it stands for.
pub const KEYS: [(&[u8], &[u8]); 2] =
    [(b"SCHILY.acl.access", ACCESS_ACL), (b"SCHILY.acl.default", DEFAULT_ACL)];

/// No ACL that fits in a block has more entries.
const MAX_ENTRIES: usize = 512;
/// The id in an entry that names nobody.
const NO_ID: u32 = u32::MAX;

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
pub fn format(acl: &[u8]) -> Option<String> {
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

/// The reverse. Entries that every ACL has come from `mode` if the text lacks them.
pub fn parse(text: &[u8], mode: u32, warn: Warn<'_>) -> Option<Vec<u8>> {
    let lines = text
        .split(|&byte| byte == b'\n')
        .filter_map(|line| line.split(|&byte| byte == b'#').next());
    let lines = lines.flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
    let mut entries = BTreeMap::from(
        [(1, 6), (4, 3), (32, 0)].map(|(tag, at)| ((tag, NO_ID), (mode >> at & 7) as u16)),
    );
    for (n, line) in lines.filter(|line| !line.is_empty()).enumerate() {
        if n == MAX_ENTRIES {
            warn(&"ACL left out: it has too many entries");
            return None;
        }
        match parse_entry(line) {
            Some((key, rights)) => _ = entries.insert(key, rights),
            None => warn(&format_args!(
                "ACL entry left out: bad, or of an unknown name: {}",
                Escaped(line)
            )),
        }
    }
    if entries.keys().any(|&(_, id)| id != NO_ID) {
        let masked = entries.iter().filter(|((tag, _), _)| [2, 4, 8].contains(tag));
        let all = masked.fold(0, |all, (_, rights)| all | rights);
        entries.entry((16, NO_ID)).or_insert(all);
    }
    let bytes = entries.iter().flat_map(|((tag, id), rights)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    Some(2u32.to_le_bytes().into_iter().chain(bytes).collect())
}

/// A name is looked up on this host, unless its number follows the rights.
fn parse_entry(line: &[u8]) -> Option<((u16, u32), u16)> {
    let line = String::from_utf8_lossy(line);
    let (word, who, rights, number) = match Vec::from_iter(line.split(':').map(str::trim))[..] {
        [word, rights] => (word, "", rights, None),
        [word, who, rights] => (word, who, rights, None),
        [word, who, rights, number] => (word, who, rights, Some(number)),
        _ => return None,
    };
    let &(tag, word, _) =
        TAGS.iter().find(|tag| [tag.1, &tag.1[..1]].contains(&word) && tag.2 != who.is_empty())?;
    let id = match number.unwrap_or(who).parse() {
        _ if who.is_empty() => NO_ID,
        Ok(id) => Some(id).filter(|&id| id != NO_ID)?,
        Err(_) if word == "user" => User::from_name(who).ok()??.uid.as_raw(),
        Err(_) => Group::from_name(who).ok()??.gid.as_raw(),
    };
    Some((
        (tag, id),
        RIGHTS.iter().filter(|right| rights.contains(right.1)).map(|right| right.0).sum(),
    ))
}

/// The pax records for Solaris's header of type `A`: a number that says which kind of ACL, a zero,
/// and the entries of both ACLs together.
pub fn solaris_records(body: &[u8]) -> Records {
    let entries = text(body.get(text(body).len() + 1..).unwrap_or_default());
    if !body.strip_prefix(b"0").unwrap_or(body).starts_with(b"1") {
        return vec![(b"SCHILY.acl.ace".into(), entries.into())];
    }
    let (mut access, mut default) = (Vec::new(), Vec::new());
    for entry in entries.split(|&byte| byte == b',') {
        match entry.strip_prefix(b"default") {
            Some(rest) => default.push(rest.strip_prefix(b":").unwrap_or(rest)),
            None => access.push(entry),
        }
    }
    KEYS.iter()
        .zip([access, default])
        .map(|((key, _), acl)| (key.to_vec(), acl.join(&b',')))
        .collect()
}

#[test]
fn acls_are_sorted_resolved_and_completed() {
    let acl = parse(
        b"o::r--,user:ghost:rw-:77,user:no-such-user:rwx,group:root:r-x #effective:r--",
        0o700,
        &|_| (),
    );
    let text = "user::rwx\nuser:77:rw-\ngroup::---\ngroup:0:r-x\nmask::rwx\nother::r--\n";
    assert_eq!(format(&acl.unwrap()).unwrap(), text);
}
