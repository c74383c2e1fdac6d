//! What the two relays of a WebSocket, and the tunnel that runs them, know of each other.

use std::cell::{Cell, OnceCell};

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::quota::Kind;
use crate::reply::Closing;

pub(super) struct TunnelState {
    /// From the client to storage.
    pub up: Direction,
    pub down: Direction,
    /// The first reason to close. Both ends are sent this reason, whatever close frames they send themselves.
    pub closing: OnceCell<Closing>,
    /// When a relay last finished with a frame.
    pub last_frame: Cell<Instant>,
}

impl TunnelState {
    pub(super) fn new() -> Self {
        let (up, down) = Default::default();
        Self { up, down, closing: OnceCell::new(), last_frame: Cell::new(Instant::now()) }
    }

    /// The direction of `kind`, and the opposite one.
    pub(super) fn directions(&self, kind: Kind) -> (&Direction, &Direction) {
        if kind == Kind::Upload { (&self.up, &self.down) } else { (&self.down, &self.up) }
    }

    pub(super) fn close_for(&self, closing: Closing) {
        let _ = self.closing.set(closing);
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    BetweenFrames,
    /// A frame waits for its quota.
    Holding,
    /// A data frame or the close frame is being passed.
    InFrame,
    /// Nothing more will be written.
    Ended,
}

/// When a relay is to send our close frame and end. A frame that is held is given up in either case.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stop {
    AfterMessage,
    AfterFrame,
}

#[derive(Default)]
pub(super) struct Direction {
    // Written by its own relay.
    pub phase: Cell<Phase>,
    /// The size so far of a message that is not finished.
    pub unfinished: Cell<Option<u64>>,
    pub messages: Cell<u64>,
    /// Payload bytes that have been passed on.
    pub passed: Cell<u64>,
    /// A quota has made the relay leave input unread, and it has not caught up, so the source's pongs are delayed.
    pub backed_up: Cell<bool>,
    /// The payload of its source's close frame.
    pub close: OnceCell<Vec<u8>>,

    /// The payload of the last ping that its source was sent, until a pong has come.
    pub unanswered_ping: Cell<Option<Vec<u8>>>,

    // Requests to this direction's relay. Setting one also wakes the relay.
    pub stop: Cell<Option<Stop>>,
    /// The payload of a pong to send. Only the latest ping needs an answer.
    pub pong: Cell<Option<Vec<u8>>>,
    /// A notice to send to the sink, saying that its message is held until this time.
    pub notice: Cell<Option<Instant>>,
    pub wake: Notify,
}

impl Direction {
    pub(super) fn has_ended(&self) -> bool {
        self.phase.get() == Phase::Ended
    }

    pub(super) fn has_passed_close(&self) -> bool {
        self.close.get().is_some()
    }

    /// While the relay is backed up, the pong to an outstanding ping would not be read, so we answer that ping
    /// ourselves.
    pub(super) fn set_backed_up(&self, backed_up: bool) {
        self.backed_up.set(backed_up);
        if backed_up && let Some(payload) = self.unanswered_ping.take() {
            self.ask_for_pong(payload);
        }
    }

    /// Asks for an empty pong, which needs no answer. A pong that is already due is sent instead.
    pub(super) fn ask_for_heartbeat(&self) {
        self.ask_for_pong(self.pong.take().unwrap_or_default());
    }

    pub(super) fn ask_to_stop(&self, stop: Stop) {
        if self.stop.get() < Some(stop) {
            self.stop.set(Some(stop));
            self.wake.notify_one();
        }
    }

    pub(super) fn ask_for_pong(&self, payload: Vec<u8>) {
        self.pong.set(Some(payload));
        self.wake.notify_one();
    }

    pub(super) fn ask_for_notice(&self, held_until: Instant) {
        self.notice.set(Some(held_until));
        self.wake.notify_one();
    }
}
