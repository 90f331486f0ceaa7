//! Deciding which of fuser's threads listens for the next request.
//!
//! Left alone, they all sleep in `read`, and each request pays to wake a cold one. Instead one
//! thread listens, and polls for a moment after each reply, since the next request of a busy
//! program is only microseconds away. The others rest here.
//!
//! That will not do while requests come during slow ones, or most are very slow. Then whoever takes
//! a request first makes sure that a spare thread listens. A watchman catches the first stall.

use std::cell::RefCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

/// How long to poll after a reply.
const POLL: Duration = Duration::from_micros(100);
/// Polling pays only while requests take less than this on average. Beside slower ones it saves
/// little, and takes a processor from the disk's work.
const QUICK: Duration = Duration::from_micros(20);
/// A request that takes this long is worth another thread, if one waits behind it.
const SLOW: Duration = Duration::from_micros(40);
/// For this long after such a meeting, another is expected.
const CROWD: Duration = Duration::from_millis(1);
/// A reply of more bytes than this is slow to copy.
const LONG_REPLY: usize = 128 << 10;
/// Beside requests that take this long on average, waking a spare costs next to nothing.
const SLUGGISH: Duration = Duration::from_micros(200);
/// The longest that a request waits behind a stalled one is two of these. A tick of 1 ms costs
/// random reads 3% in a virtual machine.
const TICK: Duration = Duration::from_millis(4);

pub struct Relay {
    device: OwnedFd,
    /// Polling needs a processor that no client and no other request is using.
    polls: bool,
    state: Mutex<State>,
    called_up: Condvar,
    watchman: Condvar,
    /// Runs once, as soon as any thread finds the connection closed.
    on_close: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct State {
    /// Threads that are listening, or on their way to. Those that have served nothing yet are not
    /// counted, so that one who can report the end is always among them.
    listening: usize,
    serving: usize,
    resting: usize,
    /// Calls that no resting thread has answered yet.
    calls: usize,
    started: u64,
    /// How long the last few dozen requests took, on average.
    pace: Duration,
    /// When a slow request last had company.
    crowded: Option<Instant>,
    watchman_asleep: bool,
    closed: bool,
}

impl State {
    fn needs_spare(&self, now: Instant) -> bool {
        self.pace > SLUGGISH || self.crowded.is_some_and(|then| now - then < CROWD)
    }
}

/// A thread's membership. fuser ends a thread when the connection closes, which drops this.
struct Member(Arc<Relay>);

thread_local!(static MEMBER: RefCell<Option<Member>> = const { RefCell::new(None) });

impl Drop for Member {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// One request being served. Drop it after the reply.
pub struct Turn<'a> {
    relay: &'a Relay,
    began: Instant,
    /// `State::started` when it began.
    number: u64,
    may_rest: bool,
}

impl Turn<'_> {
    pub fn without_rest(mut self) -> Self {
        self.may_rest = false;
        self
    }

    /// Notes whether a slow request has company, before its reply of `bytes`. After the reply, the
    /// same client's next request would pass for that.
    pub fn before_reply(&self, bytes: usize) {
        let (relay, now) = (self.relay, Instant::now());
        if now - self.began > SLOW || bytes > LONG_REPLY {
            let waiting = !relay.events().is_empty();
            let mut state = relay.state.lock();
            if waiting || state.started > self.number {
                state.crowded = Some(now);
                relay.ensure_listener(&mut state);
            }
        }
    }
}

impl Relay {
    pub fn new(device: OwnedFd, poll: bool, on_close: impl Fn() + Send + Sync + 'static) -> Self {
        Self {
            device,
            polls: poll && std::thread::available_parallelism().is_ok_and(|n| n.get() > 1),
            state: Mutex::default(),
            called_up: Condvar::new(),
            watchman: Condvar::new(),
            on_close: Box::new(on_close),
        }
    }

    pub fn begin(self: &Arc<Self>) -> Turn<'_> {
        let known = MEMBER.with_borrow_mut(|member| {
            member.is_some() || member.replace(Member(self.clone())).is_some()
        });
        let mut state = self.state.lock();
        state.listening -= usize::from(known);
        state.serving += 1;
        state.started += 1;
        if std::mem::take(&mut state.watchman_asleep) {
            self.watchman.notify_one();
        }
        let began = Instant::now();
        if state.needs_spare(began) {
            self.ensure_listener(&mut state);
        }
        Turn { relay: self, began, number: state.started, may_rest: true }
    }

    fn ensure_listener(&self, state: &mut State) {
        if state.listening == 0 && state.resting > 0 {
            (state.resting, state.calls) = (state.resting - 1, state.calls + 1);
            state.listening += 1;
            self.called_up.notify_one();
        }
    }

    fn events(&self) -> PollFlags {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        poll(&mut device, PollTimeout::ZERO)
            .ok()
            .and(device[0].revents())
            .unwrap_or(PollFlags::empty())
    }

    /// Whether the kernel still has the filesystem mounted, anywhere.
    pub fn is_connected(&self) -> bool {
        !self.events().contains(PollFlags::POLLERR)
    }

    /// Makes sure that someone listens, until the connection closes. It sleeps while all is idle.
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
        if !std::mem::replace(&mut self.state.lock().closed, true) {
            (self.on_close)();
        }
        self.called_up.notify_all();
        self.watchman.notify_all();
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (relay, ended) = (self.relay, Instant::now());
        let mut state = relay.state.lock();
        state.pace = (state.pace * 31 + (ended - self.began).min(TICK)) / 32;
        state.serving -= 1;
        let polls = relay.polls && state.serving == 0 && state.pace < QUICK;
        // A spare stays, so that taking a request seldom costs a call.
        if state.listening > usize::from(state.needs_spare(ended)) && self.may_rest {
            state.resting += 1;
            relay.called_up.wait_while(&mut state, |state| state.calls == 0 && !state.closed);
            state.calls = state.calls.saturating_sub(1);
            state.listening += usize::from(state.closed);
            return;
        }
        state.listening += 1;
        drop(state);
        while polls && relay.events().is_empty() && ended.elapsed() < POLL {
            std::hint::spin_loop();
        }
    }
}
