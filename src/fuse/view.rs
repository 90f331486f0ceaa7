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
//! Another's file that is shown as the user's cannot be written under `overlay` while it has set-id bits, and
//! the root of a namespace can read it even if the user may only write. In a namespace that we have not made,
//! the user's other groups are unknown, so `chmod g+s` works on any of their files.
//!
//! A file of the second kind is *lent*. The kernel takes the user for its owner, so what only an owner
//! may do is refused by us. Likewise, we take the set-group-id bit from a file whose group is lent.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::unistd::{Gid, getgroups};

use super::MountOptions;
use super::ids::{Ids, OVERFLOW_ID};
use crate::fs::{ACCESS_ACL, Fs, Inode};
use crate::layout::acl::{self, Entry, MASK, NAMED_GROUP, NAMED_USER, OWNING_GROUP, READ, WRITE};

/// A damaged ACL has no entries here. The kernel is shown it as it is, and refuses it.
fn parse_acl(value: &[u8]) -> Vec<Entry> {
    acl::decode(value).unwrap_or_default()
}

/// An ACL with `entries` in Linux's order. Entries for the same id become one, with the rights of all.
fn encode_acl(mut entries: Vec<Entry>) -> Vec<u8> {
    entries.sort_by_key(|entry| (entry.tag, entry.id));
    entries.dedup_by(|next, kept| {
        let is_same = next.tag == kept.tag && next.id == kept.id;
        if is_same {
            kept.rights |= next.rights;
        }
        is_same
    });
    acl::encode(&entries)
}

/// This process's supplementary groups. The overflow id stands for each that its user namespace lacks.
pub fn own_groups() -> Vec<u32> {
    getgroups().unwrap_or_default().into_iter().map(Gid::as_raw).collect()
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
    /// The user's supplementary groups, as `own_groups` has found them.
    member_of: Vec<u32>,
    /// Whether files may be lent. That is needless on a read-only mount.
    lends: bool,
    /// Bit `n` is set once a file has been shown with our group in place of its own, and with `n` as the rights
    /// of its group and of others.
    masked_modes: AtomicU64,
}

impl View {
    pub fn new(root: &Inode, options: &MountOptions) -> Self {
        let (users, groups) = Ids::for_root(root, options);
        let member_of = options.member_of.clone().unwrap_or_else(own_groups);
        Self { users, groups, member_of, lends: !options.is_read_only(), masked_modes: 0.into() }
    }

    /// Whether the namespace has every id, under its own number.
    pub fn is_plain(&self) -> bool {
        self.users.is_identity() && self.groups.is_identity()
    }

    /// Whether a file may show other ids than it has.
    pub fn hides_ids(&self) -> bool {
        !self.is_plain() || self.users.forced.or(self.groups.forced).is_some()
    }

    fn is_member(&self, stored_gid: u32) -> bool {
        self.groups.translate(stored_gid) == Some(self.groups.ours)
            || (stored_gid != OVERFLOW_ID && self.member_of.contains(&stored_gid))
    }

    /// Whether the user is in the file's group, or in the one that `-o gid` gives it.
    fn is_in_group_of(&self, ip: &Inode) -> bool {
        match self.groups.forced {
            Some(gid) => gid == self.groups.ours || self.is_member(gid),
            None => self.is_member(ip.gid),
        }
    }

    /// Whether the file's group is *lent*: our namespace lacks it, and the user is not in it. It may be
    /// shown as the user's own all the same. A user with groups that we cannot name may be in any group.
    pub fn has_lent_group(&self, ip: &Inode) -> bool {
        let is_in_namespace = self.groups.is_known(self.groups.shown(ip.gid));
        let may_be_member = self.is_in_group_of(ip) || self.member_of.contains(&OVERFLOW_ID);
        !is_in_namespace && !may_be_member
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
            && (shown.uid == self.users.ours || self.is_in_group_of(ip))
        {
            shown.gid = self.groups.ours;
            self.masked_modes.fetch_or(1 << (ip.mode & 0o77), Relaxed);
        }
        shown
    }

    pub fn has_masked_a_group(&self) -> bool {
        self.masked_modes.load(Relaxed) != 0
    }

    /// Whether a program may have copied `permissions` from a file that only seems to have our group, and they
    /// let the group read what others may not.
    pub fn is_ambiguous(&self, permissions: u32) -> bool {
        permissions & (libc::S_IRGRP | libc::S_IROTH) == libc::S_IRGRP
            && self.masked_modes.load(Relaxed) >> (permissions & 0o77) & 1 != 0
    }

    /// The rights that the stored ids give our user to a file that is not theirs.
    fn rights_as_stranger(&self, fs: &Fs, ip: &Inode) -> u16 {
        let group_class = (ip.mode >> 3 & 7) as u16;
        let others = (ip.mode & 7) as u16;
        // Attributes that cannot be read may hold an ACL that bars the user.
        let Ok(mut xattrs) = fs.xattrs(ip.ino) else { return 0 };
        let Some(acl) = xattrs.remove(ACCESS_ACL) else {
            return if self.is_in_group_of(ip) { group_class } else { others };
        };
        let mut by_groups = None;
        for Entry { tag, rights, id } in parse_acl(&acl) {
            // With an ACL, the mode's group class is the mask.
            let rights = rights & group_class;
            if tag == NAMED_USER && self.users.translate(id) == Some(self.users.ours) {
                return rights;
            }
            if tag == NAMED_GROUP && self.is_member(id)
                || tag == OWNING_GROUP && self.is_in_group_of(ip)
            {
                by_groups = Some(by_groups.unwrap_or(0) | rights);
            }
        }
        by_groups.unwrap_or(others)
    }

    /// The id that our namespace has for the one in a stored entry, if any.
    fn translate(&self, entry: Entry) -> Option<u32> {
        match entry.tag {
            NAMED_USER => self.users.translate(entry.id),
            NAMED_GROUP => self.groups.translate(entry.id),
            _ => Some(entry.id),
        }
    }

    /// The `stored` ACL of `ip` as the kernel is shown it.
    pub fn show_acl(&self, ip: &Inode, stored: &[u8]) -> Vec<u8> {
        // An owner needs no entry to get in, and could mistake one for their own group's and change it.
        let is_own = self.users.shown(ip.uid) == self.users.ours;
        let Some(entries) = acl::decode(stored) else { return stored.into() };
        let mut shown = Vec::new();
        for entry in entries {
            if let Some(id) = self.translate(entry) {
                shown.push(Entry { id, ..entry });
            } else if entry.tag == NAMED_GROUP && self.is_member(entry.id) && !is_own {
                shown.push(Entry { id: self.groups.ours, ..entry });
            }
        }
        encode_acl(shown)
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
                    NAMED_USER => self.users.stored(entry.id),
                    NAMED_GROUP => self.groups.stored(entry.id),
                    _ => entry.id,
                };
                stored.push(Entry { id, ..entry });
            } else if earlier.iter().fold(0, |all, other| all | other.rights) == entry.rights {
                stored.extend(earlier);
            } else {
                stored.extend(earlier.iter().map(|&other| Entry { rights: entry.rights, ..other }));
            }
        }
        // Without a mask it can have no named entries, so the user has asked for none.
        if stored.iter().any(|entry| entry.tag == MASK) {
            stored.extend(old_entries.iter().filter(|&&entry| self.translate(entry).is_none()));
        }
        encode_acl(stored)
    }
}
