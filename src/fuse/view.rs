//! Owners, modes and ACLs as the kernel is shown them.
//!
//! The kernel checks permissions, but only in ids that our user namespace has. It refuses every change
//! to a file with any other owner or group, and every use of an ACL that names one. So those ids are
//! replaced by our own wherever that gives our user the access that the stored ids give:
//!
//! | Stored, and lacking in the namespace | Shown |
//! |---|---|
//! | A group that the user is in, or the group of the user's own file | The user's own group |
//! | The owner of a file that the user may write to | The user, with the user's rights as the owner's |
//! | A group that the user is in, in the ACL of another's file | The user's own group |
//! | Any other id in an ACL | Nothing: the entry is hidden, and is kept when the ACL is set |
//!
//! A file of the second kind is *lent*. The kernel takes the user for its owner, so what only an owner
//! may do is refused by us.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::MountOptions;
use super::ids::Ids;
use crate::fs::{ACCESS_ACL, Fs, Inode};

const ACL_HEADER: usize = 4;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const READ: u16 = 4;
const WRITE: u16 = 2;

/// An entry of an ACL, in Linux's form.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct AclEntry {
    tag: u16,
    rights: u16,
    id: u32,
}

fn parse_acl(acl: &[u8]) -> Vec<AclEntry> {
    let entries = acl.get(ACL_HEADER..).unwrap_or_default().chunks_exact(size_of::<AclEntry>());
    entries.filter_map(|bytes| AclEntry::read_from_bytes(bytes).ok()).collect()
}

/// An ACL with the header of `original`, and with `entries` in Linux's order. Entries for the same id
/// become one, with the rights of all.
fn encode_acl(original: &[u8], mut entries: Vec<AclEntry>) -> Vec<u8> {
    entries.sort_by_key(|entry| (entry.tag, entry.id));
    entries.dedup_by(|next, kept| {
        let is_same = next.tag == kept.tag && next.id == kept.id;
        if is_same {
            kept.rights |= next.rights;
        }
        is_same
    });
    [&original[..original.len().min(ACL_HEADER)], entries.as_bytes()].concat()
}

pub struct Shown {
    pub uid: u32,
    pub gid: u32,
    pub permissions: u32,
    pub is_lent: bool,
}

pub struct View {
    pub users: Ids,
    pub groups: Ids,
    /// The groups that the user had before our namespace was made, if they are known.
    member_of: Vec<u32>,
    /// Whether files may be lent. That is needless on a read-only mount.
    lends: bool,
}

impl View {
    pub fn new(root: &Inode, options: &MountOptions) -> Self {
        let (users, groups) = Ids::for_root(root, options);
        Self { users, groups, member_of: options.member_of.clone(), lends: !options.is_read_only() }
    }

    /// Whether the namespace has every id, under its own number.
    pub fn is_plain(&self) -> bool {
        self.users.is_identity() && self.groups.is_identity()
    }

    fn is_member(&self, stored_gid: u32) -> bool {
        self.groups.translate(stored_gid) == Some(self.groups.ours)
            || self.member_of.contains(&stored_gid)
    }

    pub fn show(&self, fs: &Fs, ip: &Inode) -> Shown {
        let mut shown = Shown {
            uid: self.users.shown(ip.uid),
            gid: self.groups.shown(ip.gid),
            permissions: ip.permissions(),
            is_lent: false,
        };
        if self.lends && !self.users.is_known(shown.uid) {
            let mut rights = self.rights_as_stranger(fs, ip);
            if rights & WRITE != 0 {
                if rights & READ != 0 && !ip.is_dir() {
                    // git would record the loss of this bit. Whoever can read a file can run a copy.
                    rights |= (ip.mode >> 6 & 1) as u16;
                }
                shown.uid = self.users.ours;
                shown.permissions = shown.permissions & !0o700 | u32::from(rights) << 6;
                shown.is_lent = true;
            }
        }
        if !self.groups.is_known(shown.gid)
            && (shown.uid == self.users.ours || self.is_member(ip.gid))
        {
            shown.gid = self.groups.ours;
        }
        shown
    }

    /// The rights that the stored ids give our user to a file that is not theirs.
    fn rights_as_stranger(&self, fs: &Fs, ip: &Inode) -> u16 {
        let group_class = (ip.mode >> 3 & 7) as u16;
        let others = (ip.mode & 7) as u16;
        // A damaged ACL fails the kernel's own check, so it does not matter here.
        let acl = if ip.xattr == 0 { None } else { fs.getxattr(ip.ino, ACCESS_ACL).ok() };
        let Some(acl) = acl else {
            return if self.is_member(ip.gid) { group_class } else { others };
        };
        let mut by_groups = None;
        for AclEntry { tag, rights, id } in parse_acl(&acl) {
            // With an ACL, the mode's group class is the mask.
            let rights = rights & group_class;
            if tag == USER && self.users.translate(id) == Some(self.users.ours) {
                return rights;
            }
            if tag == GROUP && self.is_member(id) || tag == OWNING_GROUP && self.is_member(ip.gid) {
                by_groups = Some(by_groups.unwrap_or(0) | rights);
            }
        }
        by_groups.unwrap_or(others)
    }

    /// The id that our namespace has for the one in a stored entry, if any.
    fn translate(&self, entry: AclEntry) -> Option<u32> {
        match entry.tag {
            USER => self.users.translate(entry.id),
            GROUP => self.groups.translate(entry.id),
            _ => Some(entry.id),
        }
    }

    /// The `stored` ACL of `ip` as the kernel is shown it.
    pub fn show_acl(&self, ip: &Inode, stored: &[u8]) -> Vec<u8> {
        // An owner needs no entry to get in, and could mistake one for their own group's and change it.
        let is_own = self.users.shown(ip.uid) == self.users.ours;
        let mut shown = Vec::new();
        for entry in parse_acl(stored) {
            if let Some(id) = self.translate(entry) {
                shown.push(AclEntry { id, ..entry });
            } else if entry.tag == GROUP && self.is_member(entry.id) && !is_own {
                shown.push(AclEntry { id: self.groups.ours, ..entry });
            }
        }
        encode_acl(stored, shown)
    }

    /// The ACL to store when a file's owner replaces the stored one, `old`, with `new`. An entry that
    /// was shown keeps its stored id, and one that was hidden stays.
    pub fn store_acl(&self, old: &[u8], new: &[u8]) -> Vec<u8> {
        let old_entries = parse_acl(old);
        let mut stored = Vec::new();
        for entry in parse_acl(new) {
            // Two stored ids may show as one.
            let mut earlier = old_entries.clone();
            earlier
                .retain(|other| other.tag == entry.tag && self.translate(*other) == Some(entry.id));
            if earlier.is_empty() {
                let id = match entry.tag {
                    USER => self.users.stored(entry.id),
                    GROUP => self.groups.stored(entry.id),
                    _ => entry.id,
                };
                stored.push(AclEntry { id, ..entry });
            } else if earlier.iter().fold(0, |all, other| all | other.rights) == entry.rights {
                stored.extend(earlier);
            } else {
                stored.extend(
                    earlier.iter().map(|&other| AclEntry { rights: entry.rights, ..other }),
                );
            }
        }
        // Without a mask it can have no named entries, so the user has asked for none.
        if stored.iter().any(|entry| entry.tag == MASK) {
            stored.extend(old_entries.iter().filter(|&&entry| self.translate(entry).is_none()));
        }
        encode_acl(new, stored)
    }
}
