//! A POSIX ACL, as Linux keeps it in an extended attribute: a version, and then its entries.

use zerocopy::{FromBytes, Immutable, IntoBytes};

const VERSION: [u8; 4] = 2u32.to_le_bytes();

// The tags that say whom an entry is about. Entries are kept in this order, and then by their ids.
pub const OWNER: u16 = 0x01;
pub const NAMED_USER: u16 = 0x02;
pub const OWNING_GROUP: u16 = 0x04;
pub const NAMED_GROUP: u16 = 0x08;
pub const MASK: u16 = 0x10;
pub const OTHER: u16 = 0x20;

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const EXECUTE: u16 = 1;

/// The id in an entry that names nobody.
pub const NO_ID: u32 = u32::MAX;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    pub tag: u16,
    pub rights: u16,
    pub id: u32,
}

/// The entries of an attribute's `value`, if that is an ACL.
pub fn decode(value: &[u8]) -> Option<Vec<Entry>> {
    let entries = value.strip_prefix(&VERSION)?.chunks(size_of::<Entry>());
    entries.map(|bytes| Entry::read_from_bytes(bytes).ok()).collect()
}

/// Whether Linux would accept these entries as an ACL.
pub fn is_valid(entries: &[Entry]) -> bool {
    let count = |tag| entries.iter().filter(|entry| entry.tag == tag).count();
    let is_named = |entry: &Entry| [NAMED_USER, NAMED_GROUP].contains(&entry.tag);
    let named = entries.iter().filter(|entry| is_named(entry)).count();
    let masks = count(MASK);
    entries.is_sorted_by_key(|entry| entry.tag)
        && [OWNER, OWNING_GROUP, OTHER].map(count) == [1; 3]
        && (masks == 1 || masks + named == 0)
        && entries.len() == 3 + masks + named
        && entries.iter().all(|entry| entry.rights <= READ | WRITE | EXECUTE)
        && entries.iter().all(|entry| !is_named(entry) || entry.id != NO_ID)
}

/// The positions of the entries that the mode mirrors: the others', the group class's and the owner's.
pub fn mirrored(entries: &[Entry]) -> Option<[usize; 3]> {
    let find = |tag| entries.iter().position(|entry| entry.tag == tag);
    Some([find(OTHER)?, find(MASK).or(find(OWNING_GROUP))?, find(OWNER)?])
}

/// The permission bits that an ACL stands for.
pub fn permissions(entries: &[Entry]) -> Option<u32> {
    let mut bits = 0;
    for (class, position) in mirrored(entries)?.into_iter().enumerate() {
        bits |= u32::from(entries[position].rights & 7) << (3 * class);
    }
    Some(bits)
}

/// The rights of a file's own group. If it has an `acl`, the `mode` has only their mask.
pub fn group_rights(mode: u32, acl: Option<&[u8]>) -> u32 {
    let entries = acl.and_then(decode).unwrap_or_default();
    let own = entries.iter().find(|entry| entry.tag == OWNING_GROUP);
    mode >> 3 & own.map_or(7, |entry| entry.rights.into())
}

pub fn encode(entries: &[Entry]) -> Vec<u8> {
    [&VERSION, entries.as_bytes()].concat()
}
