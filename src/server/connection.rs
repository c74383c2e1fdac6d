//! One client connection, from its handshake to its close.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use rustls::ServerConfig;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::connection_limiter::ConnectionPermit;
use super::http1::Ending;
use super::linger::{Linger, linger};
use super::proxy_protocol::{self, Opening};
use super::watchdog::{TimeoutKind, Watchdog};
use super::worker::{Accepted, DrainMode, Worker};
use super::{http1, http2};
use crate::net::{Socket, Stream};
use crate::proxy::{ClientConnection, ProxyHeader, ResourceLimits, Services, Timeouts};

/// How long a lingering close waits when no unread body is expected: in total, and for the next bytes.
const STRAY_TIME: Duration = Duration::from_secs(5);
const STRAY_SILENCE: Duration = Duration::from_millis(250);
/// How long a connection over a limit is kept open so that it can be sent its refusal.
const OVER_LIMIT_TIME: Duration = Duration::from_secs(2);
/// How long a drain that closes unused connections waits for a PROXY header, which may be on its way with a request behind it.
const DRAIN_HEADER_TIME: Duration = Duration::from_millis(250);

pub(super) async fn serve(worker: Rc<Worker>, Accepted { tcp, address, tls, mut permit }: Accepted) {
    let Ok(mut tcp) = TcpStream::from_std(tcp) else { return };
    let _counted = OpenConnection::count(worker.services.clone());
    let expects_header = worker.context().settings().policy.expects_proxy_header(address);
    let peer = match expects_header {
        true => Box::pin(read_proxy_header(&worker, &mut tcp, address, &mut permit)).await,
        false => Some((address, ProxyHeader::Absent)),
    };
    let Some(peer) = peer else { return };
    let mut connection = Connection::open(worker, Socket::new(tcp), peer, permit);
    let socket = connection.client.socket.clone();
    let stream = match tls {
        None => Stream::plain(socket),
        Some(config) => match Box::pin(connection.handshake(socket, config)).await {
            Some(stream) => stream,
            None => return,
        },
    };
    let ending = if stream.negotiated_http2() {
        Ending::Http2(stream, Bytes::new())
    } else {
        http1::serve(&mut connection, stream).await
    };
    match ending {
        Ending::Http2(stream, unread) => Box::pin(http2::serve(&mut connection, stream, unread)).await,
        Ending::Close(stream) => Box::pin(connection.close(Some(stream))).await,
        Ending::Abandon => {}
    }
}

/// Reads the PROXY header, and returns the client address that replaces `proxy`. `permit` is moved to that client.
/// `None` closes the connection.
async fn read_proxy_header(
    worker: &Worker,
    tcp: &mut TcpStream,
    proxy: IpAddr,
    permit: &mut ConnectionPermit,
) -> Option<(IpAddr, ProxyHeader)> {
    let time = if permit.over_limit.is_some() { OVER_LIMIT_TIME } else { worker.context().settings().timeouts.header };
    let drained = async {
        if !worker.services.draining.get() {
            worker.drain_notice.notified().await;
        }
        sleep(if worker.drain_mode.get() == DrainMode::Close { DRAIN_HEADER_TIME } else { time }).await;
    };
    let opening = tokio::select! {
        biased;
        opening = proxy_protocol::read(tcp, time) => opening,
        () = drained => return None,
    };
    match opening.inspect_err(|error| worker.malformed.report_proxy_header(proxy, error)).ok()? {
        Opening::Client(address) => {
            let context = worker.context();
            permit
                .pass_to(&context.settings().policy.peer(address), &context.settings().limits)
                .then_some((address, ProxyHeader::NamedClient))
        }
        Opening::Unnamed => Some((proxy, ProxyHeader::NamedNobody)),
        Opening::Silent => None,
    }
}

pub(super) struct Connection {
    pub worker: Rc<Worker>,
    pub client: Rc<ClientConnection>,
    pub limits: ResourceLimits,
    pub timeouts: Timeouts,
    permit: ConnectionPermit,
    watchdog: Watchdog,
}

