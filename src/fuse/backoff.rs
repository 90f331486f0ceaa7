//! Deciding whether to poll after a reply.
//!
//! A poll pays only if the next request comes during it. That does not happen if the program is
//! computing, or if it waits for the very processor that the poll occupies. So a failed poll is
//! followed by a pause, in which replies get no poll. Pauses grow while polls fail, and shrink while they
//! succeed.

/// At least one reply in this many is followed by a poll, to learn whether polling pays again.
const LONGEST_PERIOD: u32 = 64;

pub struct Backoff {
    /// One more than the next pause. Each failure doubles it, and each success halves it.
    period: u32,
    /// How many more replies go without a poll.
    pause: u32,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { period: 1, pause: 0 }
    }
}

impl Backoff {
    /// Counts a reply, and returns whether a poll should follow it.
    pub fn allows_poll(&mut self) -> bool {
        if self.pause == 0 {
            return true;
        }
        self.pause -= 1;
        false
    }

    /// Notes that a request has come during a poll.
    pub fn note_success(&mut self) {
        self.period = self.period.div_ceil(2);
    }

    /// Notes that a poll has run out of time.
    pub fn note_failure(&mut self) {
        self.pause = self.period - 1;
        self.period = LONGEST_PERIOD.min(self.period * 2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 6,400 replies get a poll, if `succeeds` tells the outcome of each reply's.
    fn count_polls(backoff: &mut Backoff, succeeds: impl Fn(u32) -> bool) -> u32 {
        let mut polls = 0;
        for reply in 0..6400 {
            if backoff.allows_poll() {
                polls += 1;
                if succeeds(reply) { backoff.note_success() } else { backoff.note_failure() }
            }
        }
        polls
    }

    #[test]
    fn a_lone_failure_costs_no_poll() {
        assert_eq!(count_polls(&mut Backoff::default(), |reply| reply % 10 != 0), 6400);
    }

    #[test]
    fn polls_become_rare_while_they_fail_and_come_back_when_they_succeed() {
        let mut backoff = Backoff::default();
        // Six polls bring the period up to 64, and the seventh is at reply 63.
        assert_eq!(count_polls(&mut backoff, |_| false), 6 + 100);
        assert_eq!(count_polls(&mut backoff, |_| true), 6400 - 63);
    }
}
