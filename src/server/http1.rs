//! HTTP/1 on a client connection.
//!
//! When a body is spliced, hyper is left in the middle of it. That hyper is dropped, buffers and
//! all, and the request goes on by itself. When its reply is ready, a new hyper is shown a stand-in
//! request, is given the reply, and carries on with the connection.

use std::cell::RefCell;
use std::convert::Infallible;
use std::future::{poll_fn, ready};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use http::Response;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::connection::Connection;
use crate::net::{InlineWaker, Socket, Stream};
use crate::proxy::{self, MeteredResponseBody};

/// hyper grows its read buffer to this only while reads fill it. No head may be larger.
const LARGEST_BUFFER: usize = 256 * 1024;
const STAND_IN: &[u8] = b"PUT / HTTP/1.1\r\nte: trailers\r\n\r\n";

/// What follows HTTP/1.
pub(super) enum Ending {
    Http2(Stream),
    Close(Stream),
    Abandon,
}

pub(super) async fn serve(connection: &mut Connection, mut stream: Stream) -> Ending {
    let request = Rc::new(InFlight { socket: connection.client.socket.clone(), reply: RefCell::new(None) });
    loop {
        if let Some(ending) = Box::pin(run_hyper(connection, stream, &request)).await {
            return ending;
        }
        if connection.drive(|_, cx| request.poll(cx).map(|reply| request.keep(reply))).await.is_none() {
            return Ending::Abandon;
        }
        stream = Stream::plain(&request.socket);
        stream.unread(Bytes::from_static(STAND_IN));
    }
}

/// `None` if a body has gone past hyper.
async fn run_hyper(connection: &mut Connection, stream: Stream, in_flight: &Rc<InFlight>) -> Option<Ending> {
    let (worker, client) = (connection.worker.clone(), connection.client.clone());
    let service = service_fn(|request| {
        // Already taken only if this is the stand-in.
        in_flight
            .reply
            .borrow_mut()
            .get_or_insert_with(|| proxy::handle(worker.context(), client.clone(), request).boxed_local());
        poll_fn(|cx| in_flight.poll_for_hyper(cx))
    });
    // A client may shut its sending side and still read. The watchdog keeps the time.
    let mut http = Builder::new()
        .half_close(true)
        .max_buf_size(LARGEST_BUFFER)
        .header_read_timeout(None)
        .max_header_size(connection.limits.head_size)
        .serve_connection(TokioIo::new(stream), service);
    let socket = &in_flight.socket;
    let mut inline_waker = None;
    let ended = connection.drive(|wind_down, cx| {
        if wind_down {
            Pin::new(&mut http).graceful_shutdown();
        }
        // A chunk at a time passes between hyper and the request. Taking them all in one turn gets
        // a batch to storage while it is still in the processor's cache.
        let polled = match client.chunked.get() {
            true => inline_waker.get_or_insert_with(InlineWaker::new).poll(cx, |_, cx| Pin::new(&mut http).poll(cx)),
            false => Pin::new(&mut http).poll(cx),
        };
        match polled {
            // hyper has tried to flush by now, so unless that blocked it has nothing left to say.
            Poll::Pending if socket.left_hyper_behind() && socket.send_now() => Poll::Ready(None),
            polled => polled.map(Some),
        }
    });
    let Some(outcome) = ended.await else { return Some(Ending::Abandon) };
    let failure = outcome?.err();
    let parts = http.into_parts();
    let mut stream = parts.io.into_inner();
    if failure.as_ref().is_some_and(hyper::Error::is_parse_version_h2) && client.begun.get() == 0 {
        stream.unread(parts.read_buf);
        return Some(Ending::Http2(stream));
    }
    client.unread_body.update(|unread| unread || failure.is_some_and(|error| error.is_parse()));
    Some(Ending::Close(stream))
}

/// The request being answered, kept where it can outlive hyper.
struct InFlight {
    socket: Rc<Socket>,
    reply: RefCell<Option<LocalBoxFuture<'static, Response<MeteredResponseBody>>>>,
}

impl InFlight {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<Response<MeteredResponseBody>> {
        let mut reply = self.reply.borrow_mut();
        let polled = reply.as_mut().map_or(Poll::Pending, |reply| reply.as_mut().poll(cx));
        reply.take_if(|_| polled.is_ready());
        polled
    }

    fn keep(&self, reply: Response<MeteredResponseBody>) {
        self.reply.replace(Some(ready(reply).boxed_local()));
    }

    /// A hyper that was left behind gets no reply: it would close the connection after it.
    fn poll_for_hyper(&self, cx: &mut Context<'_>) -> Poll<Result<Response<MeteredResponseBody>, Infallible>> {
        match self.poll(cx) {
            Poll::Ready(reply) if self.socket.left_hyper_behind() => {
                self.keep(reply);
                Poll::Pending
            }
            polled => polled.map(Ok),
        }
    }
}
