//! One connection to storage.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use super::feed::{Feed, FeedBody};
use crate::net::{InlineWaker, LazyTimer, Socket, Stream};

const LARGEST_RESPONSE_HEAD: usize = 128 * 1024;

/// The head of storage's answer.
pub(super) type Reply = hyper::Result<Response<Incoming>>;

pub(super) struct Link {
    pub feed: Rc<Feed>,
    pub timer: LazyTimer,
    /// When to stop reusing it, because the name it was dialled by may point elsewhere by then.
    pub retire_at: Option<Instant>,
    /// `None` while parked, and once it has closed.
    http: Option<Box<Http>>,
    inline_waker: InlineWaker,
}

struct Http {
    sender: SendRequest<FeedBody>,
    connection: Connection<TokioIo<Stream>, FeedBody>,
}

impl Http {
    fn new(stream: Stream) -> Option<Box<Self>> {
        // An HTTP/1 handshake does no I/O, so it is ready at once.
        let handshake = Builder::new().max_header_size(LARGEST_RESPONSE_HEAD).handshake(TokioIo::new(stream));
        let (sender, connection) = handshake.now_or_never()?.ok()?;
        Some(Box::new(Self { sender, connection }))
    }
}

impl Link {
    pub(super) fn new(socket: Rc<Socket>, stream: Stream, retire_at: Option<Instant>) -> Box<Self> {
        let (feed, http) = (Feed::new(socket), Http::new(stream));
        Box::new(Self { feed, timer: LazyTimer::default(), retire_at, http, inline_waker: InlineWaker::new() })
    }

    /// Drops hyper's side of a plain connection, and returns what it had read and not parsed.
    pub(super) fn park(&mut self) -> Bytes {
        self.http.take().map_or_else(Bytes::new, |http| Bytes::copy_from_slice(&http.connection.into_parts().read_buf))
    }

    /// Starts hyper afresh on a plain connection.
    pub(super) fn restart(&mut self, unread: Bytes) {
        let mut stream = Stream::plain(&self.feed.socket);
        stream.unread(unread);
        self.http = Http::new(stream);
        self.nudge();
    }

    /// `None` if the link has closed.
    pub(super) fn send(&mut self, request: Request<FeedBody>) -> Option<impl Future<Output = Reply> + use<>> {
        self.http.as_mut().map(|http| http.sender.send_request(request))
    }

    /// Has hyper take the request just sent without writing it, because storage has it already.
    pub(super) fn pretend_to_write(&mut self) {
        if !self.feed.socket.muted(|| self.inline_waker.catch_up(|cx| drive(&mut self.http, cx))) {
            // The head would go out later, in the middle of the body.
            self.http = None;
        }
        self.nudge();
    }

    /// Has the connection driven again, because its feed has changed.
    pub(super) fn nudge(&self) {
        self.inline_waker.mark();
    }

    /// Drives the connection and `step` in turn, until `step` is ready or neither can go on.
    pub(super) fn poll_with<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut step: impl FnMut(&Feed, &mut LazyTimer, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let Self { feed, timer, http, inline_waker, .. } = self;
        inline_waker.poll(cx, |woken, cx| {
            if woken {
                drive(http, cx);
            }
            step(feed, timer, cx)
        })
    }

    /// Whether it can take a request, going by what has happened on it since it was last polled.
    pub(super) fn is_idle(&mut self) -> bool {
        self.inline_waker.catch_up(|cx| drive(&mut self.http, cx));
        self.http.as_ref().is_some_and(|http| http.sender.is_ready())
    }
}

/// How a connection ended reaches the response or its body, so it is of no interest here.
///
/// Outside tokio's budget, so that a request sent before is certain to have been taken after.
fn drive(http: &mut Option<Box<Http>>, cx: &mut Context<'_>) {
    http.take_if(|http| Pin::new(&mut unconstrained(&mut http.connection)).poll(cx).is_ready());
}
