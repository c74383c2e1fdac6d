//! HTTP/1.1 exchanges with the server, over connections that are kept for the next file.

use std::cell::RefCell;
use std::error::Error;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::header::{EXPECT, HOST, USER_AGENT};
use http::{HeaderName, HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use indicatif::ProgressBar;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::destination::Destination;
use crate::net::tls::with_advice;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// A server that ignores `Expect` gets the body after this long.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(2);
/// Shorter than servers keep an idle connection, so that none is reused just as it closes.
const MAX_IDLE: Duration = Duration::from_secs(2);
/// hyper would stop at 100, which an object with much metadata exceeds.
const MAX_FIELDS: usize = 1024;

type Outgoing = StreamBody<Pin<Box<dyn Stream<Item = io::Result<Frame<Bytes>>> + Send>>>;

#[derive(Debug, thiserror::Error)]
pub(super) enum ExchangeError {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("TLS failed: {0}")]
    Tls(io::Error),
    #[error("the connection was lost: {0}")]
    Lost(String),
    #[error("nothing moved for {}", humantime::format_duration(*.0))]
    Stalled(Duration),
    /// The file could not be read, or the request not be put together.
    #[error("{0}")]
    Local(String),
}

impl From<hyper::Error> for ExchangeError {
    fn from(error: hyper::Error) -> Self {
        let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
        if error.is_user() { Self::Local(cause) } else { Self::Lost(cause) }
    }
}

/// Dropping it closes the socket, also in the middle of a body.
pub(super) struct Connection {
    sender: SendRequest<Outgoing>,
    driver: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

pub(super) struct Client {
    pub destination: Destination,
    tls: Option<TlsConnector>,
    headers: Vec<(HeaderName, HeaderValue)>,
    timeout: Duration,
    idle: RefCell<Vec<(Connection, Instant)>>,
}

impl Client {
    pub(super) fn new(
        destination: Destination,
        tls: Option<Arc<ClientConfig>>,
        headers: Vec<(HeaderName, HeaderValue)>,
        timeout: Duration,
    ) -> Self {
        Self { destination, tls: tls.map(TlsConnector::from), headers, timeout, idle: RefCell::default() }
    }

    /// Sends a request, counting its body on `sent`, and returns once the reply's head is in.
    /// With `Expect`, a server that refuses the head never gets the body.
    pub(super) async fn send(
        &self,
        request: http::request::Builder,
        body: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
        sent: &ProgressBar,
    ) -> Result<(Response<Incoming>, Connection), ExchangeError> {
        let go_ahead = Arc::new(Notify::new());
        let mut request = self.build(request, held_back(body, Arc::clone(&go_ahead), sent.clone()))?;
        let delay = if request.headers().contains_key(EXPECT) { CONTINUE_TIMEOUT } else { Duration::ZERO };
        let on_continue = Arc::clone(&go_ahead);
        hyper::ext::on_informational(&mut request, move |response| {
            if response.status() == StatusCode::CONTINUE {
                on_continue.notify_one();
            }
        });

        let mut connection = self.connection().await?;
        let mut response = pin!(connection.sender.send_request(request));
        let stalled = async {
            sleep(delay).await;
            go_ahead.notify_one();
            self.until_stalled(sent).await
        };
        tokio::select! {
            response = &mut response => Ok((response?, connection)),
            error = stalled => Err(error),
        }
    }

    /// The next bytes of a reply, or `None` at its end.
    pub(super) async fn read(&self, body: &mut Incoming) -> Result<Option<Bytes>, ExchangeError> {
        let frame = timeout(self.timeout, body.frame()).await.map_err(|_| ExchangeError::Stalled(self.timeout))?;
        Ok(frame.transpose()?.map(|frame| frame.into_data().unwrap_or_default()))
    }

    /// Keeps a connection whose exchange is complete.
    pub(super) fn keep(&self, connection: Connection) {
        self.idle.borrow_mut().push((connection, Instant::now()));
    }

    fn build(&self, request: http::request::Builder, body: Outgoing) -> Result<Request<Outgoing>, ExchangeError> {
        let mut request = request
            .header(HOST, self.destination.authority())
            .header(USER_AGENT, concat!("bytegate/", env!("CARGO_PKG_VERSION")))
            .body(body)
            .map_err(|error| ExchangeError::Local(error.to_string()))?;
        for (name, _) in &self.headers {
            request.headers_mut().remove(name);
        }
        for (name, value) in self.headers.iter().filter(|(_, value)| !value.is_empty()) {
            request.headers_mut().append(name, value.clone());
        }
        Ok(request)
    }

    async fn until_stalled(&self, sent: &ProgressBar) -> ExchangeError {
        let (mut position, mut moved) = (sent.position(), Instant::now());
        while moved.elapsed() < self.timeout {
            sleep(self.timeout / 10).await;
            if sent.position() != position {
                (position, moved) = (sent.position(), Instant::now());
            }
        }
        ExchangeError::Stalled(self.timeout)
    }

    async fn connection(&self) -> Result<Connection, ExchangeError> {
        let mut usable = std::iter::from_fn(|| self.idle.borrow_mut().pop());
        match usable.find(|(connection, since)| since.elapsed() < MAX_IDLE && connection.sender.is_ready()) {
            Some((connection, _)) => Ok(connection),
            None => {
                timeout(CONNECT_TIMEOUT, self.connect()).await.map_err(|late| ExchangeError::Connect(late.into()))?
            }
        }
    }

    async fn connect(&self) -> Result<Connection, ExchangeError> {
        let (host, port) = self.destination.host_and_port();
        let socket = TcpStream::connect((host, port)).await.map_err(ExchangeError::Connect)?;
        socket.set_nodelay(true).map_err(ExchangeError::Connect)?;
        // Megabytes queued in the kernel would count as progress, and their slow departure as a stall.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&socket).set_tcp_notsent_lowat(256 * 1024).ok();
        let Some(tls) = &self.tls else { return handshake(socket).await };
        let name =
            ServerName::try_from(host.to_owned()).map_err(|error| ExchangeError::Tls(io::Error::other(error)))?;
        match tls.connect(name, socket).await {
            Ok(stream) => handshake(stream).await,
            // This is how rustls reports a bad certificate or a peer that does not speak TLS.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                Err(ExchangeError::Tls(with_advice(error, "--ca-file")))
            }
            Err(error) => Err(ExchangeError::Connect(error)),
        }
    }
}

async fn handshake(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Connection, ExchangeError> {
    let (sender, driver) = http1::Builder::new().max_headers(MAX_FIELDS).handshake(TokioIo::new(io)).await?;
    Ok(Connection { sender, driver: tokio::spawn(driver).abort_handle() })
}

fn held_back(
    body: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    go_ahead: Arc<Notify>,
    sent: ProgressBar,
) -> Outgoing {
    let body = stream::once(async move {
        go_ahead.notified().await;
        body
    });
    let frames = body.flatten().map(move |chunk| chunk.inspect(|chunk| sent.inc(chunk.len() as u64)).map(Frame::data));
    StreamBody::new(Box::pin(frames))
}
