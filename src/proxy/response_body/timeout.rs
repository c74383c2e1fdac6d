//! An HTTP/2 client can leave one reply untaken without its socket ever filling up.
//!
//! hyper then stops polling that body, so the watch is kept around the stream's task instead.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use crate::net::{LazyTimer, Socket};

/// The most of a reply that is offered at once, so that taking it is a sign of a slow reader too.
pub(in crate::proxy) const LARGEST_OFFER: usize = 16 * 1024;

tokio::task_local! {
    /// Since when it has been the client's turn.
    static OFFERED: Cell<Option<Instant>>;
}

/// Says whether the reply of this task's stream now waits for the client.
pub(in crate::proxy) fn set_awaiting_client(offered: bool) {
    // Outside a stream's task there is nobody to tell.
    let _ = OFFERED.try_with(|since| since.set(offered.then(Instant::now)));
}

/// Runs a stream's task, and drops it, which resets the stream, if its reply is left for `timeout`.
pub(crate) async fn with_send_timeout(stream: impl Future, socket: Rc<Socket>, timeout: Duration) {
    let mut stream = pin!(stream);
    let mut timer = LazyTimer::default();
    let watched = poll_fn(|cx| {
        if stream.as_mut().poll(cx).is_ready() {
            return Poll::Ready(());
        }
        let Some(offered) = OFFERED.with(Cell::get) else { return Poll::Pending };
        // A full socket holds up every stream, and is the connection's watchdog's to judge.
        let flowing_since = if socket.blocked_since().is_some() { Instant::now() } else { socket.unblocked_at() };
        timer.poll_until(offered.max(flowing_since) + timeout, cx)
    });
    OFFERED.scope(Cell::new(None), watched).await;
}
