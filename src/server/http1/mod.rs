//! HTTP/1 on a client connection.
//!
//! When a body is spliced, hyper is left in the middle of it. That hyper is dropped, buffers and
//! all, and the request goes on by itself. When its response is ready, a new hyper is shown a stand-in
//! request, is given the response, and carries on with the connection.
//!
//! hyper is also dropped when storage accepts a WebSocket, and then for good.

mod fragments;
mod stream;

use std::cell::RefCell;
use std::convert::Infallible;
use std::future::{poll_fn, ready};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use http::{Response, StatusCode};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWrite;
use tokio::time::timeout;

use super::connection::Connection;
use crate::net::Stream;
use crate::proxy::{self, ClientConnection, MeteredResponseBody};
use stream::Http1Stream;

/// hyper grows its read buffer to this only while reads fill it. No head may be larger.
const LARGEST_BUFFER: usize = 256 * 1024;
/// hyper requires a limit on fields. It is high, so that `limits.head_size` is normally reached first.
const MAX_FIELDS: usize = 1024;

/// What happens to the connection once HTTP/1 ends.
pub(super) enum Ending {
    /// The client speaks HTTP/2. The bytes have been read from the stream already.
    Http2(Stream, Bytes),
    Close(Stream),
    Abandon,
}

pub(super) async fn serve(connection: &mut Connection, stream: Stream) -> Ending {
    let client = connection.client.clone();
    let request = Rc::new(InFlight { client, response: RefCell::new(None), upgrade: RefCell::new(None) });
    let mut stream = Http1Stream::new(stream, connection.client.clone());
    loop {
        stream = match Box::pin(run_hyper(connection, stream, &request)).await {
            Ok(stream) => stream,
            Err(Exit::Ended(ending)) => return ending,
            Err(Exit::Upgraded(stream, unread, response)) => {
                return Box::pin(serve_websocket(connection, stream, unread, *response)).await;
            }
        };
        let answered = connection.drive(|_, cx| {
            let response = request.poll(cx);
            // Flush as hyper would, so that interim responses are sent.
            let _ = Pin::new(&mut stream).poll_flush(cx)?;
            response.map(Ok::<_, std::io::Error>)
        });
        let Some(Ok(response)) = answered.await else { return Ending::Abandon };
        request.keep(response);
        stream.restart();
    }
}

/// Why hyper will not be run again.
enum Exit {
    Ended(Ending),
    /// A WebSocket: the stream, what has been read after the handshake, and storage's 101.
    Upgraded(Stream, Bytes, Box<Response<MeteredResponseBody>>),
}

async fn serve_websocket(
    connection: &mut Connection,
    stream: Stream,
    unread: Bytes,
    response: Response<MeteredResponseBody>,
) -> Ending {
    let (stream, worker) = (RefCell::new(stream), connection.worker.clone());
    let ended = {
        let mut relay = pin!(proxy::relay_websocket(response, &stream, unread, || worker.context()));
        let ended = connection.drive(|_, cx| relay.as_mut().poll(cx)).await;
        if ended.is_none() {
            // The client is stuck or has gone. The relay still has to send storage the client's frames, or our close
            // frame.
            let _ = timeout(connection.body_idle(), relay).await;
        }
        ended
    };
    ended.map_or(Ending::Abandon, |()| Ending::Close(stream.into_inner()))
}

/// Runs one hyper connection. Returns the stream if a body was spliced past hyper, which must then be replaced.
async fn run_hyper(
    connection: &mut Connection,
    stream: Http1Stream,
    in_flight: &Rc<InFlight>,
) -> Result<Http1Stream, Exit> {
    let worker = connection.worker.clone();
    let client = &in_flight.client;
    let service = service_fn(|request| {
        // A response is already waiting only if `request` is the stand-in.
        let mut response = in_flight.response.borrow_mut();
        response.get_or_insert_with(|| proxy::handle(worker.context(), client.clone(), request));
        poll_fn(|cx| in_flight.poll_for_hyper(cx))
    });
    // A client may shut its sending side and still read. Timeouts are left to the watchdog.
    let mut http = Builder::new()
        .half_close(true)
        .max_buf_size(LARGEST_BUFFER)
        .header_read_timeout(None)
        .max_header_size(connection.limits.head_size)
        .max_headers(MAX_FIELDS)
        .serve_connection(TokioIo::new(stream), service);
    let ended = connection.drive(|wind_down, cx| {
        if wind_down {
            Pin::new(&mut http).graceful_shutdown();
        }
        // A frame at a time passes between hyper and the request. Taking them all in one turn gets
        // them to storage while they are still in the processor's cache.
        match client.waker.poll(cx, |cx| Pin::new(&mut http).poll(cx)) {
            // hyper has tried to flush by now, so unless that blocked it has nothing left to say.
            Poll::Pending if in_flight.has_left_hyper() && client.socket.flush_batched() => Poll::Ready(None),
            polled => polled.map(Some),
        }
    });
    let outcome = ended.await.ok_or(Exit::Ended(Ending::Abandon))?;
    let parts = http.into_parts();
    let stream = parts.io.into_inner();
    if let (None, Some(response)) = (&outcome, in_flight.upgrade.take()) {
        return Err(Exit::Upgraded(stream.inner, parts.read_buf, response));
    }
    match outcome {
        None => return Ok(stream),
        Some(Err(error)) if error.is_parse_version_h2() && client.begun.get() == 0 => {
            return Err(Exit::Ended(Ending::Http2(stream.inner, parts.read_buf)));
        }
        Some(Err(error)) if error.is_parse() => {
            client.unread_body.set(true);
            worker.malformed.report_http1(client, &error, &parts.read_buf);
        }
        Some(_) => {}
    }
    Err(Exit::Ended(Ending::Close(stream.inner)))
}

/// The request being answered, kept where it can outlive hyper.
struct InFlight {
    client: Rc<ClientConnection>,
    response: RefCell<Option<LocalBoxFuture<'static, Response<MeteredResponseBody>>>>,
    /// A 101, which hyper never sees.
    upgrade: RefCell<Option<Box<Response<MeteredResponseBody>>>>,
}

impl InFlight {
    fn has_left_hyper(&self) -> bool {
        self.client.splice.is_taken_over() || self.upgrade.borrow().is_some()
    }

    fn poll(&self, cx: &mut Context<'_>) -> Poll<Response<MeteredResponseBody>> {
        let mut response = self.response.borrow_mut();
        let polled = response.as_mut().map_or(Poll::Pending, |response| response.as_mut().poll(cx));
        response.take_if(|_| polled.is_ready());
        polled
    }

    fn keep(&self, response: Response<MeteredResponseBody>) {
        self.response.replace(Some(ready(response).boxed_local()));
    }

    /// Polls the response for hyper. A hyper that is stuck in a spliced body is not given it, because that hyper would
    /// close the connection afterwards.
    fn poll_for_hyper(&self, cx: &mut Context<'_>) -> Poll<Result<Response<MeteredResponseBody>, Infallible>> {
        match self.poll(cx) {
            Poll::Ready(response) if self.client.splice.is_taken_over() => {
                self.keep(response);
                Poll::Pending
            }
            Poll::Ready(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                self.upgrade.replace(Some(Box::new(response)));
                Poll::Pending
            }
            polled => polled.map(Ok),
        }
    }
}
