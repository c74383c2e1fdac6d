//! Closing without destroying the response.
//!
//! Closing a socket with unread input sends a reset, and a client that is still writing its body
//! then sees that reset instead of our status. So we half-close and discard what still comes.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::{LazyTimer, Socket};

thread_local! {
    static DISCARDED: RefCell<Box<[u8]>> = RefCell::new(vec![0; 128 * 1024].into());
}

/// The budget of one lingering close.
pub(crate) struct Linger {
    pub time: Duration,
    /// The longest silence to wait out.
    pub silence: Duration,
    pub bytes: u64,
}

/// Half-closes and discards input until the peer closes or the budget is spent.
pub(crate) async fn linger(socket: &Socket, mut budget: Linger) {
    if socket2::SockRef::from(&socket.tcp).shutdown(std::net::Shutdown::Write).is_err() {
        return;
    }
    let mut heard = Instant::now();
    let end = heard + budget.time;
    let mut timer = LazyTimer::default();
    poll_fn(|cx| {
        while heard < end {
            let discard = |tcp: &TcpStream| DISCARDED.with_borrow_mut(|scratch| tcp.try_read(scratch));
            match socket.poll_io(Interest::READABLE, cx, discard).map(|read| read.unwrap_or(0) as u64) {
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
