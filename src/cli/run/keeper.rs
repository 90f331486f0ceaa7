//! The keeper: the command's parent, which also adopts the command's orphans.
//!
//! It shares its process group with `sixfs run` and the command, and so is a witness. A signal that
//! reaches both `run` and the keeper was sent to the group or to the whole job, and the command has it
//! already. One that reaches only `run` is passed on. That has limits:
//!
//! - A sender who is slow to get from `run` to the keeper makes the command get the signal twice.
//! - A signal to `run` and the keeper but not to the command, as from `pkill -f "sixfs run"`, is lost.
//! - If the command has a process group of its own, every signal is passed on, so one that was sent to each
//!   process arrives twice. So can a real-time signal that is sent to the group just as the command starts.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use nix::poll::PollTimeout;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpgid, getpgrp, getpid};

use super::command::Child;
use super::family::{self, wait_any};
use super::link::{Arrival, Inbox, Link, Message, wait_for_any};
use crate::daemon::signals::is_ignored;

/// A sender that signals a job's processes one by one may reach the keeper this much later than `run`.
const SWEEP: Duration = Duration::from_millis(50);
/// `run` reports a signal within this time, unless it is stopped.
const REPORTED_WITHIN: Duration = Duration::from_secs(1);
/// A signal that comes within this time of the command's end may be the one that has ended it.
const AFTERMATH: Duration = Duration::from_secs(1);
/// How many of its own signals the keeper remembers.
const REMEMBERED: usize = 256;
/// Processes that end this soon after the command do not count as left over.
const STRAGGLING: Duration = Duration::from_millis(100);

/// A job that gets one of these has been told to stop, whatever it does next.
const ORDERS: [Signal; 2] = [Signal::SIGTERM, Signal::SIGHUP];
/// A job may take these in its stride. They have told it to stop only if its command ends by one, or
/// within `OBEYED_WITHIN` of one.
const WARNINGS: [Signal; 6] = {
    use Signal::*;
    [SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGXCPU, SIGALRM]
};
const OBEYED_WITHIN: Duration = Duration::from_secs(5);

fn is_one_of(signals: &[Signal], number: i32) -> bool {
    signals.iter().any(|&signal| signal as i32 == number)
}

pub struct Keeper<'a> {
    run: Pid,
    command: Child,
    link: &'a Link,
    inbox: &'a Inbox,
    /// The signals that have reached the keeper, oldest first. Each is taken off when `run` reports
    /// the same one.
    witnessed: VecDeque<(Arrival, Instant)>,
    ordered_to_stop: bool,
    last_warning: Option<Instant>,
    /// Whether Ctrl-C has been typed, or SIGINT sent, since the command ended.
    interrupted: bool,
    /// Whether `run` has been made to stop with the command.
    suspended: bool,
    /// The command's wait status, and when it ended.
    end: Option<(i32, Instant)>,
}

/// How a job has ended.
pub enum Outcome {
    /// `sixfs run` has been told.
    Reported,
    /// `sixfs run` has been killed, and so has the command.
    Abandoned,
}

impl<'a> Keeper<'a> {
    pub fn new(run: Pid, command: Child, link: &'a Link, inbox: &'a Inbox) -> Self {
        Self {
            run,
            command,
            link,
            inbox,
            witnessed: VecDeque::new(),
            ordered_to_stop: false,
            last_warning: None,
            interrupted: false,
            suspended: false,
            end: None,
        }
    }

    /// Lets the command begin. It is first given the signals that the keeper has had so far, since those
    /// may have come before it was there. One that it has already counts once, unless it is a real-time one.
    fn start_command(&mut self) {
        self.witness();
        for (arrival, _) in &self.witnessed {
            self.signal_command(arrival.number);
        }
        self.command.release();
    }

    /// Looks after the command until the job is over, and tells `run` how it ended.
    pub fn keep(mut self) -> Outcome {
        self.start_command();
        self.reap();
        let (status, ended) = loop {
            if let Some(end) = self.end {
                break end;
            }
            if !self.wait(PollTimeout::NONE) {
                return Outcome::Abandoned;
            }
        };
        if let Some(errno) = self.command.start_error() {
            self.link.send(Message::NotStarted(errno));
            return Outcome::Reported;
        }
        while self.reap() && !self.interrupted {
            // The wrapper of a job that is told to stop may die first, while its workers save.
            let timeout = if self.was_told_to_stop(status, ended) {
                PollTimeout::NONE
            } else if let Some(left) = STRAGGLING.checked_sub(ended.elapsed()) {
                PollTimeout::try_from(left + Duration::from_millis(1)).unwrap_or(PollTimeout::ZERO)
            } else {
                break;
            };
            if !self.wait(timeout) {
                return Outcome::Abandoned;
            }
        }
        let has_leftovers = self.reap();
        self.link.send(Message::Ended { status, has_leftovers });
        Outcome::Reported
    }

    fn was_told_to_stop(&self, status: i32, ended: Instant) -> bool {
        let killer = ExitStatus::from_raw(status).signal().unwrap_or(0);
        self.ordered_to_stop
            || is_one_of(&ORDERS, killer)
            || is_one_of(&WARNINGS, killer)
            || self.last_warning.is_some_and(|then| ended.duration_since(then) < OBEYED_WITHIN)
    }

