//! POSIX ACLs as text, both ways.

use std::collections::BTreeMap;

use nix::unistd::{Group, User};

use super::header::text;
use super::pax::Records;
use crate::archive::node::Warn;
use crate::archive::report::Concern;
use crate::error::Escaped;
use crate::fs::{ACCESS_ACL, DEFAULT_ACL};
use crate::layout::acl::{
    self, Entry, MASK, NAMED_GROUP, NAMED_USER, NO_ID, OTHER, OWNER, OWNING_GROUP,
};

const ACCESS_KEY: &[u8] = b"SCHILY.acl.access";
const DEFAULT_KEY: &[u8] = b"SCHILY.acl.default";
/// The pax key of each ACL, and the attribute that it stands for.
pub const KEYS: [(&[u8], &[u8]); 2] = [(ACCESS_KEY, ACCESS_ACL), (DEFAULT_KEY, DEFAULT_ACL)];

/// No ACL that fits in a block has more entries.
const MAX_ENTRIES: usize = 512;

const RIGHTS: [(u16, char); 3] = [(acl::READ, 'r'), (acl::WRITE, 'w'), (acl::EXECUTE, 'x')];

/// Whom an entry is about. Entries are sorted in this type's order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Subject {
    tag: u16,
    id: u32,
}

impl Subject {
    fn unnamed(tag: u16) -> Self {
        Self { tag, id: NO_ID }
    }
}

/// Turns an attribute's value into lines such as `user:1000:rw-`.
pub fn format(value: &[u8]) -> Option<String> {
    let mut text = String::new();
    for Entry { tag, rights, id } in acl::decode(value)? {
        match tag {
            OWNER => text += "user::",
            NAMED_USER => text += &format!("user:{id}:"),
            OWNING_GROUP => text += "group::",
            NAMED_GROUP => text += &format!("group:{id}:"),
            MASK => text += "mask::",
            OTHER => text += "other::",
            _ => return None,
        }
        for (bit, letter) in RIGHTS {
            text.push(if rights & bit != 0 { letter } else { '-' });
        }
        text.push('\n');
    }
    Some(text)
}

/// Turns text into an attribute's value. The entries that every ACL has come from `mode` if the
/// text lacks them. It gives nothing unless it can keep every entry, since any may keep someone out.
pub fn parse(text: &[u8], mode: u32, warn: Warn<'_>) -> Option<Vec<u8>> {
    let mut entries = BTreeMap::from([
        (Subject::unnamed(OWNER), (mode >> 6 & 7) as u16),
        (Subject::unnamed(OWNING_GROUP), (mode >> 3 & 7) as u16),
        (Subject::unnamed(OTHER), (mode & 7) as u16),
    ]);
    for (n, entry) in split_entries(text).enumerate() {
        if n == MAX_ENTRIES {
            warn(Concern::Other, &"ACL left out: it has too many entries");
            return None;
        }
        let Some((subject, rights)) = parse_entry(entry) else {
            let entry = Escaped(entry);
            warn(
                Concern::Other,
                &format_args!("ACL left out: an entry is bad, or of an unknown name: {entry}"),
            );
            return None;
        };
        entries.insert(subject, rights);
    }
    // An ACL that names anyone must have a mask. The one added here takes no right away.
    if entries.keys().any(|subject| subject.id != NO_ID) {
        let mut mask = 0;
        for (subject, rights) in &entries {
            if matches!(subject.tag, NAMED_USER | OWNING_GROUP | NAMED_GROUP) {
                mask |= rights;
            }
        }
        entries.entry(Subject::unnamed(MASK)).or_insert(mask);
    }
    let entries =
        entries.into_iter().map(|(Subject { tag, id }, rights)| Entry { tag, rights, id });
    Some(acl::encode(&Vec::from_iter(entries)))
}

/// Entries are separated by newlines or commas, and `#` starts a comment.
fn split_entries(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
        .filter_map(|line| line.split(|&byte| byte == b'#').next())
        .flat_map(|line| line.split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|entry| !entry.is_empty())
}

/// Returns whom an entry is about, and their rights. A name is looked up on this host, unless its
/// number follows the rights.
fn parse_entry(entry: &[u8]) -> Option<(Subject, u16)> {
    let entry = String::from_utf8_lossy(entry);
    let (word, who, letters, number) = match Vec::from_iter(entry.split(':').map(str::trim))[..] {
        [word, letters] => (word, "", letters, None),
        [word, who, letters] => (word, who, letters, None),
        [word, who, letters, number] => (word, who, letters, Some(number)),
        _ => return None,
    };
    let tag = match (word, who) {
        ("user" | "u", "") => OWNER,
        ("user" | "u", _) => NAMED_USER,
        ("group" | "g", "") => OWNING_GROUP,
        ("group" | "g", _) => NAMED_GROUP,
        ("mask" | "m", "") => MASK,
        ("other" | "o", "") => OTHER,
        _ => return None,
    };
    let id = if who.is_empty() {
        NO_ID
    } else {
        match number.unwrap_or(who).parse() {
            Ok(NO_ID) => return None,
            Ok(id) => id,
            Err(_) if tag == NAMED_USER => User::from_name(who).ok()??.uid.as_raw(),
            Err(_) => Group::from_name(who).ok()??.gid.as_raw(),
        }
    };
    let mut rights = 0;
    for (bit, letter) in RIGHTS {
        if letters.contains(letter) {
            rights |= bit;
        }
    }
    Some((Subject { tag, id }, rights))
}

/// The pax records for Solaris's header of type `A`: a number that says which kind of ACL, a zero,
/// and the entries of both ACLs together.
pub fn solaris_records(body: &[u8]) -> Records {
    let entries = text(body.get(text(body).len() + 1..).unwrap_or_default());
    let is_posix = body.starts_with(b"1") || body.starts_with(b"01");
    if !is_posix {
        return vec![(b"SCHILY.acl.ace".into(), entries.into())];
    }
    let mut access = Vec::new();
    let mut default = Vec::new();
    for entry in entries.split(|&byte| byte == b',') {
        match entry.strip_prefix(b"default") {
            Some(rest) => default.push(rest.strip_prefix(b":").unwrap_or(rest)),
            None => access.push(entry),
        }
    }
    vec![(ACCESS_KEY.into(), access.join(&b',')), (DEFAULT_KEY.into(), default.join(&b','))]
}

#[test]
fn acls_are_sorted_resolved_and_completed() {
    let acl = parse(b"o::r--,user:ghost:rw-:77,group:root:r-x #effective:r--", 0o700, &|_, _| ());
    let text = "user::rwx\nuser:77:rw-\ngroup::---\ngroup:0:r-x\nmask::rwx\nother::r--\n";
    assert_eq!(format(&acl.unwrap()).unwrap(), text);
    assert_eq!(parse(b"user:no-such-user:---", 0o777, &|_, _| ()), None);
}
