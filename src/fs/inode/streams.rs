//! Noticing that a read follows an earlier one, and how far to read ahead of it.

use std::ops::Range;

use crate::layout::BLOCK64;

/// The smallest window, in blocks. A random read that happens to follow another wastes this much.
pub const FIRST_WINDOW: u32 = 4;

/// One reader's progress.
#[derive(Clone, Copy, Default)]
struct Stream {
    /// The byte after its furthest read. 0 in an unused entry.
    next: u64,
    window: u32,
    /// The block up to which reading has been started.
    ahead: u32,
}

/// The latest streams, newest first, since several readers may be at work.
#[derive(Default)]
pub struct Streams([Stream; 4]);

impl Streams {
    /// Records a read of `bytes`. If it follows another, within `hop` bytes, returns the blocks to
    /// read ahead now.
    pub fn advance(&mut self, bytes: &Range<u64>, hop: u64, cap: u32) -> Option<Range<u32>> {
        let len = bytes.end - bytes.start;
        // The kernel sends its own large requests several at a time, and they overtake each other.
        let slack =
            |stream: &Stream| if stream.window > 0 && len > 4 * BLOCK64 { 4 * len } else { 0 };
        let follows = |stream: &Stream| {
            stream.next > 0 && stream.next.abs_diff(bytes.start) <= slack(stream).max(hop)
        };
        let found = self.0.iter().position(follows);
        let index = found.unwrap_or(self.0.len() - 1);
        self.0[..=index].rotate_right(1);
        let stream = &mut self.0[0];
        if found.is_none() {
            *stream = Stream { next: bytes.end, window: 0, ahead: 0 };
            return None;
        }
        stream.next = stream.next.max(bytes.end);
        let reader = stream.next.div_ceil(BLOCK64) as u32;
        let from = stream.ahead.max(reader);
        stream.ahead = from;
        if from - reader <= stream.window {
            stream.window =
                (stream.window * 2).max(FIRST_WINDOW).max((len / BLOCK64) as u32).min(cap);
            stream.ahead = from.saturating_add(stream.window);
        }
        Some(from..stream.ahead)
    }
}
