//! Trying again while a server fails, and giving up.
//!
//! The cache and the kernel each repeat a read that has failed, and many threads may be waiting. So all
//! requests share one outage. Once that has lasted too long, each gets one try, and after a failure the
//! others fail at once for a moment.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long an outage is waited out. A server that has never answered may be a typing error, and gets less.
const PATIENCE: Duration = Duration::from_secs(40);
const FIRST_PATIENCE: Duration = Duration::from_secs(3);
/// The pause between two tries doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// How long requests fail at once after one has given up.
const QUIET: Duration = Duration::from_secs(3);

/// Why a try has failed.
pub enum Fault {
    /// The server is in trouble, and may have asked for a pause.
    Passing {
        cause: String,
        pause: Duration,
    },
    Unreachable(String),
    /// Another try would fail too.
    Final(io::Error),
}

impl Fault {
    pub fn passing(cause: String) -> Self {
        Self::Passing { cause, pause: Duration::ZERO }
    }

    pub fn refusal(cause: &str) -> Self {
        Self::Final(io::Error::other(cause))
    }
}

struct Outage {
    began: Instant,
    /// Nothing is asked before this.
    next_try: Instant,
    cause: String,
    is_given_up: bool,
}

#[derive(Default)]
struct State {
    has_answered: bool,
    outage: Option<Outage>,
}

#[derive(Default)]
pub struct Retry(Mutex<State>);

impl Retry {
    /// Notes that sound bytes have arrived.
    pub fn succeed(&self) {
        *self.0.lock() = State { has_answered: true, outage: None };
    }

    pub fn is_failing(&self) -> bool {
        self.0.lock().outage.is_some()
    }

    /// Runs `attempt` until it succeeds, or is not worth repeating.
    pub fn persist<T>(&self, mut attempt: impl FnMut() -> Result<T, Fault>) -> io::Result<T> {
        let mut backoff = FIRST_PAUSE;
        loop {
            std::thread::sleep(self.wait_before_try()?);
            let began = Instant::now();
            match attempt() {
                Ok(value) => {
                    self.succeed();
                    return Ok(value);
                }
                Err(Fault::Final(error)) => return Err(error),
                Err(Fault::Passing { cause, pause }) => {
                    self.0.lock().has_answered = true;
                    self.fail(began, cause, pause.max(with_jitter(backoff)));
                }
                Err(Fault::Unreachable(cause)) => self.fail(began, cause, with_jitter(backoff)),
            }
            backoff = LONGEST_PAUSE.min(backoff * 2);
        }
    }

    fn wait_before_try(&self) -> io::Result<Duration> {
        let state = self.0.lock();
        let Some(outage) = &state.outage else { return Ok(Duration::ZERO) };
        let wait = outage.next_try.saturating_duration_since(Instant::now());
        if outage.is_given_up && !wait.is_zero() {
            return Err(io::Error::new(ErrorKind::NotConnected, outage.cause.clone()));
        }
        Ok(wait)
    }

    /// Notes that a try which `began` at some time has failed, and that the next should wait for a `pause`.
    fn fail(&self, began: Instant, cause: String, pause: Duration) {
        let mut state = self.0.lock();
        let patience = if state.has_answered { PATIENCE } else { FIRST_PATIENCE };
        // An outage that nobody has met for long may have ended in between.
        let old = state.outage.take().filter(|old| began < old.next_try + PATIENCE);
        if old.is_none() {
            log::info!("{cause}; trying again");
        }
        let mut next_try = Instant::now() + pause.min(2 * PATIENCE);
        let began = old.as_ref().map_or(began, |old| old.began);
        let is_given_up = next_try > began + patience;
        if is_given_up {
            next_try = next_try.max(Instant::now() + QUIET);
        }
        next_try = old.map_or(next_try, |old| next_try.max(old.next_try));
        state.outage = Some(Outage { began, next_try, cause, is_given_up });
    }
}

/// Between half of `pause` and all of it, so that the jobs of a cluster do not come back together.
fn with_jitter(pause: Duration) -> Duration {
    pause / 2 + pause / 512 * u32::from(uuid::Uuid::new_v4().as_bytes()[0])
}