    /// Waits for a signal or a message, and deals with all that has come. Returns whether `run` is
    /// still there. If not, the command has been killed.
    fn wait(&mut self, timeout: PollTimeout) -> bool {
        wait_for_any(&[self.inbox.as_fd(), self.link.as_fd()], timeout);
        self.witness();
        while self.link.is_ready() {
            match self.link.receive() {
                Some(Message::Signal { arrival, late }) => self.pass_on(arrival, late),
                Some(_) => {}
                None => {
                    self.signal_command(libc::SIGKILL);
                    return false;
                }
            }
        }
        self.reap();
        true
    }

    /// Takes note of the keeper's own signals.
    fn witness(&mut self) {
        for arrival in self.inbox.take_all() {
            if arrival.number == libc::SIGCHLD {
                continue;
            }
            if self.witnessed.len() == REMEMBERED {
                self.witnessed.pop_front();
            }
            self.witnessed.push_back((arrival, Instant::now()));
            self.note(arrival.number);
        }
    }

    /// Takes note of what a signal means for the job.
    fn note(&mut self, number: i32) {
        let Ok(signal) = Signal::try_from(number) else { return };
        if WARNINGS.contains(&signal) {
            self.last_warning = Some(Instant::now());
        } else if ORDERS.contains(&signal) && !is_ignored(signal) {
            self.ordered_to_stop = true;
        }
        if signal == Signal::SIGTSTP && self.end.is_some() {
            // There is no command left whose stop would stop `run`.
            self.link.send(Message::Stopped(number));
        }
        self.interrupted |= signal == Signal::SIGINT && self.has_ended_for(AFTERMATH);
    }

    fn has_ended_for(&self, time: Duration) -> bool {
        self.end.is_some_and(|(_, ended)| ended.elapsed() >= time)
    }

    /// Gives the job a signal that `run` has got, unless it has it already.
    fn pass_on(&mut self, arrival: Arrival, late: bool) {
        if [self.run, getpid()].contains(&Pid::from_raw(arrival.sender)) {
            // We continue `run` when the command continues, and `run` stops itself.
            return;
        }
        if self.has_witnessed(arrival, late) {
            // A command that has made a group of its own, as timeout does, has missed a signal to ours.
            if let Ok(group) = getpgid(Some(self.command.pid))
                && group != getpgrp()
                && self.end.is_none()
            {
                family::send(-self.command.pid.as_raw(), arrival.number);
            }
            return;
        }
        self.note(arrival.number);
        if self.has_ended_for(AFTERMATH) {
            // The user is trying again to end a job that we are waiting for.
            for child in family::children() {
                family::send(child.as_raw(), arrival.number);
            }
        } else {
            self.signal_command(arrival.number);
        }
    }

    /// Whether a signal that `run` has got reaches the keeper too.
    fn has_witnessed(&mut self, arrival: Arrival, late: bool) -> bool {
        let deadline = Instant::now() + SWEEP;
        loop {
            self.witness();
            let is_match = |&(own, then): &(Arrival, Instant)| {
                own.number == arrival.number && (late || then.elapsed() < REPORTED_WITHIN)
            };
            if let Some(position) = self.witnessed.iter().rposition(is_match) {
                self.witnessed.remove(position);
                return true;
            }
            let left = deadline.saturating_duration_since(Instant::now());
            let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::ZERO);
            if left.is_zero() || !wait_for_any(&[self.inbox.as_fd()], timeout) {
                return false;
            }
        }
    }

    fn signal_command(&self, number: i32) {
        // Until it has been reaped, its id is not given to another process.
        if self.end.is_none() {
            family::send(self.command.pid.as_raw(), number);
        }
    }

    /// Collects what has become of the keeper's children. Returns whether any is left.
    fn reap(&mut self) -> bool {
        loop {
            let (pid, raw) = match wait_any(libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED) {
                Ok(Some(changed)) => changed,
                Ok(None) => return true,
                Err(_) => return false,
            };
            if pid != self.command.pid || self.end.is_some() {
                continue;
            }
            let status = ExitStatus::from_raw(raw);
            if let Some(signal) = status.stopped_signal() {
                self.suspend_run(signal);
                continue;
            }
            self.resume_run();
            if !status.continued() {
                self.end = Some((raw, Instant::now()));
            }
        }
    }

    /// A shell knows only `run`, so that must stop when the command does.
    fn suspend_run(&mut self, signal: i32) {
        self.suspended = true;
        if signal == libc::SIGSTOP {
            // If `run` has gone, `wait` finds that out.
            let _ = kill(self.run, Signal::SIGSTOP);
        } else {
            self.link.send(Message::Stopped(signal));
        }
    }

    fn resume_run(&mut self) {
        if std::mem::take(&mut self.suspended) {
            // The message comes first, in case `run` has yet to stop.
            self.link.send(Message::Continued);
            let _ = kill(self.run, Signal::SIGCONT);
        }
    }
}
