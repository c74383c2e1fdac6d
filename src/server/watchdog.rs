//! Notices a connection whose client has stopped sending or reading.
//!
//! Request bodies and HTTP/2 streams have their own timeouts. This covers heads, idleness, and a socket that stays
//! full. A client that is still reading a response is neither idle nor stuck.

use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use crate::net::LazyTimer;
use crate::proxy::{ClientConnection, Timeouts};

/// For the GOAWAY to an HTTP/2 client that never sent a request.
const UNUSED_GRACE: Duration = Duration::from_millis(250);
/// With more than this in responses, an HTTP/2 client may still have some of them to read.
const NOTABLE_RESPONSES: u64 = 16 * 1024;

pub(super) enum TimeoutKind {
    /// No request is in progress, and none came in time.
    Idle,
    /// The client does not take what we send.
    Stuck,
}

/// A stretch with no request in progress.
struct IdlePeriod {
    /// The number of requests before it.
    begun: u64,
    since: Instant,
    timeout: Duration,
    /// The bytes received when the period started. `None` once a head is due: that deadline is never extended.
    received: Option<u64>,
}

pub(super) struct Watchdog {
    timeouts: Timeouts,
    idle: Option<IdlePeriod>,
    /// When to check an HTTP/2 connection again, since its streams can end without waking it.
    next_look: Instant,
    timer: LazyTimer,
}

impl Watchdog {
    /// The first head is due within `timeouts.header`.
    pub(super) fn new(timeouts: Timeouts) -> Self {
        let since = Instant::now();
        let idle = Some(IdlePeriod { begun: 0, since, timeout: timeouts.header, received: None });
        Self { timeouts, idle, next_look: since + timeouts.header, timer: LazyTimer::default() }
    }

    /// How long the client may pause in a body, which depends on the routes it has asked for.
    pub(super) fn body_idle(&self, client: &ClientConnection) -> Duration {
        client.body_idle.get().unwrap_or(self.timeouts.body_idle)
    }

    /// Gives an idle HTTP/2 client time to act on its GOAWAY, which it reads after all that came before.
    pub(super) fn extend(&mut self, client: &ClientConnection) {
        let body_idle = self.body_idle(client);
        let Some(idle) = &mut self.idle else { return };
        idle.since = Instant::now();
        idle.timeout = match (idle.begun, client.response_bytes.get()) {
            (0, _) => UNUSED_GRACE,
            (_, ..NOTABLE_RESPONSES) => self.timeouts.header,
            _ => self.timeouts.header.max(body_idle),
        };
    }

    /// From now on, waits at most `most` between two requests. A head that is already due keeps its deadline.
    pub(super) fn limit_idling(&mut self, most: Duration) {
        self.timeouts.idle = self.timeouts.idle.min(most);
        if let Some(idle) = self.idle.as_mut().filter(|idle| idle.received.is_some()) {
            idle.timeout = idle.timeout.min(idle.since.elapsed() + most);
        }
    }

    pub(super) fn poll(&mut self, client: &ClientConnection, cx: &mut Context<'_>) -> Poll<TimeoutKind> {
        let socket = &client.socket;
        let begun = client.begun.get();
        if let Some(since) = socket.blocked_since().filter(|_| begun > 0) {
            self.idle = None;
            return socket
                .poll_stalled(since, self.body_idle(client), &mut self.timer, cx)
                .map(|()| TimeoutKind::Stuck);
        }
        if client.active.get() > 0 {
            while client.speaks_http2.get() && self.timer.poll_until(self.next_look, cx).is_ready() {
                self.next_look = Instant::now() + self.timeouts.idle;
            }
            return Poll::Pending;
        }
        let received = client.received.get();
        self.idle.take_if(|idle| idle.begun != begun);
        let idle = self.idle.get_or_insert_with(|| IdlePeriod {
            begun,
            since: Instant::now(),
            timeout: self.timeouts.idle,
            received: Some(received),
        });
        if idle.received.take_if(|before| *before != received).is_some() {
            idle.since = Instant::now();
            idle.timeout = self.timeouts.header;
        }
        let expired = match idle.received {
            Some(_) => socket.poll_stalled(idle.since, idle.timeout, &mut self.timer, cx),
            None => self.timer.poll_until(idle.since + idle.timeout, cx),
        };
        expired.map(|()| TimeoutKind::Idle)
    }
}
