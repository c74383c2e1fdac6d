//! Leaving a port to another process without resetting a connection.
//!
//! Linux gives a connection to one of a port's listeners when its SYN arrives, and resets it if that listener closes
//! before accepting it. Steering SYNs to the other listener needs a socket option that only `unsafe` code can set. So
//! our listener drops new SYNs while its pending handshakes finish, and their senders retry a second later.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::pin::pin;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::listener::{self, Acceptor};
use super::socket_table::{self, Ends};
use super::syn_block;

/// How long a connection between two requests is kept, so that a busy client hears that it should reconnect.
pub(super) const IDLE_GRACE: Duration = Duration::from_secs(2);
/// The longest wait for pending handshakes. The listener should be closed before a dropped SYN is sent again.
const HANDSHAKE_TIME: Duration = Duration::from_millis(750);
const LOOK_INTERVAL: Duration = Duration::from_millis(5);

/// Closes the listener, and gives `serve` every connection that had reached it.
pub(super) async fn leave(mut acceptor: Acceptor, mut serve: impl FnMut(TcpStream, IpAddr)) {
    let mut serve = |(tcp, address): (TcpStream, IpAddr)| {
        // Fails only on a socket that is already dead.
        _ = syn_block::lift(&SockRef::from(&tcp));
        serve(tcp, address);
    };
    match syn_block::impose(&acceptor.listener()).and_then(|()| acceptor.listener().local_addr()) {
        Ok(address) => {
            let port = address.as_socket().map_or(0, |address| address.port());
            let mut handshakes = pin!(timeout(HANDSHAKE_TIME, wait_for_handshakes(port)));
            loop {
                tokio::select! {
                    accepted = acceptor.accept() => serve(accepted),
                    _ = &mut handshakes => break,
                }
            }
        }
        Err(error) => tracing::warn!("cannot hold back new connections, so one that arrives now may be reset: {error}"),
    }
    listener::close(acceptor).into_iter().for_each(serve);
}

/// Completes when the handshakes now pending on `port` have ended. Never completes if the system cannot list them.
async fn wait_for_handshakes(port: u16) {
    let mut awaited: Option<Vec<Ends>> = None;
    while awaited.as_ref().is_none_or(|awaited| !awaited.is_empty()) {
        // Sleep before the first look too, for a SYN that arrived just before the block.
        sleep(LOOK_INTERVAL).await;
        let Ok(Ok(mut open)) = spawn_blocking(move || socket_table::handshakes(port)).await else {
            return std::future::pending().await;
        };
        // Handshakes that began after the first look belong to the other process.
        open.retain(|ends| awaited.as_ref().is_none_or(|awaited| awaited.binary_search(ends).is_ok()));
        open.sort_unstable();
        awaited = Some(open);
    }
}

/// Whether another socket listens where `listener` does. Assumed to be true if the system cannot list sockets.
pub(super) async fn is_shared(listener: &TcpListener) -> bool {
    let count = |address: io::Result<SocketAddr>| move || socket_table::listeners(address?);
    !matches!(spawn_blocking(count(listener.local_addr())).await, Ok(Ok(1)))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_queue_is_kept_and_a_later_client_is_neither_taken_nor_refused() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let early = TcpStream::connect(address).unwrap();
        syn_block::impose(&SockRef::from(&listener)).unwrap();
        let late = TcpStream::connect_timeout(&address, Duration::from_millis(100));
        assert_eq!(late.unwrap_err().kind(), io::ErrorKind::TimedOut);
        let queued: Vec<_> = listener::close(Acceptor::new(listener.into_std().unwrap()).unwrap())
            .iter()
            .map(|(tcp, _)| tcp.peer_addr().unwrap())
            .collect();
        assert_eq!(queued, [early.local_addr().unwrap()]);
    }
}
