//! The numbers that the kernel is shown, where they differ from the stored ones.

use std::ops::Range;

use fuser::INodeNo;
use nix::unistd::{getegid, geteuid};

use super::MountOptions;
use crate::layout::Ino;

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

/// A line of a `uid_map` or `gid_map`: a run of ids, as known inside and outside a user namespace.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct IdRun {
    /// The first id, inside the namespace.
    pub inside: u32,
    /// The first id, outside the namespace.
    pub outside: u32,
    pub count: u32,
}

impl IdRun {
    /// What an `id` of the namespace is outside it, if this run has the id.
    fn to_outside(self, id: u32) -> Option<u32> {
        let position = id.checked_sub(self.inside)?;
        if position < self.count { Some(self.outside + position) } else { None }
    }
}

/// The whole map of a process that is outside all user namespaces.
pub const IDENTITY: IdRun = IdRun { inside: 0, outside: 0, count: u32::MAX };

/// The numbers in a piece of text from `/proc`.
pub fn parse_numbers(text: &str) -> Vec<u32> {
    text.split_whitespace().filter_map(|number| number.parse().ok()).collect()
}

/// Reads the `uid_map` or `gid_map` in a process's directory in `/proc`.
pub fn id_map(process: &str, name: &str) -> Option<Vec<IdRun>> {
    let text = std::fs::read_to_string(format!("{process}/{name}")).ok()?;
    let numbers = parse_numbers(&text);
    let (lines, _) = numbers.as_chunks();
    Some(lines.iter().map(|&[inside, outside, count]| IdRun { inside, outside, count }).collect())
}

/// Translates user ids, or group ids. This is needed because the kernel lets nobody change a file
/// whose ids our user namespace lacks.
pub struct Ids {
    /// The id that every file shows, with `-o uid` or `-o gid`.
    forced: Option<u32>,
    /// This process's id.
    ours: u32,
    /// The id that stands for ours in the image.
    ours_stored: u32,
    /// The ids that our user namespace has.
    known: Vec<Range<u32>>,
    /// Whether an id that is not `known` is shown as ours.
    adopts_unknown: bool,
}

impl Ids {
    /// `root_uid` is the owner of the root directory.
    pub fn users(root_uid: u32, options: &MountOptions) -> Self {
        let ids = Self::new("uid_map", geteuid().as_raw(), root_uid);
        Self { forced: options.uid, adopts_unknown: options.fakeroot, ..ids }
    }

    /// `root_gid` is the group of the root directory.
    pub fn groups(root_gid: u32, options: &MountOptions) -> Self {
        let ids = Self::new("gid_map", getegid().as_raw(), root_gid);
        Self { forced: options.gid, adopts_unknown: options.fakeroot, ..ids }
    }

    /// `ours` is this process's id, and `root` is the root directory's. If `root` is the id that we
    /// have outside our user namespace, the image is our own. It then shows as ours, whichever id
    /// we have inside.
    fn new(map_name: &str, ours: u32, root: u32) -> Self {
        let map = id_map("/proc/self", map_name).unwrap_or(vec![IDENTITY]);
        let known =
            map.iter().map(|run| run.inside..run.inside.saturating_add(run.count)).collect();
        let mut ids = Self { forced: None, ours, ours_stored: ours, known, adopts_unknown: false };
        let ours_outside = map.iter().find_map(|run| run.to_outside(ours));
        if ours_outside == Some(root) && !ids.is_known(root) {
            ids.ours_stored = root;
        }
        ids
    }

    pub fn is_known(&self, id: u32) -> bool {
        self.known.iter().any(|ids| ids.contains(&id))
    }

    /// The id that the kernel is shown for a `stored` one.
    pub fn shown(&self, stored: u32) -> u32 {
        if let Some(forced) = self.forced {
            return forced;
        }
        let is_adopted = self.adopts_unknown && !self.is_known(stored);
        if stored == self.ours_stored || is_adopted { self.ours } else { stored }
    }

    /// The id to store for one that the kernel names.
    pub fn stored(&self, shown: u32) -> u32 {
        if shown == self.ours { self.ours_stored } else { shown }
    }
}
