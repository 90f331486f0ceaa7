//! The numbers that the kernel is shown, where they differ from the stored ones.

use fuser::INodeNo;
use nix::unistd::{getegid, geteuid};

use super::MountOptions;
use crate::fs::Inode;
use crate::layout::Ino;
use crate::sys::proc::{IDENTITY, IdRun, Process};

/// Translates inode numbers. To the kernel, the root of a mount is always number 1. If a
/// subdirectory is mounted, it and the image's root swap numbers.
#[derive(Clone, Copy)]
pub struct Numbers {
    pub root: Ino,
}

impl Numbers {
    fn swap(self, number: u32) -> u32 {
        match number {
            1 => self.root.0,
            _ if number == self.root.0 => 1,
            _ => number,
        }
    }

    pub fn ino(self, node: INodeNo) -> Ino {
        Ino(self.swap(node.0 as u32))
    }

    pub fn node(self, ino: Ino) -> INodeNo {
        INodeNo(self.swap(ino.0).into())
    }
}

impl IdRun {
    /// What an `id` of the namespace is outside it, if this run has the id.
    fn to_outside(self, id: u32) -> Option<u32> {
        let position = id.checked_sub(self.inside)?;
        if position < self.count { Some(self.outside + position) } else { None }
    }
}

/// What a user namespace shows for an id that it lacks.
pub const OVERFLOW_ID: u32 = 65534;

/// Translates user ids, or group ids. This is needed because the kernel lets nobody change a file
/// whose ids our user namespace lacks.
pub struct Ids {
    /// The id that every file shows, with `-o uid` or `-o gid`.
    pub forced: Option<u32>,
    /// This process's id.
    pub ours: u32,
    /// The id that stands for ours in the image: the same, or what it is outside our user namespace.
    ours_stored: u32,
    /// The ids that our user namespace has.
    map: Vec<IdRun>,
    /// Whether an id that it lacks is shown as ours.
    adopts_unknown: bool,
}

impl Ids {
    /// The translations of users and of groups. If the `root` directory has an id that we have outside
    /// our user namespace, the image is our own. It then shows as ours, whichever ids we have inside.
    pub fn for_root(root: &Inode, options: &MountOptions) -> (Self, Self) {
        let mut users = Self::new("uid_map", geteuid().as_raw(), options.uid, options);
        let mut groups = Self::new("gid_map", getegid().as_raw(), options.gid, options);
        let is_own = users.outside(users.ours) == Some(root.uid);
        if is_own {
            users.store_outside_id();
        }
        if is_own || groups.outside(groups.ours) == Some(root.gid) {
            groups.store_outside_id();
        }
        (users, groups)
    }

    fn new(map_name: &str, ours: u32, forced: Option<u32>, options: &MountOptions) -> Self {
        let map = Process::This.id_map(map_name).unwrap_or(vec![IDENTITY]);
        Self { forced, ours, ours_stored: ours, map, adopts_unknown: options.fakeroot }
    }

    fn store_outside_id(&mut self) {
        let Some(outside) = self.outside(self.ours) else { return };
        // podman's keep-id nests two namespaces, and the user is 0 in the outer one. An image that
        // belongs to 0 is root's all the same.
        let is_nested = outside == 0 && self.is_known(0);
        if !is_nested {
            self.ours_stored = outside;
        }
    }

    /// What an `id` of our namespace is outside it.
    fn outside(&self, id: u32) -> Option<u32> {
        self.map.iter().find_map(|run| run.to_outside(id))
    }

    /// Whether we are outside all user namespaces.
    pub fn is_identity(&self) -> bool {
        self.map == [IDENTITY]
    }

    pub fn is_known(&self, id: u32) -> bool {
        self.outside(id).is_some()
    }

    /// The id that our namespace has for a `stored` one, if any. It undoes `stored`.
    pub fn translate(&self, stored: u32) -> Option<u32> {
        if stored == self.ours_stored {
            return Some(self.ours);
        }
        if self.is_known(stored) {
            return Some(stored);
        }
        // What is left is the outside number of our own id, or of the id whose number we have taken.
        [self.ours, self.ours_stored].into_iter().find(|&id| self.outside(id) == Some(stored))
    }

    /// The id that the kernel is shown for a file's `stored` one.
    pub fn shown(&self, stored: u32) -> u32 {
        let fallback = if self.adopts_unknown { self.ours } else { stored };
        self.forced.or(self.translate(stored)).unwrap_or(fallback)
    }

    /// The id to store for one that the kernel names.
    pub fn stored(&self, shown: u32) -> u32 {
        if shown == self.ours {
            self.ours_stored
        } else if shown == self.ours_stored {
            // Rootless podman has another user with this number, which in the image means us.
            self.outside(shown).unwrap_or(shown)
        } else {
            shown
        }
    }

    /// The id to store, if any, when a `chown` names `new` for a file that shows `old`. Programs often
    /// name the id that they have seen, and that must not replace the stored one behind it.
    pub fn stored_by_chown(&self, new: u32, old: u32) -> Option<u32> {
        let shows_all_as_one = self.forced.is_some() || self.adopts_unknown;
        if new == old && !shows_all_as_one { None } else { Some(self.stored(new)) }
    }
}
