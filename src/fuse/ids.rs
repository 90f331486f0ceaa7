//! The numbers that the kernel is shown, where they differ from the stored ones.

use std::ops::Range;

use fuser::INodeNo;

use crate::layout::Ino;

/// The kernel calls the root of a mount 1. If that is a subdirectory, the two swap numbers.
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

/// The lines of a process's `uid_map` or `gid_map`: first id inside, first outside, count.
pub fn id_map(process: &str, name: &str) -> Option<Vec<[u32; 3]>> {
    let text = std::fs::read_to_string(format!("{process}/{name}")).ok()?;
    let numbers = Vec::from_iter(text.split_whitespace().filter_map(|number| number.parse().ok()));
    Some(numbers.as_chunks().0.to_vec())
}

/// The map outside all user namespaces.
pub const IDENTITY: [u32; 3] = [0, 0, u32::MAX];

/// User ids, or group ids. The kernel lets nobody change a file whose ids our namespace lacks.
pub struct Ids {
    /// What every file shows.
    forced: Option<u32>,
    /// The stored id that stands for ours, and ours.
    own: (u32, u32),
    known: Vec<Range<u32>>,
    /// Whether an id that is not `known` is shown as ours.
    adopt: bool,
}

impl Ids {
    /// `ours` is this process's id, and `root` that of the root directory. If we had that one outside
    /// our user namespace, the image is our own, and stays so whoever we are in here.
    pub fn new(map: &str, ours: u32, root: u32, forced: Option<u32>, adopt: bool) -> Self {
        let map = id_map("/proc/self", map).unwrap_or(vec![IDENTITY]);
        let known =
            Vec::from_iter(map.iter().map(|&[first, _, count]| first..first.saturating_add(count)));
        let outside = |&[inside, outside, count]: &[u32; 3]| {
            Some(outside + ours.checked_sub(inside).filter(|&n| n < count)?)
        };
        let is_own = map.iter().find_map(outside) == Some(root)
            && !known.iter().any(|ids| ids.contains(&root));
        Self { forced, own: (if is_own { root } else { ours }, ours), known, adopt }
    }

    pub fn is_known(&self, id: u32) -> bool {
        self.known.iter().any(|ids| ids.contains(&id))
    }

    pub fn shown(&self, stored: u32) -> u32 {
        let ours = stored == self.own.0 || self.adopt && !self.is_known(stored);
        self.forced.unwrap_or(if ours { self.own.1 } else { stored })
    }

    pub fn stored(&self, shown: u32) -> u32 {
        if shown == self.own.1 { self.own.0 } else { shown }
    }
}
