//! Reading all file data, to find what cannot be read. Nothing here can be repaired.

use std::ops::Range;

use rangemap::RangeSet;

use crate::error::{Result, sift};
use crate::fs::Fs;
use crate::layout::{BLOCK, BLOCK64, Ino};

/// A file is read this many bytes at a time, as long as that works.
const WINDOW: u64 = 1 << 20;

impl Fs {
    /// Reads `bytes` of a file, which start with a block, and returns those that damage makes
    /// unreadable. `progress` hears of each part that is done.
    pub fn find_damage(
        &self,
        ino: Ino,
        bytes: Range<u64>,
        progress: &dyn Fn(u64),
    ) -> Result<RangeSet<u64>> {
        let is_sound = |start: u64, len: usize| -> Result<bool> {
            Ok(sift(self.read_with(ino, start, len, |_| ()))?.is_ok())
        };
        let mut damaged = RangeSet::new();
        for start in bytes.clone().step_by(WINDOW as usize) {
            let end = bytes.end.min(start + WINDOW);
            if !is_sound(start, (end - start) as usize)? {
                for block in (start..end).step_by(BLOCK) {
                    if !is_sound(block, BLOCK)? {
                        damaged.insert(block..end.min(block + BLOCK64));
                    }
                }
            }
            progress(end - start);
        }
        Ok(damaged)
    }
}
