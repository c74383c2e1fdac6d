//! The body of storage's answer. It holds the connection, and returns it to the pool at its end.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Response, Version};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::StorageError;
use super::link::Link;
use super::pool::Pool;
use crate::net::{Inbound, Socket, asks_to_close};

pub(crate) struct Download {
    body: Inbound,
    /// `None` once the body has ended.
    link: Option<Box<Link>>,
    /// `None` if the connection cannot serve another request.
    pool: Option<Rc<Pool>>,
    timeout: Duration,
    waiting_since: Option<Instant>,
}

impl Download {
    pub(super) fn wrap(
        response: Response<Incoming>,
        link: Box<Link>,
        pool: Option<Rc<Pool>>,
        timeout: Duration,
    ) -> Response<Self> {
        let pool = pool.filter(|_| response.version() == Version::HTTP_11 && !asks_to_close(response.headers()));
        response.map(|body| {
            let mut download = Self { body: Inbound::new(body), link: Some(link), pool, timeout, waiting_since: None };
            if download.is_end_stream() {
                download.release();
            }
            download
        })
    }

    /// Promises that every frame goes unchanged to the HTTP/1.1 connection on `sink`.
    pub(crate) fn flows_to(&mut self, sink: &Rc<Socket>) {
        if let Some(link) = &self.link {
            self.body.splice(&link.feed.socket, sink);
        }
    }

    pub(crate) fn spliced(&self) -> u64 {
        self.body.spliced()
    }

    fn release(&mut self) {
        let (Some(mut link), Some(pool)) = (self.link.take(), self.pool.take()) else { return };
        if link.feed.socket.left_hyper_behind() {
            link.restart(Bytes::new());
        }
        pool.put(link);
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = StorageError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, StorageError>>> {
        let this = self.get_mut();
        let Self { body, link: Some(link), timeout, waiting_since, .. } = this else { return Poll::Ready(None) };
        let frame = ready!(link.poll_with(cx, |_, timer, cx| {
            if let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) {
                *waiting_since = None;
                return Poll::Ready(frame.transpose().map_err(StorageError::Broken));
            }
            if body.waits_for_sink() {
                *waiting_since = None;
                return Poll::Pending;
            }
            let since = *waiting_since.get_or_insert_with(Instant::now);
            timer.poll_until(since + *timeout, cx).map(|()| Err(StorageError::TimedOut))
        }))?;
        if this.body.is_end_stream() || !frame.as_ref().is_some_and(Frame::is_data) {
            this.release();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
