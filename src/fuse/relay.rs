//! Deciding which of fuser's threads listens for the next request.
//!
//! Left alone, they all sleep in `read`, and each request pays to wake a cold one. Instead one
//! thread listens, and polls for a moment after each reply, since the next request of a busy
//! program is only microseconds away. The others rest here.
//!
//! One listener is not enough when requests arrive during slow ones, or when most requests are very
//! slow. In those cases a thread that takes a request first makes sure that a spare thread listens.
//! The first stall comes without warning, so a watchman thread looks for it and wakes a listener.

use std::cell::RefCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

use super::MountOptions;
use super::backoff::Backoff;

/// How long to poll after a reply.
const POLL: Duration = Duration::from_micros(100);
/// A request that takes this long is worth another thread, if one waits behind it.
const SLOW: Duration = Duration::from_micros(40);
/// After a request has arrived during a slow one, more are expected to do so for this long.
const CROWD: Duration = Duration::from_millis(1);
/// A reply of at least this many bytes is slow to copy. No polling follows it, which leaves the
/// processors to a stream's reader and its read-ahead.
const LONG_REPLY: usize = 128 << 10;
/// Beside requests that take this long on average, waking a spare costs next to nothing.
const SLUGGISH: Duration = Duration::from_micros(200);
/// How often the watchman looks. A request waits at most two ticks behind a stalled one. A tick of
/// 1 ms costs random reads 3% in a virtual machine.
const TICK: Duration = Duration::from_millis(4);

pub struct Relay {
    device: OwnedFd,
    /// Whether polling is allowed. It needs a processor that no client and no other request is
    /// using.
    may_poll: bool,
    state: Mutex<State>,
    /// Resting threads wait here for a wakeup.
    woken: Condvar,
    watchman: Condvar,
    /// Runs once, as soon as any thread finds the connection closed.
    on_close: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct State {
    /// Threads that are listening, or about to. A thread that has served nothing yet is not
    /// counted, because it has no `Member`. So there is always a listener that can report the
    /// connection's end.
    listening: usize,
    serving: usize,
    resting: usize,
    /// Wakeups that have been sent, and that no resting thread has taken yet.
    wakeups: usize,
    /// How many requests have begun.
    started: u64,
    /// How long the last few dozen requests took, on average.
    pace: Duration,
    /// When a request last arrived during a slow one.
    crowded: Option<Instant>,
    backoff: Backoff,
    watchman_asleep: bool,
    closed: bool,
}

impl State {
    fn needs_spare(&self, now: Instant) -> bool {
        self.pace > SLUGGISH || self.crowded.is_some_and(|then| now - then < CROWD)
    }
}

/// Each thread that has served a request has one of these. fuser ends its threads when the
/// connection closes, so dropping it tells the relay of that.
struct Member {
    relay: Arc<Relay>,
}

thread_local!(static MEMBER: RefCell<Option<Member>> = const { RefCell::new(None) });

impl Drop for Member {
    fn drop(&mut self) {
        self.relay.close();
    }
}

/// One request being served. Drop it after the reply.
pub struct Turn<'a> {
    relay: &'a Relay,
    began: Instant,
    /// `State::started` when it began.
    number: u64,
    may_rest: bool,
    has_long_reply: bool,
}

impl Turn<'_> {
    /// Makes the thread go on after this turn, even if enough others are listening.
    pub fn without_rest(mut self) -> Self {
        self.may_rest = false;
        self
    }

    /// If this request was slow, notes whether another one arrived meanwhile. Call it before
    /// sending the reply, which has `bytes` bytes. After the reply, the same client's next request
    /// would be mistaken for such an arrival.
    pub fn before_reply(&mut self, bytes: usize) {
        let relay = self.relay;
        let now = Instant::now();
        self.has_long_reply = bytes >= LONG_REPLY;
        if now - self.began > SLOW || self.has_long_reply {
            let request_waits = !relay.events().is_empty();
            let mut state = relay.state.lock();
            if request_waits || state.started > self.number {
                state.crowded = Some(now);
                relay.ensure_listener(&mut state);
            }
        }
    }
}

