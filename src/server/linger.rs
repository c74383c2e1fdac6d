//! Closing without destroying the response.
//!
//! Closing a socket with unread input sends a reset, and a client that is still writing its body
//! then sees that reset instead of our status. So we half-close and discard what still comes.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::{Poll, ready};
use std::time::Duration;

use tokio::io::ReadBuf;
use tokio::time::Instant;

use crate::net::{LazyTimer, Socket};

thread_local! {
    static DISCARDED: RefCell<Box<[u8]>> = RefCell::new(vec![0; 128 * 1024].into());
}

/// The budget of one lingering close.
pub(super) struct Linger {
    pub time: Duration,
    /// The longest silence to wait out.
    pub silence: Duration,
    pub bytes: u64,
}

/// Half-closes and discards input until the peer closes or the budget is spent.
pub(super) async fn linger(socket: &Socket, mut budget: Linger) {
    if socket.half_close().is_err() {
        return;
    }
    let mut heard = Instant::now();
    let end = heard + budget.time;
    let mut timer = LazyTimer::default();
    poll_fn(|cx| {
        while heard < end {
            let read = DISCARDED.with_borrow_mut(|scratch| {
                let mut buf = ReadBuf::new(scratch);
                Poll::Ready(ready!(socket.poll_read(cx, &mut buf)).map_or(0, |()| buf.filled().len() as u64))
            });
            match read {
                Poll::Pending => return timer.poll_until(end.min(heard + budget.silence), cx),
                Poll::Ready(count) if count == 0 || count > budget.bytes => break,
                Poll::Ready(count) => budget.bytes -= count,
            }
            heard = Instant::now();
        }
        Poll::Ready(())
    })
    .await;
}
