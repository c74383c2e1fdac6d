//! The request body as it comes from the client, before any quota is applied.

use std::error::Error;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::header::TRAILER;
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};

use crate::net::{Inbound, Socket, asks_to_close};
use crate::proxy::head::summary::HeaderSummary;
use crate::proxy::request_body::timeout::ReadTimeout;
use crate::proxy::{ClientConnection, Settings};
use crate::reply::Refusal;

/// What a form may add to `max_file_size` for its boundaries and part headers.
const FORM_ALLOWANCE: u64 = 8 * 1024;
/// A refused body up to this size is dropped, if it is here already, to keep the connection.
const LARGEST_DISCARD: u64 = 32 * 1024;
const HTTP2_LINGER: Duration = Duration::from_secs(1);
/// This many unread HTTP/2 uploads can use up the connection's window, so that no other can send.
pub(crate) const STREAMS_PER_CONNECTION_WINDOW: u32 = 2;

/// What the head says of the size of the body.
#[derive(Clone, Copy)]
pub(in crate::proxy) struct DeclaredSize {
    /// Enforced by HTTP itself.
    pub length: Option<u64>,
    /// A mere claim, good only for refusing early.
    pub hint: Option<u64>,
    pub allowance: u64,
}

pub(in crate::proxy) struct ClientBody {
    body: Inbound,
    declared: DeclaredSize,
    framed_length: Option<u64>,
    connection: Rc<ClientConnection>,
    may_splice: bool,
    /// Counted in the connection's `held_back`.
    held_back: bool,
    expects_continue: bool,
    /// What a new hyper would not know after a spliced body: that the client did not ask to close.
    keep_alive: bool,
    largest_trailers: usize,
    timeout: ReadTimeout,
    received: u64,
    ended: bool,
    broke_off: bool,
    /// The last bytes of an HTTP/2 body, until the stream has ended rather than been reset.
    withheld: Option<Bytes>,
}

impl ClientBody {
    pub(in crate::proxy) fn new(
        body: Incoming,
        head: &Parts,
        summary: HeaderSummary,
        connection: &Rc<ClientConnection>,
        settings: &Settings,
    ) -> Self {
        let headers = &head.headers;
        let length = body.size_hint().exact();
        connection.chunked.set(length.is_none());
        // HTTP/2 can have both a length and trailers; HTTP/1.1 has to give up the length.
        let has_trailers = head.version == Version::HTTP_2 && headers.contains_key(TRAILER) && !body.is_end_stream();
        let framed_length = length.filter(|_| !has_trailers);
        let may_splice = length > Some(LARGEST_DISCARD)
            && settings.zero_copy
            && head.version == Version::HTTP_11
            && head.method != Method::HEAD;
        Self {
            declared: DeclaredSize {
                length,
                hint: if length.is_none() { size_hint(headers) } else { None },
                allowance: if summary.form { FORM_ALLOWANCE } else { 0 },
            },
            framed_length,
            connection: connection.clone(),
            may_splice,
            held_back: false,
            expects_continue: head.version != Version::HTTP_10 && summary.expects_continue,
            keep_alive: !may_splice || !asks_to_close(headers),
            largest_trailers: settings.limits.trailer_size,
            timeout: ReadTimeout::new(settings.timeouts.body_idle, settings.limits.min_upload_rate),
            received: 0,
            ended: body.is_end_stream(),
            broke_off: false,
            withheld: None,
            body: Inbound::new(body),
        }
    }

    pub(in crate::proxy) fn declared(&self) -> DeclaredSize {
        self.declared
    }

    /// The length storage is told; `None` for a chunked body.
    pub(in crate::proxy) fn framed_length(&self) -> Option<u64> {
        self.framed_length
    }

    pub(in crate::proxy) fn received(&self) -> u64 {
        self.received
    }

    /// The size of a body without a length, if it has ended or was hinted at.
    pub(in crate::proxy) fn final_size(&self) -> Option<u64> {
        if self.ended { Some(self.received) } else { self.declared.hint.filter(|&hint| hint >= self.received) }
    }

    pub(in crate::proxy) fn spliced(&self) -> u64 {
        self.body.spliced()
    }

    pub(in crate::proxy) fn is_direct(&self) -> bool {
        self.body.is_direct()
    }

    pub(in crate::proxy) fn awaits_continue(&self) -> bool {
        self.expects_continue && self.received == 0
    }

    /// Promises that every frame goes straight to the connection on `sink`.
    pub(in crate::proxy) fn flows_to(&mut self, sink: &Rc<Socket>) {
        if self.may_splice {
            self.body.splice(&self.connection.socket, sink);
        }
    }

    /// For when the time to come is ours to answer for.
    pub(in crate::proxy) fn stop_waiting(&mut self) {
        self.timeout.stop_waiting();
        self.set_held_back(!self.ended);
    }

    fn set_held_back(&mut self, held_back: bool) {
        if self.connection.speaks_http2.get() {
            let before = std::mem::replace(&mut self.held_back, held_back);
            self.connection.held_back.update(|count| count + u32::from(held_back) - u32::from(before));
        }
    }

