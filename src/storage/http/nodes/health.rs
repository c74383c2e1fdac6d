//! What is known of one node, given `now`. No I/O.
//!
//! A node is marked down only for failures that no client can cause: a connection that cannot be made, or a check of
//! our own that gets no answer. A client's failed request can at most trigger such a check.

use std::time::{Duration, Instant};

/// Between the checks of a node that is down. The last is repeated.
const PAUSES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(2), Duration::from_secs(4)];
/// The shortest time between two checks, so that clients cannot make us flood a node with them.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How long after the last of its consecutive failures a node is still penalised for them.
const FAILURE_WEIGHT_TIME: Duration = Duration::from_secs(1);

/// Best first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum State {
    #[default]
    Up,
    /// The node has left a request unanswered, and has yet to pass a check.
    Suspect,
    /// Down: it accepts no connections. Trying it is harmless, since the request can go on to another node.
    Unreachable,
    /// Down: it accepts connections but does not answer.
    Silent,
}

impl State {
    pub(super) fn is_down(self) -> bool {
        self >= State::Unreachable
    }
}

/// A node's counts when a request or a check began, used to recognise a result that is out of date.
#[derive(Clone, Copy)]
pub(super) struct Seen {
    /// How often it has gone down or come back.
    changes: u64,
    answers: u64,
}

#[derive(Default)]
pub(super) struct Health {
    state: State,
    changes: u64,
    answers: u64,
    failures_in_a_row: u32,
    failed_at: Option<Instant>,
    /// No check begins before this.
    next_check: Option<Instant>,
    is_being_checked: bool,
    failed_checks: usize,
}

impl Health {
    pub(super) fn state(&self) -> State {
        self.state
    }

    pub(super) fn seen(&self) -> Seen {
        Seen { changes: self.changes, answers: self.answers }
    }

    /// The penalty added to the node's requests in flight. Without it, a node that fails fast would have the fewest and
    /// attract all requests.
    pub(super) fn weight(&self, now: Instant) -> u64 {
        let is_recent = self.failed_at.is_some_and(|at| now < at + FAILURE_WEIGHT_TIME);
        if is_recent { self.failures_in_a_row.saturating_sub(1).into() } else { 0 }
    }

    /// Returns how many requests in a row have now failed.
    pub(super) fn count_failure(&mut self, now: Instant) -> u32 {
        self.failed_at = Some(now);
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        self.failures_in_a_row
    }

    /// Resets the count of consecutive failures, and returns whether there were any.
    pub(super) fn forget_failures(&mut self) -> bool {
        std::mem::take(&mut self.failures_in_a_row) > 0
    }

    pub(super) fn has_answered_since(&self, seen: Seen) -> bool {
        self.answers != seen.answers
    }

    pub(super) fn suspect(&mut self, now: Instant) {
        if self.state == State::Up && self.may_be_checked(now) {
            self.state = State::Suspect;
        }
    }

    /// Returns whether the node is back up. An answer to a request from before it went down does not count, because a
    /// node that is shutting down still answers those.
    pub(super) fn record_answer(&mut self, seen: Seen) -> bool {
        self.answers += 1;
        self.restore(seen)
    }

    /// Returns whether the node has just gone down.
    pub(super) fn record_unreachable(&mut self, seen: Seen, now: Instant) -> bool {
        self.put_down(State::Unreachable, seen, now)
    }

    /// Whether the caller is to check the node now, and then call `end_check`, `pass_check` or `fail_check`.
    pub(super) fn begin_check(&mut self, now: Instant) -> bool {
        let is_due = self.state != State::Up && !self.is_being_checked && self.may_be_checked(now);
        self.is_being_checked |= is_due;
        is_due
    }

    /// Ends a check that has shown nothing.
    pub(super) fn end_check(&mut self, now: Instant) {
        self.is_being_checked = false;
        self.next_check = Some(now + CHECK_INTERVAL);
    }

    /// Returns whether the node has just come back up.
    pub(super) fn pass_check(&mut self, seen: Seen, now: Instant) -> bool {
        self.end_check(now);
        self.restore(seen)
    }

    /// Returns whether the node has just gone down.
    pub(super) fn fail_check(&mut self, found: State, seen: Seen, now: Instant) -> bool {
        self.end_check(now);
        if self.state.is_down() {
            self.state = found;
            self.failed_checks = (self.failed_checks + 1).min(PAUSES.len() - 1);
            self.next_check = Some(now + PAUSES[self.failed_checks]);
            return false;
        }
        // A node that has answered clients meanwhile is not silent, even if it ignores `OPTIONS *`.
        (found == State::Unreachable || !self.has_answered_since(seen)) && self.put_down(found, seen, now)
    }

    fn may_be_checked(&self, now: Instant) -> bool {
        self.next_check.is_none_or(|at| now >= at)
    }

    fn put_down(&mut self, state: State, seen: Seen, now: Instant) -> bool {
        let goes_down = seen.changes == self.changes && !self.state.is_down();
        if goes_down {
            (self.state, self.failed_checks, self.next_check) = (state, 0, Some(now + PAUSES[0]));
            self.changes += 1;
        }
        goes_down
    }

    fn restore(&mut self, seen: Seen) -> bool {
        let is_back = seen.changes == self.changes && std::mem::take(&mut self.state).is_down();
        if is_back {
            (self.failures_in_a_row, self.next_check) = (0, None);
            self.changes += 1;
        }
        is_back
    }
}
