//! Trying again while a server fails, and giving up.
//!
//! The cache and the kernel each repeat a read that has failed, and many threads may be waiting. So all
//! requests share one outage. Once that has lasted too long, each gets one try, and after a failure the
//! others fail at once for a moment. If only some bytes keep failing, the same holds for those alone.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long an outage is waited out. A server that has never answered may be a typing error, and gets less.
const PATIENCE: Duration = Duration::from_secs(40);
const FIRST_PATIENCE: Duration = Duration::from_secs(3);
/// The longest pause that is waited out if the server asks for it.
const LONGEST_ASKED: Duration = Duration::from_secs(65);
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

    /// The pause that the server has asked for.
    pub fn pause(&self) -> Duration {
        match self {
            Self::Passing { pause, .. } => *pause,
            _ => Duration::ZERO,
        }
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
    /// The bytes that have been given up, and until when.
    given_up: Vec<(Range<u64>, Instant)>,
}

#[derive(Default)]
pub struct Retry(Mutex<State>);

impl Retry {
    /// Notes that sound bytes have arrived.
    pub fn succeed(&self) {
        let mut state = self.0.lock();
        state.has_answered = true;
        state.outage = None;
    }

    pub fn is_failing(&self) -> bool {
        self.0.lock().outage.is_some()
    }

    /// Makes an `attempt` at some `bytes` until it succeeds, or is not worth repeating.
    pub fn persist<T>(
        &self,
        bytes: &Range<u64>,
        mut attempt: impl FnMut() -> Result<T, Fault>,
    ) -> io::Result<T> {
        let mut backoff = FIRST_PAUSE;
        let mut first_failure = None;
        loop {
            std::thread::sleep(self.wait_before_try(bytes)?);
            let began = Instant::now();
            let fault = match attempt() {
                Ok(value) => {
                    self.succeed();
                    return Ok(value);
                }
                Err(fault) => fault,
            };
            let pause = fault.pause().max(with_jitter(backoff));
            let cause = match fault {
                Fault::Final(error) => return Err(error),
                Fault::Unreachable(cause) => cause,
                Fault::Passing { cause, pause } => {
                    self.0.lock().has_answered = true;
                    if pause.is_zero() {
                        cause
                    } else {
                        format!("{cause}, and asks for a pause of {} s", pause.as_secs())
                    }
                }
            };
            self.fail(began, cause.clone(), pause);
            if first_failure.get_or_insert(began).elapsed() > PATIENCE {
                self.0.lock().given_up.push((bytes.clone(), Instant::now() + QUIET));
                return Err(io::Error::new(ErrorKind::NotConnected, cause));
            }
            backoff = LONGEST_PAUSE.min(backoff * 2);
        }
    }

    fn wait_before_try(&self, bytes: &Range<u64>) -> io::Result<Duration> {
        let mut state = self.0.lock();
        state.given_up.retain(|(_, until)| Instant::now() < *until);
        if state
            .given_up
            .iter()
            .any(|(failed, _)| failed.start < bytes.end && bytes.start < failed.end)
        {
            return Err(io::Error::new(
                ErrorKind::NotConnected,
                "the server has just failed to send this",
            ));
        }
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
        let patience = if pause <= LONGEST_ASKED && pause > LONGEST_PAUSE {
            patience.max(pause + QUIET)
        } else {
            patience
        };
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
