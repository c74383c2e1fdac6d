//! The response body on its way to the client.

mod splice;
mod timeout;

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Method, Version};
use hyper::body::{Body, Frame, SizeHint};

use super::account::Batcher;
use super::guard::RequestGuard;
use super::request_body::RequestBody;
use super::upstream::ResponseSource;
use crate::net::{Stream, worth_splicing};
use crate::quota::Kind;
use crate::reply::Refusal;
use splice::Frames;
pub(crate) use timeout::{HTTP2_SEND_BUFFER, with_send_timeout};
use timeout::{LARGEST_FRAME, set_awaiting_client};

type NextFrame = Option<Result<Frame<Bytes>, Refusal>>;

/// Yields no byte that has not been charged, and closes the request's account before its last one, so
/// that a client who has the whole response finds its slots free.
pub(crate) struct MeteredResponseBody {
    frames: Frames,
    /// `None` if every byte was charged before the head was sent.
    batcher: Option<Box<Batcher>>,
    length: Option<u64>,
    /// `Some` while storage goes on reading the request's body.
    request_body: Option<Box<RequestBody>>,
    /// The last frame, error or end of the body, kept back until the account is closed.
    ending: Option<Box<NextFrame>>,
    started: bool,
    finished: bool,
    /// The rest of a frame that is too large for an HTTP/2 client to be given at once.
    rest: Bytes,
    guard: Box<RequestGuard>,
}

impl MeteredResponseBody {
    pub(super) fn new(
        source: ResponseSource,
        request_body: Option<Box<RequestBody>>,
        guard: Box<RequestGuard>,
    ) -> Self {
        let batcher = guard.account.streams(Kind::Download).then(|| Batcher::new(Kind::Download, &guard.account));
        let length = source.remaining();
        let may_splice = length.is_some_and(|length| worth_splicing(length, &guard.connection.socket))
            && guard.context.settings().zero_copy
            && guard.version == Version::HTTP_11
            && batcher.is_none();
        if guard.version == Version::HTTP_2 {
            set_awaiting_client(true, guard.body_idle);
        }
        Self {
            frames: Frames::new(source, may_splice),
            batcher,
            length,
            request_body,
            ending: None,
            started: false,
            finished: length == Some(0) || guard.method == Method::HEAD,
            rest: Bytes::new(),
            guard,
        }
    }

    /// For a 101, returns the connection to storage and the bytes already read from it. The body is then not polled.
    pub(super) fn take_upgraded(&mut self) -> Option<(&mut RequestGuard, (Stream, Bytes))> {
        self.finished = true;
        Some((&mut self.guard, self.frames.source.take_upgraded()?))
    }

    fn remaining(&self) -> Option<u64> {
        self.length.map(|length| length.saturating_sub(self.guard.account.passed(Kind::Download)))
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        // The flush is announced on the first poll, because only then is the head certain to be in hyper's buffer.
        if !std::mem::replace(&mut self.started, true) {
            self.guard.connection.splice.expect_flush();
        }
        let next = match self.ending.take() {
            Some(ending) => *ending,
            None if self.finished => return Poll::Ready(None),
            None => ready!(self.poll_charged(cx)),
        };
        let hooks = &self.guard.connection.splice;
        // On an error hyper closes without flushing, and the client would not even see the head.
        let must_flush = matches!(next, Some(Err(_))) && self.guard.version != Version::HTTP_2;
        if self.finished
            && (self.guard.account.poll_close(cx).is_pending() || (must_flush && hooks.poll_flushed(cx).is_pending()))
        {
            self.ending = Some(Box::new(next));
            return Poll::Pending;
        }
        hooks.expect_flush();
        Poll::Ready(next)
    }

    fn poll_charged(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let next = match self.send_request_body(cx) {
            Ok(()) => ready!(self.poll_download(cx)),
            Err(refusal) => Some(Err(refusal)),
        };
        // The upload is not polled again until hyper wants more of the response.
        self.request_body.iter_mut().for_each(|body| body.client.pause());
        self.finished = self.remaining() == Some(0) || !matches!(&next, Some(Ok(frame)) if frame.is_data());
        if let Some(Err(refusal)) = &next {
            self.guard.record_refusal(refusal);
        }
        Poll::Ready(next)
    }

    fn poll_download(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let RequestGuard { account, connection, context, .. } = &mut *self.guard;
        let mut source = |cx: &mut Context<'_>| self.frames.poll(connection, &context.services.recorder, cx);
        let polled = match &mut self.batcher {
            Some(batcher) => batcher.poll_frame(cx, account, source),
            None => source(cx),
        };
        account.record_frame(Kind::Download, &polled);
        polled
    }

    /// Keeps the upload going. If the upload is cut, so is the response, whose status has already been sent.
    fn send_request_body(&mut self, cx: &mut Context<'_>) -> Result<(), Refusal> {
        let Some(body) = &mut self.request_body else { return Ok(()) };
        if self.frames.source.poll_send(&mut body.metered(&mut self.guard.account), cx)?.is_ready() {
            self.drop_request_body();
        }
        Ok(())
    }

    fn drop_request_body(&mut self) {
        if let Some(body) = self.request_body.take() {
            body.client.drain_in_background();
        }
    }

    /// Yields at most [`LARGEST_FRAME`] at a time, and restarts the stream's send timeout for each.
    fn poll_http2(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        if self.rest.is_empty() {
            let polled = self.poll_next(cx);
            set_awaiting_client(polled.is_ready(), self.guard.body_idle);
            match ready!(polled).transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => self.rest = data,
                other => return Poll::Ready(other.and_then(Result::err).map(Ok)),
            }
        }
        set_awaiting_client(true, self.guard.body_idle);
        let data = self.rest.split_to(self.rest.len().min(LARGEST_FRAME));
        self.guard.connection.response_bytes.update(|bytes| bytes + data.len() as u64);
        Poll::Ready(Some(Ok(Frame::data(data))))
    }
}

impl Body for MeteredResponseBody {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let this = self.get_mut();
        if this.guard.version == Version::HTTP_2 { this.poll_http2(cx) } else { this.poll_next(cx) }
    }

    fn is_end_stream(&self) -> bool {
        (self.remaining() == Some(0) || self.guard.method == Method::HEAD)
            && self.ending.is_none()
            && self.rest.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining().map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for MeteredResponseBody {
    fn drop(&mut self) {
        self.guard.delivered = self.finished;
        self.drop_request_body();
    }
}
