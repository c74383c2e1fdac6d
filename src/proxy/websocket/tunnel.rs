//! Runs the two relays of a WebSocket, and decides when they stop.
//!
//! When one end closes, the other direction continues until its own close frame, so that frames in flight arrive.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::FusedFuture;
use tokio::time::Instant;

use super::free_frames::FreeFrames;
use super::relay::{OpenAccount, Relay};
use super::state::{Phase, Stop, TunnelState};
use super::transport::{Sink, Source, Transport};
use crate::net::LazyTimer;
use crate::proxy::request_body::ReadTimeout;
use crate::proxy::state::RouteTimeouts;
use crate::quota::Kind;
use crate::reply::{Closing, Dialect};

/// How long a peer has to answer our close frame.
const CLOSE_TIME: Duration = Duration::from_secs(2);
/// In a drain, how long storage has to answer the client's last message.
const ANSWER_TIME: Duration = Duration::from_millis(500);

/// One end's connection, with what has already been read from it.
pub(super) struct Peer<'a, T> {
    pub stream: &'a RefCell<T>,
    pub unread: Bytes,
}

pub(super) struct Tunnel<'a> {
    pub state: &'a TunnelState,
    pub timeouts: RouteTimeouts,
    pub min_upload_rate: u64,
    pub dialect: Dialect,
    pub open_account: OpenAccount<'a>,
    /// Asked whenever the tunnel is polled.
    pub is_draining: &'a dyn Fn() -> bool,
}

impl Tunnel<'_> {
    /// Returns when there is nothing left to pass.
    pub(super) async fn run<T: Transport>(&self, client: Peer<'_, T>, storage: Peer<'_, T>) {
        let Self { state, dialect, open_account, .. } = *self;
        let RouteTimeouts { body_idle, response, .. } = self.timeouts;
        let up = Relay {
            kind: Kind::Upload,
            source: Source::new(client.stream, client.unread),
            sink: Sink::storage(storage.stream, response),
            timeout: ReadTimeout::new(body_idle, self.min_upload_rate),
            free_frames: Some(FreeFrames::new()),
            dialect,
            state,
            open_account,
        };
        let down = Relay {
            kind: Kind::Download,
            source: Source::new(storage.stream, storage.unread),
            sink: Sink::client(client.stream, body_idle),
            timeout: ReadTimeout::new(response, 0),
            free_frames: None,
            dialect,
            state,
            open_account,
        };
        let (mut up, mut down) = (pin!(up.run().fuse()), pin!(down.run().fuse()));
        let mut deadlines = Deadlines::default();
        let mut up_first = false;
        poll_fn(|cx| {
            // The relays alternate: a busy one uses up the task's tokio budget, which starves whatever is polled next.
            up_first = !up_first;
            let _ = match up_first {
                true => [up.as_mut().poll(cx), down.as_mut().poll(cx)],
                false => [down.as_mut().poll(cx), up.as_mut().poll(cx)],
            };
            if up.is_terminated() && !state.up.has_ended() {
                return Poll::Ready(());
            }
            let storage_is_done = state.down.has_passed_close() || down.is_terminated();
            let one_has_left = up.is_terminated() || down.is_terminated();
            let overdue = deadlines.poll_close(state, one_has_left, cx).is_ready();
            // Closing with unread bytes from storage would reset the connection, and storage could lose our last bytes.
            if state.up.has_ended() && state.down.has_ended() && (storage_is_done || overdue) {
                return Poll::Ready(());
            }
            if (self.is_draining)() {
                deadlines.poll_drain(state, cx);
            }
            deadlines.poll_idle(state, self.timeouts.websocket_idle, cx);
            Poll::Pending
        })
        .await;
    }
}

/// Also reads the clock, since a timer does not fire in a task that has used up its tokio budget.
fn poll_deadline(timer: &mut LazyTimer, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
    if Instant::now() >= deadline { Poll::Ready(()) } else { timer.poll_until(deadline, cx) }
}

/// The tunnel's deadlines. Each asks the relays to stop when it passes.
#[derive(Default)]
struct Deadlines {
    close: Option<Instant>,
    close_timer: LazyTimer,
    /// How many messages the client had finished when the drain began.
    messages_at_drain: Option<u64>,
    drain: Option<Instant>,
    drain_timer: LazyTimer,
    idle_timer: LazyTimer,
}

impl Deadlines {
    /// Ready `CLOSE_TIME` after we have closed one direction, or after a relay has returned. A close handshake
    /// between the two peers themselves has no deadline here.
    fn poll_close(&mut self, state: &TunnelState, one_has_left: bool, cx: &mut Context<'_>) -> Poll<()> {
        let directions = [&state.up, &state.down];
        if one_has_left || (state.closing.get().is_some() && directions.iter().any(|it| it.has_ended())) {
            self.close.get_or_insert_with(|| Instant::now() + CLOSE_TIME);
        }
        let Some(deadline) = self.close else { return Poll::Pending };
        poll_deadline(&mut self.close_timer, deadline, cx).map(|()| {
            let is_fault = state.closing.get().is_none_or(|closing| closing.refusal.is_some());
            let stop = if is_fault { Stop::AfterFrame } else { Stop::AfterMessage };
            directions.iter().for_each(|direction| direction.ask_to_stop(stop));
        })
    }

    /// The client's message in progress is finished and answered first, unless it waits for quota.
    fn poll_drain(&mut self, state: &TunnelState, cx: &mut Context<'_>) {
        let up = &state.up;
        let in_message = match up.phase.get() {
            Phase::InFrame => true,
            Phase::BetweenFrames => up.unfinished.get().is_some(),
            Phase::Holding | Phase::Ended => false,
        };
        if *self.messages_at_drain.get_or_insert(up.messages.get()) < up.messages.get() || !in_message {
            self.drain.get_or_insert_with(|| Instant::now() + ANSWER_TIME);
        }
        if self.drain.is_some_and(|deadline| poll_deadline(&mut self.drain_timer, deadline, cx).is_ready()) {
            state.close_for(Closing::shutdown());
            state.down.ask_to_stop(Stop::AfterMessage);
        }
    }

    /// Closes an idle tunnel. A frame in transit has its own timeouts, and a held frame is our delay, not the peers'.
    fn poll_idle(&mut self, state: &TunnelState, idle: Duration, cx: &mut Context<'_>) {
        let directions = [&state.up, &state.down];
        let is_quiet = directions.iter().all(|it| matches!(it.phase.get(), Phase::BetweenFrames | Phase::Ended));
        if is_quiet && self.idle_timer.poll_until(state.last_frame.get() + idle, cx).is_ready() {
            state.close_for(Closing::idle());
            directions.iter().for_each(|direction| direction.ask_to_stop(Stop::AfterFrame));
        }
    }
}
