//! The metered response body.

pub(super) mod timeout;

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Method, StatusCode, Version};
use hyper::body::{Body, Frame, SizeHint};

use crate::proxy::account::batcher::Batcher;
use crate::proxy::guard::RequestGuard;
use crate::proxy::response_body::timeout::{LARGEST_OFFER, set_awaiting_client};
use crate::proxy::upstream::unanswered;
use crate::quota::Kind;
use crate::reply::Refusal;
use crate::storage::embedded::FileBody;
use crate::storage::http::Download;

type Next = Option<Result<Frame<Bytes>, Refusal>>;

/// Where the bytes of a reply come from.
pub(in crate::proxy) enum ResponseSource {
    Text(Bytes),
    Storage(Download),
    File(Box<FileBody>),
}

impl From<Bytes> for ResponseSource {
    fn from(text: Bytes) -> Self {
        ResponseSource::Text(text)
    }
}

impl Body for ResponseSource {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        match self.get_mut() {
            ResponseSource::Text(text) => {
                Poll::Ready((!text.is_empty()).then(|| Ok(Frame::data(std::mem::take(text)))))
            }
            ResponseSource::Storage(download) => Pin::new(download).poll_frame(cx).map_err(|error| unanswered(&error)),
            ResponseSource::File(file) => Pin::new(&mut **file).poll_frame(cx).map_err(|error| {
                tracing::error!("embedded store: {error}");
                Refusal::failed(StatusCode::INTERNAL_SERVER_ERROR, "The file could not be read")
            }),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            ResponseSource::Text(text) => SizeHint::with_exact(text.len() as u64),
            ResponseSource::Storage(download) => download.size_hint(),
            ResponseSource::File(file) => file.size_hint(),
        }
    }
}

/// Yields no byte that has not been charged, and frees the request's slots before its last one, so
/// that a client who has the whole reply finds them free.
pub(crate) struct MeteredResponseBody {
    content: ResponseSource,
    batcher: Option<Box<Batcher>>,
    length: Option<u64>,
    /// How the body ends, kept back until the account is closed.
    ending: Option<Box<Next>>,
    started: bool,
    finished: bool,
    /// The rest of a frame for an HTTP/2 client.
    unoffered: Bytes,
    guard: Box<RequestGuard>,
}

impl MeteredResponseBody {
    pub(in crate::proxy) fn new(content: ResponseSource, guard: Box<RequestGuard>) -> Self {
        let batcher = guard.account.streams(Kind::Download).then(|| Batcher::new(Kind::Download, &guard.account));
        let length = content.size_hint().exact();
        let finished = length == Some(0) || guard.method == Method::HEAD;
        if guard.version == Version::HTTP_2 {
            set_awaiting_client(true);
        }

        Self { content, batcher, length, ending: None, started: false, finished, unoffered: Bytes::new(), guard }
    }

    fn remaining(&self) -> Option<u64> {
        self.length.map(|length| length.saturating_sub(self.guard.account.passed(Kind::Download)))
    }

    /// Not before the first poll, because only then is the head certain to be in hyper's buffer.
    fn start(&mut self) {
        let RequestGuard { context, connection, version, .. } = &*self.guard;
        connection.socket.expect_flush();
        if let (ResponseSource::Storage(download), None, Version::HTTP_11) =
            (&mut self.content, &self.batcher, *version)
            && context.settings().zero_copy
        {
            download.flows_to(&connection.socket);
        }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        if !std::mem::replace(&mut self.started, true) {
            self.start();
        }
        let next = match self.ending.take() {
            Some(ending) => *ending,
            None if self.finished => return Poll::Ready(None),
            None => ready!(self.poll_content(cx)),
        };
        let connection = &self.guard.connection;
        // On an error hyper closes without flushing, and the client would not even see the head.
        let must_flush = matches!(next, Some(Err(_))) && self.guard.version != Version::HTTP_2;
        if self.finished
            && (self.guard.account.poll_close(cx).is_pending()
                || (must_flush && connection.socket.poll_flushed(cx).is_pending()))
        {
            self.ending = Some(Box::new(next));
            return Poll::Pending;
        }
        connection.socket.expect_flush();
        Poll::Ready(next)
    }

    fn poll_content(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        let account = &mut self.guard.account;
        let mut source = |cx: &mut Context<'_>| Pin::new(&mut self.content).poll_frame(cx);
        let polled = match &mut self.batcher {
            Some(batcher) => batcher.poll_frame(cx, account, source),
            None => source(cx),
        };
        account.record_frame(Kind::Download, &polled);
        let next = ready!(polled);
        match (&next, &mut self.guard.record) {
            (Some(Ok(frame)), _) if frame.is_data() => self.finished = self.remaining() == Some(0),
            (Some(Err(refusal)), Some(record)) => {
                // While splicing, the client's leaving shows as an error of the body.
                if self.guard.connection.socket.is_broken() {
                    record.abort()
                } else {
                    record.refuse(refusal)
                }
                self.finished = true;
            }
            _ => self.finished = true,
        }
        Poll::Ready(next)
    }

    /// Hands the client's next turn to the stream's watch, a small piece at a time.
    fn poll_offer(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        if self.unoffered.is_empty() {
            let polled = self.poll_next(cx);
            set_awaiting_client(polled.is_ready());
            match ready!(polled).transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => self.unoffered = data,
                other => return Poll::Ready(other.and_then(Result::err).map(Ok)),
            }
        }
        set_awaiting_client(true);
        Poll::Ready(Some(Ok(Frame::data(self.unoffered.split_to(self.unoffered.len().min(LARGEST_OFFER))))))
    }
}

impl Body for MeteredResponseBody {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        let this = self.get_mut();
        if this.guard.version == Version::HTTP_2 { this.poll_offer(cx) } else { this.poll_next(cx) }
    }

    fn is_end_stream(&self) -> bool {
        (self.remaining() == Some(0) || self.guard.method == Method::HEAD)
            && self.ending.is_none()
            && self.unoffered.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining().map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for MeteredResponseBody {
    fn drop(&mut self) {
        if let ResponseSource::Storage(download) = &self.content
            && download.spliced() > 0
        {
            self.guard.context.services.recorder.zero_copy_bytes(download.spliced());
        }
        if let (Some(record), false) = (&mut self.guard.record, self.finished) {
            record.abort();
        }
    }
}
