//! Notices a connection on which the client has stopped doing its part.
//!
//! Request bodies and HTTP/2 streams keep their own watch. This one covers heads, idleness, and a
//! socket that stays full.

use std::task::{Context, Poll};

use tokio::time::Instant;

use crate::net::LazyTimer;
use crate::proxy::{ClientConnection, Timeouts};

/// What an HTTP/2 client must take to count as reading. The answer to a ping is far less.
const PROGRESS: u64 = 1024;

pub(super) enum TimeoutKind {
    /// No request is in progress, and none came in time.
    Idle,
    /// The client does not take what we send.
    Stuck,
}

/// A stretch with no request in progress.
struct IdlePeriod {
    begun: u64,
    /// What had been received when it started; `None` once the next head is under way.
    received: Option<u64>,
    deadline: Instant,
}

pub(super) struct Watchdog {
    timeouts: Timeouts,
    idle: Option<IdlePeriod>,
    /// HTTP/2 streams change their state without waking the connection, so it looks again then.
    next_look: Instant,
    /// What had been sent over HTTP/2 at the last sign of progress. The end of a reply can queue
    /// there with no request in progress and with room in the socket.
    sent: u64,
    timer: LazyTimer,
}

impl Watchdog {
    /// The first head is due within `timeouts.header`.
    pub(super) fn new(timeouts: Timeouts) -> Self {
        let deadline = Instant::now() + timeouts.header;
        let idle = Some(IdlePeriod { begun: 0, received: None, deadline });
        Self { timeouts, idle, next_look: deadline, sent: 0, timer: LazyTimer::default() }
    }

    /// Gives an idle connection that was asked to close some more time to do so.
    pub(super) fn extend(&mut self) {
        if let Some(idle) = &mut self.idle {
            (idle.received, idle.deadline) = (None, Instant::now() + self.timeouts.header);
        }
    }

    pub(super) fn poll(&mut self, client: &ClientConnection, cx: &mut Context<'_>) -> Poll<TimeoutKind> {
        if client.speaks_http2.get() && client.socket.sent() >= self.sent + PROGRESS {
            self.sent = client.socket.sent();
            if let Some(idle) = &mut self.idle {
                idle.deadline = Instant::now() + self.timeouts.idle.max(self.timeouts.body_idle);
            }
        }
        if client.socket.blocked_since().is_some() {
            self.idle = None;
            return client.socket.poll_stuck(self.timeouts.body_idle, &mut self.timer, cx).map(|()| TimeoutKind::Stuck);
        }
        if client.active.get() > 0 {
            while self.timer.poll_until(self.next_look, cx).is_ready() {
                self.next_look = Instant::now() + self.timeouts.idle;
            }
            return Poll::Pending;
        }
        let (begun, received) = (client.begun.get(), client.socket.received());
        self.idle.take_if(|idle| idle.begun != begun);
        let idle = self.idle.get_or_insert_with(|| {
            let deadline = Instant::now() + self.timeouts.idle;
            IdlePeriod { begun, received: Some(received), deadline }
        });
        if !client.speaks_http2.get() && idle.received.take_if(|before| *before != received).is_some() {
            idle.deadline = Instant::now() + self.timeouts.header;
        }
        self.timer.poll_until(idle.deadline, cx).map(|()| TimeoutKind::Idle)
    }
}