impl Connection {
    fn open(
        worker: Rc<Worker>,
        socket: Rc<Socket>,
        (address, header): (IpAddr, ProxyHeader),
        permit: ConnectionPermit,
    ) -> Self {
        let context = worker.context();
        let (mut timeouts, limits) = (context.settings().timeouts, context.settings().limits);
        if permit.over_limit.is_some() {
            worker.services.recorder.connection_refused();
            timeouts = Timeouts { header: OVER_LIMIT_TIME, idle: OVER_LIMIT_TIME, linger: OVER_LIMIT_TIME, ..timeouts };
        }
        let client = ClientConnection::new(socket, address, header, permit.over_limit, &context.snapshot);
        Self { worker, client, permit, timeouts, limits, watchdog: Watchdog::new(timeouts) }
    }

    async fn handshake(&self, socket: Rc<Socket>, config: Arc<ServerConfig>) -> Option<Stream> {
        // Peek at the first bytes for the log, because rustls does not say what it got in place of TLS.
        let mut start = [0; 12];
        let accept = async {
            socket.peek(&mut start).await?;
            Stream::accept_tls(socket, config).await
        };
        let outcome = timeout(self.timeouts.header, accept).await.ok()?;
        if let Some(error) = outcome.as_ref().err().filter(|error| error.kind() == ErrorKind::InvalidData) {
            self.worker.malformed.report_tls(&self.client, error, &start);
        }
        outcome.ok()
    }

    /// Polls `step` to its end, under the watchdog. `None` if the client has reset the connection
    /// or had to be given up on.
    ///
    /// `step` is told once, by `true`, that it should finish its requests and take no new ones.
    pub(super) async fn drive<T>(&mut self, mut step: impl FnMut(bool, &mut Context<'_>) -> Poll<T>) -> Option<T> {
        let Self { worker, client, watchdog, permit, .. } = self;
        // Both futures are polled once to register the waker. After that, checking their flags is cheaper.
        let mut drain_notice = pin!(worker.drain_notice.notified());
        // hyper does not read while a request waits, so it would not notice a reset.
        let mut reset = pin!(client.socket.reset());
        let _ = poll_fn(|cx| Poll::Ready([drain_notice.as_mut().poll(cx), reset.as_mut().poll(cx)])).await;
        let mut winding_down = false;
        poll_fn(|cx| {
            let mut wind_down = false;
            loop {
                if let Poll::Ready(outcome) = step(wind_down, cx) {
                    return Poll::Ready(Some(outcome));
                }
                if client.socket.is_reset() {
                    return Poll::Ready(None);
                }
                let refused = permit.over_limit.is_some() && client.begun.get() > 0;
                if winding_down || !(refused || worker.winds_down(client, watchdog)) {
                    match ready!(watchdog.poll(client, cx)) {
                        // HTTP/2 clients are owed a GOAWAY, or a request on its way would be lost.
                        TimeoutKind::Idle if client.speaks_http2.get() && !winding_down => watchdog.extend(client),
                        TimeoutKind::Idle | TimeoutKind::Stuck => return Poll::Ready(None),
                    }
                }
                (wind_down, winding_down) = (true, true);
            }
        })
        .await
    }

    pub(super) fn body_idle(&self) -> Duration {
        self.watchdog.body_idle(&self.client)
    }

    pub(super) async fn close(&mut self, stream: Option<Stream>) {
        if let Some(mut stream) = stream {
            // Send TLS's close_notify, without which the end of a response can look like a truncation attack.
            let _ = timeout(STRAY_SILENCE, stream.shutdown()).await;
        }
        if self.permit.start_lingering(self.limits.lingering_connections) {
            let (time, silence) = match self.client.unread_body.get() {
                // A refused client may pause as long as an admitted one.
                true => (self.timeouts.linger, self.body_idle()),
                false => (self.timeouts.linger.min(STRAY_TIME), STRAY_SILENCE),
            };
            linger(&self.client.socket, Linger { time, silence, bytes: self.limits.linger_size }).await;
        }
    }
}

/// Keeps a connection in the metrics until it is dropped.
struct OpenConnection(Rc<Services>);

impl OpenConnection {
    fn count(services: Rc<Services>) -> Self {
        services.recorder.connection_opened();
        Self(services)
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.recorder.connection_closed();
    }
}