    /// Over HTTP/2, a declared length of zero is only a claim until the stream has ended.
    pub(in crate::proxy) async fn confirm_if_empty(&mut self) -> Result<(), Refusal> {
        if !self.ended && self.framed_length == Some(0) {
            poll_fn(|cx| self.poll_frame(cx)).await.transpose()?;
        }
        Ok(())
    }

    pub(in crate::proxy) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        while !self.ended {
            let frame = match Pin::new(&mut self.body).poll_frame(cx) {
                Poll::Ready(frame) => frame.transpose().map_err(|error| self.break_off(&root_cause(&error)))?,
                Poll::Pending => return self.poll_wait(cx).map(|refusal| Some(Err(refusal))),
            };
            match frame.map(Frame::into_data) {
                Some(Ok(data)) if data.is_empty() => {}
                Some(Ok(data)) => {
                    if let Some(data) = self.accept(data)? {
                        return Poll::Ready(Some(Ok(Frame::data(data))));
                    }
                }
                other => {
                    let trailers = other.and_then(Result::err).and_then(|frame| frame.into_trailers().ok());
                    return Poll::Ready(self.end(trailers).transpose());
                }
            }
        }
        Poll::Ready(None)
    }

    fn poll_wait(&mut self, cx: &mut Context<'_>) -> Poll<Refusal> {
        if self.body.waits_for_sink() {
            self.timeout.stop_waiting();
            return Poll::Pending;
        }
        self.set_held_back(false);
        if self.connection.held_back.get() >= STREAMS_PER_CONNECTION_WINDOW {
            // No stall, but the time counts towards the least rate, or the excuse would last for ever.
            self.timeout.stop_waiting();
        }
        self.timeout.poll_wait(cx)
    }

    fn break_off(&mut self, cause: &str) -> Refusal {
        self.broke_off = true;
        // hyper has limits of its own on trailers, which it tells apart only by their wording.
        let status = match cause.starts_with("chunk trailers") {
            true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            false => StatusCode::BAD_REQUEST,
        };
        Refusal::failed(status, format!("The request body broke off or was badly framed: {cause}"))
    }

    fn accept(&mut self, data: Bytes) -> Result<Option<Bytes>, Refusal> {
        self.received += data.len() as u64;
        self.timeout.receive(data.len() as u64);
        self.set_held_back(!self.body.is_end_stream());
        if self.declared.length.is_some_and(|length| self.received > length) {
            return Err(self.break_off("it does not have the declared length"));
        }
        if self.framed_length == Some(self.received) {
            self.ended = self.body.is_end_stream();
            if !self.ended {
                self.withheld = Some(data);
                return Ok(None);
            }
        }
        Ok(Some(data))
    }

    fn end(&mut self, trailers: Option<HeaderMap>) -> Result<Option<Frame<Bytes>>, Refusal> {
        if self.declared.length.is_some_and(|length| self.received != length) {
            return Err(self.break_off("it does not have the declared length"));
        }
        let size = trailers.iter().flatten().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>();
        if size > self.largest_trailers {
            let message = format!("The trailers are larger than {} bytes", self.largest_trailers);
            return Err(Refusal::failed(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, message));
        }
        self.ended = true;
        self.set_held_back(false);
        Ok(self.withheld.take().map(Frame::data).or(trailers.map(Frame::trailers)))
    }

    /// Whether the client ended the body before its time.
    pub(in crate::proxy) fn broke_off(&self) -> bool {
        self.broke_off
    }

    /// Whether an HTTP/1 connection can go on to its next request after the reply.
    pub(in crate::proxy) fn leaves_connection_usable(&mut self) -> bool {
        // No 100 was sent, and botocore waits for one on its next request if the connection stays.
        if self.awaits_continue() {
            return false;
        }
        if !self.ended && self.framed_length.is_some_and(|length| length <= LARGEST_DISCARD) {
            let _ = Pin::new(&mut self.body).poll_frame(&mut Context::from_waker(Waker::noop()));
            self.ended = self.body.is_end_stream();
        }
        self.ended && self.keep_alive
    }

    /// Dropping an unfinished HTTP/2 body resets its stream. curl loses a reply that the reset
    /// follows at once, so for a moment the rest is discarded instead.
    pub(in crate::proxy) fn drain_in_background(mut self) {
        self.set_held_back(false);
        if self.connection.speaks_http2.get() && !self.ended && !self.broke_off {
            let discard = async move { while let Some(Ok(_)) = self.body.frame().await {} };
            tokio::task::spawn_local(tokio::time::timeout(HTTP2_LINGER, discard));
        }
    }
}

impl Drop for ClientBody {
    fn drop(&mut self) {
        self.set_held_back(false);
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error).to_string()
}

fn size_hint(headers: &HeaderMap) -> Option<u64> {
    let number = |name| headers.get(name)?.to_str().ok()?.parse().ok();
    number("x-amz-decoded-content-length").or_else(|| number("x-expected-entity-length"))
}
