//! Deciding what to fetch before it is asked for.
//!
//! A request to a distant server costs as much time as some megabytes, and files that lie together are
//! used together. So the file is cut into stretches. Each new frame that is read pays for guessing some
//! times its size near it, the nearest stretches first. A job that works in one part of an image soon has
//! all of that, and one that reads here and there fetches little else.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::ops::Range;

pub const STRETCH: u64 = 1 << 20;
/// How many stretches on either side count as near.
const NEAR: u64 = 32;
/// A byte that is read pays for as many as frames have been read near it, up to this.
const MAX_REWARD: u64 = 16;
/// The most guesses that wait. Older ones are of a place that the job has left.
const WAITING: usize = 64;

#[derive(Default)]
pub struct Guesser {
    /// Where each new frame that has been read starts, and its length.
    read: BTreeMap<u64, u64>,
    guessed: BTreeSet<u64>,
    /// The stretches that have been guessed and not begun, the most urgent first.
    waiting: VecDeque<u64>,
    /// The frames that have been guessed, and not read yet.
    unused: HashSet<usize>,
}

impl Guesser {
    /// Notes that a frame is wanted. Returns whether it is new: it is missing, or it has been guessed.
    pub fn note_read(&mut self, frame: usize, bytes: Range<u64>, is_missing: bool) -> bool {
        let is_new = self.unused.remove(&frame) || is_missing;
        if is_new {
            self.read.insert(bytes.start, bytes.end - bytes.start);
            self.guess_around(bytes.start / STRETCH);
        }
        is_new
    }

    fn guess_around(&mut self, stretch: u64) {
        let near = stretch.saturating_sub(NEAR)..stretch + NEAR;
        let read = self.read.range(near.start * STRETCH..near.end * STRETCH);
        let (frames, bytes) =
            read.clone().fold((0, 0), |(frames, bytes), (_, len)| (frames + 1, bytes + len));
        let earned = (bytes * MAX_REWARD.min(frames - 1)).div_ceil(STRETCH) as usize;
        let affordable = earned.saturating_sub(self.guessed.range(near.clone()).count());
        if affordable == 0 {
            return;
        }
        // Readers go forwards, so nothing is guessed before the first place that they have read.
        let first = read.clone().next().map_or(stretch, |(start, _)| start / STRETCH);
        let distance =
            |&other: &u64| if other < stretch { 2 * (stretch - other) } else { other - stretch };
        let mut wanted =
            Vec::from_iter((first..near.end).filter(|other| !self.guessed.contains(other)));
        wanted.sort_by_key(distance);
        wanted.truncate(affordable);
        self.guessed.extend(&wanted);
        self.waiting.extend(wanted);
        self.waiting.make_contiguous().sort_by_key(distance);
        for dropped in self.waiting.drain(self.waiting.len().min(WAITING)..) {
            self.guessed.remove(&dropped);
        }
    }

    pub fn note_guessed(&mut self, frames: &[usize]) {
        self.unused.extend(frames);
    }

    /// The next bytes to fetch, if any are worth it.
    pub fn next(&mut self) -> Option<Range<u64>> {
        let stretch = self.waiting.pop_front()?;
        Some(stretch * STRETCH..(stretch + 1) * STRETCH)
    }
}

#[test]
fn a_stream_is_fetched_ahead_and_lone_or_stored_frames_earn_nothing() {
    let guesses = |step: u64, is_missing| {
        let mut guesser = Guesser::default();
        let mut count = 0;
        for frame in 0..40 {
            guesser.note_read(frame as usize, frame * step..frame * step + STRETCH / 4, is_missing);
            count += std::iter::from_fn(|| guesser.next()).count() as u64;
        }
        count
    };
    assert_eq!(guesses(STRETCH / 4, true), 9 + NEAR);
    assert_eq!((guesses(STRETCH / 4, false), guesses(100 * STRETCH, true)), (0, 0));
}
