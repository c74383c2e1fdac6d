//! The send timeout of an HTTP/2 stream. A client can stop reading one response without its socket ever filling up.
//! hyper then stops polling that body, so the timeout wraps the stream's task instead.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use crate::net::LazyTimer;
use crate::proxy::state::ClientConnection;

/// The most of a response that hyper is given at once, so that a slow reader's progress shows.
pub(super) const LARGEST_FRAME: usize = 16 * 1024;
/// What hyper queues for each stream.
pub(crate) const HTTP2_SEND_BUFFER: usize = 128 * 1024;
/// Streams send in turn, so each other stream sends at most this much while one waits for its turn.
const LONGEST_TURN: u64 = 2 * HTTP2_SEND_BUFFER as u64;

tokio::task_local! {
    /// Since when the response of this task's stream has been waiting for the client, and how long it may.
    static AWAITING_CLIENT: Cell<Option<(Instant, Duration)>>;
}

pub(super) fn set_awaiting_client(awaiting: bool, timeout: Duration) {
    // This fails outside an HTTP/2 stream's task, where there is no send timeout to update.
    let _ = AWAITING_CLIENT.try_with(|wait| wait.set(awaiting.then(|| (Instant::now(), timeout))));
}

/// Runs a stream's task. If the client leaves the response unread for too long, drops the task, which resets the
/// stream. While the stream may just be waiting for its turn, any data that the client reads counts as progress.
pub(crate) async fn with_send_timeout(stream: impl Future, connection: Rc<ClientConnection>) {
    let mut stream = pin!(stream);
    let mut timer = LazyTimer::default();
    // The start of the present wait, and the connection's `response_bytes` then.
    let mut wait = (Instant::now(), 0);
    let watched = poll_fn(|cx| {
        if stream.as_mut().poll(cx).is_ready() {
            return Poll::Ready(());
        }
        let Some((since, timeout)) = AWAITING_CLIENT.with(Cell::get) else { return Poll::Pending };
        if wait.0 != since {
            wait = (since, connection.response_bytes.get());
        }
        let sent_by_others = connection.response_bytes.get() - wait.1;
        if sent_by_others > u64::from(connection.active.get()) * LONGEST_TURN {
            return timer.poll_until(since + timeout, cx);
        }
        connection.socket.poll_stalled(since, timeout, &mut timer, cx)
    });
    AWAITING_CLIENT.scope(Cell::new(None), watched).await;
}