impl Relay {
    pub fn new(
        device: OwnedFd,
        options: &MountOptions,
        on_close: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self {
            device,
            may_poll: !options.no_poll
                && std::thread::available_parallelism().is_ok_and(|n| n.get() > 1),
            state: Mutex::default(),
            woken: Condvar::new(),
            watchman: Condvar::new(),
            on_close: Box::new(on_close),
        }
    }

    /// Makes this thread a member. Returns whether it was one already.
    fn enrol(self: &Arc<Self>) -> bool {
        MEMBER.with_borrow_mut(|member| {
            let was_member = member.is_some();
            if !was_member {
                *member = Some(Member { relay: self.clone() });
            }
            was_member
        })
    }

    /// Notes that this thread has stopped listening, to serve a request.
    pub fn begin(self: &Arc<Self>) -> Turn<'_> {
        let was_counted = self.enrol();
        let mut state = self.state.lock();
        if was_counted {
            state.listening -= 1;
        }
        state.serving += 1;
        state.started += 1;
        if std::mem::take(&mut state.watchman_asleep) {
            self.watchman.notify_one();
        }
        let began = Instant::now();
        if state.needs_spare(began) {
            self.ensure_listener(&mut state);
        }
        Turn { relay: self, began, number: state.started, may_rest: true, has_long_reply: false }
    }

    /// Wakes a resting thread if no thread is listening.
    fn ensure_listener(&self, state: &mut State) {
        if state.listening == 0 && state.resting > 0 {
            state.resting -= 1;
            state.wakeups += 1;
            state.listening += 1;
            self.woken.notify_one();
        }
    }

    fn events(&self) -> PollFlags {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        match poll(&mut device, PollTimeout::ZERO) {
            Ok(_) => device[0].revents().unwrap_or(PollFlags::empty()),
            Err(_) => PollFlags::empty(),
        }
    }

    /// Spins until a request waits, or until the `deadline`. It does not yield: on a busy machine that
    /// would give away a whole time slice, during which no thread listens.
    fn poll_until(&self, deadline: Instant) {
        while Instant::now() < deadline {
            if !self.events().is_empty() {
                self.state.lock().backoff.note_success();
                return;
            }
            std::hint::spin_loop();
        }
        self.state.lock().backoff.note_failure();
    }

    /// Whether the kernel still has the filesystem mounted, anywhere.
    pub fn is_connected(&self) -> bool {
        !self.events().contains(PollFlags::POLLERR)
    }

    /// The watchman's loop, which runs until the connection closes. If no request has begun for a
    /// tick, it makes sure that a thread listens, and sleeps until the next request begins.
    pub fn keep_watch(&self) {
        let mut state = self.state.lock();
        while !state.closed {
            let seen = state.started;
            self.watchman.wait_for(&mut state, TICK);
            if state.started == seen && !state.closed {
                self.ensure_listener(&mut state);
                state.watchman_asleep = true;
                self.watchman.wait(&mut state);
            }
        }
    }

    pub fn close(&self) {
        let was_closed = std::mem::replace(&mut self.state.lock().closed, true);
        if !was_closed {
            (self.on_close)();
        }
        self.woken.notify_all();
        self.watchman.notify_all();
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let relay = self.relay;
        let ended = Instant::now();
        let mut state = relay.state.lock();
        state.pace = (state.pace * 31 + (ended - self.began).min(TICK)) / 32;
        state.serving -= 1;
        // While a spare is needed, this thread listens beside one other. Then taking a request
        // seldom has to wake a thread.
        let spares = if state.needs_spare(ended) { 1 } else { 0 };
        if state.listening > spares && self.may_rest {
            state.resting += 1;
            relay.woken.wait_while(&mut state, |state| state.wakeups == 0 && !state.closed);
            state.wakeups = state.wakeups.saturating_sub(1);
            // `ensure_listener` counts the thread that it wakes as listening. `close` does not.
            if state.closed {
                state.listening += 1;
            }
            return;
        }
        state.listening += 1;
        let is_quiet = state.serving == 0 && !self.has_long_reply;
        if relay.may_poll && is_quiet && state.backoff.allows_poll() {
            drop(state);
            relay.poll_until(ended + POLL);
        }
    }
}
