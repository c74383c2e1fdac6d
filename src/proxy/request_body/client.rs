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

use super::timeout::ReadTimeout;
use crate::net::{BodyPart, SpliceBuffer, worth_splicing};
use crate::proxy::head::{self, DeclaredSize, HeaderSummary};
use crate::proxy::state::{ClientConnection, STREAMS_PER_CONNECTION_WINDOW, Settings};
use crate::reply::{ClientFault, Refusal};

/// A refused body up to this size is discarded if it has already arrived, so that the connection can stay open.
const LARGEST_DISCARD: u64 = 32 * 1024;
const HTTP2_LINGER: Duration = Duration::from_secs(1);
/// Interim responses are dropped while a client leaves this much of them unread.
const MOST_INTERIM: usize = 16 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Splicing {
    Never,
    Possible,
    /// The rest of the body is read directly from the socket, bypassing hyper.
    Direct,
}

/// Made from hyper's body when the head arrives. Nothing is read until it is polled, which is also what
/// makes hyper send `100 Continue`. It ends only if the client sent exactly what it declared, and fails
/// if the client stalls. What is left of it at the response decides whether the connection goes on.
pub(in crate::proxy) struct ClientBody {
    body: Incoming,
    declared: DeclaredSize,
    framed_length: Option<u64>,
    connection: Rc<ClientConnection>,
    version: Version,
    splicing: Splicing,
    /// Whether this body is counted in the connection's `held_back`.
    held_back: bool,
    /// Whether other streams held up the connection when this body last waited. `reads_put_off` is the connection's
    /// count at that time.
    was_held_up: bool,
    reads_put_off: u32,
    expects_continue: bool,
    was_polled: bool,
    /// False if the client sent `Connection: close`. Kept here because splicing replaces the hyper
    /// connection that parsed it.
    keep_alive: bool,
    largest_trailers: usize,
    timeout: ReadTimeout,
    received: u64,
    ended: bool,
    broke_off: bool,
    /// The last bytes of an HTTP/2 body, kept back until the stream ends cleanly, since it could still be reset.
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
        let length = body.size_hint().exact();
        let ended = body.is_end_stream();
        // HTTP/2 can have both a length and trailers; HTTP/1.1 has to give up the length.
        let has_trailers = head.version == Version::HTTP_2 && head.headers.contains_key(TRAILER) && !ended;
        let may_splice = length.is_some_and(|length| worth_splicing(length, &connection.socket))
            && settings.zero_copy
            && head.version == Version::HTTP_11
            && head.method != Method::HEAD;
        let held_back = head.version == Version::HTTP_2 && !ended;
        connection.held_back.update(|count| count + u32::from(held_back));
        Self {
            body,
            declared: DeclaredSize::new(length, &head.headers, summary),
            framed_length: length.filter(|_| !has_trailers),
            connection: connection.clone(),
            version: head.version,
            splicing: if may_splice { Splicing::Possible } else { Splicing::Never },
            held_back,
            was_held_up: false,
            reads_put_off: connection.reads_put_off.get(),
            expects_continue: head.version != Version::HTTP_10 && summary.expects_continue,
            was_polled: false,
            keep_alive: !may_splice || !head::asks_to_close(&head.headers),
            largest_trailers: settings.limits.trailer_size,
            timeout: ReadTimeout::new(settings.timeouts.body_idle, settings.limits.min_upload_rate),
            received: 0,
            ended,
            broke_off: false,
            withheld: None,
        }
    }

    pub(in crate::proxy) fn declared(&self) -> DeclaredSize {
        self.declared
    }

    /// The length storage is told; `None` for a chunked body.
    pub(in crate::proxy) fn framed_length(&self) -> Option<u64> {
        self.framed_length
    }

    pub(super) fn received(&self) -> u64 {
        self.received
    }

    /// The size of a body without a length, if it has ended or was hinted at.
    pub(super) fn final_size(&self) -> Option<u64> {
        if self.ended { Some(self.received) } else { self.declared.hint.filter(|&hint| hint >= self.received) }
    }

    pub(super) fn awaits_continue(&self) -> bool {
        self.expects_continue && self.received == 0
    }

    pub(in crate::proxy) fn set_idle_timeout(&mut self, idle: Duration) {
        self.timeout.idle = idle;
    }

    /// Pauses the read timeout while the proxy, not the client, causes the delay.
    pub(in crate::proxy) fn pause(&mut self) {
        self.timeout.stop_waiting();
        self.set_held_back(!self.ended);
    }

    fn set_held_back(&mut self, held_back: bool) {
        if self.version == Version::HTTP_2 {
            let before = std::mem::replace(&mut self.held_back, held_back);
            self.connection.held_back.update(|count| count + u32::from(held_back) - u32::from(before));
        }
    }

    /// Only HTTP/1.1 clients get interim responses: HTTP/1.0 has none, and hyper sends none over HTTP/2.
    pub(super) fn queue_interim(&self, status: StatusCode, headers: HeaderMap) {
        let mut queued = self.connection.interim.borrow_mut();
        if self.version == Version::HTTP_11 && queued.len() < MOST_INTERIM {
            head::encode_interim(status, headers, &mut queued);
            self.connection.splice.expect_flush();
        }
    }

    /// Sends `100 Continue` for a body that is first read after the response's head, when hyper no longer sends one.
    pub(in crate::proxy) fn send_continue(&self) {
        if self.expects_continue && !self.was_polled {
            self.queue_interim(StatusCode::CONTINUE, HeaderMap::new());
        }
    }

    /// Over HTTP/2, a declared length of zero is only a claim until the stream has ended.
    pub(in crate::proxy) async fn confirm_if_empty(&mut self) -> Result<(), Refusal> {
        if !self.ended && self.framed_length == Some(0) {
            poll_fn(|cx| self.poll_frame(cx)).await.transpose()?;
        }
        Ok(())
    }

    /// Like [`ClientBody::poll_frame`], but takes the body over from hyper where it can.
    pub(super) fn poll_part(
        &mut self,
        cx: &mut Context<'_>,
        may_splice: bool,
    ) -> Poll<Option<Result<BodyPart, Refusal>>> {
        if self.splicing == Splicing::Direct {
            return self.poll_socket(cx);
        }
        if self.splicing == Splicing::Possible {
            if may_splice {
                self.connection.splice.withhold_reads(cx);
            } else if self.connection.splice.give_reads() {
                cx.waker().wake_by_ref();
            }
        }
        let polled = match self.version {
            Version::HTTP_2 => self.poll_frame(cx),
            // Taking a frame wakes hyper to read the next one. After the last frame, that wake-up is wasted.
            _ => self.connection.clone().waker.undo_wake(|| (self.poll_frame(cx), self.ended)),
        };
        if polled.is_pending() && self.splicing == Splicing::Possible && self.connection.splice.take_over() {
            self.splicing = Splicing::Direct;
            return self.poll_socket(cx);
        }
        polled.map_ok(BodyPart::from)
    }

    /// No byte past the declared length is taken, so a pipelined request is still there to be read.
    fn poll_socket(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<BodyPart, Refusal>>> {
        let remaining = self.framed_length.unwrap_or(0).saturating_sub(self.received);
        if remaining == 0 {
            return Poll::Ready(None);
        }
        let buffer = match SpliceBuffer::poll_fill(&self.connection.socket, remaining, cx) {
            Poll::Pending => return self.poll_wait(cx).map(|refusal| Some(Err(refusal))),
            Poll::Ready(filled) => filled.map_err(|error| self.break_off(&error.to_string()))?,
        };
        let buffer = buffer.ok_or_else(|| self.break_off("the connection closed before the body was complete"))?;
        self.count(buffer.len());
        self.ended = buffer.len() as u64 == remaining;
        Poll::Ready(Some(Ok(BodyPart::Spliced(buffer))))
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        self.was_polled = true;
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
        self.set_held_back(false);
        if self.version == Version::HTTP_2 && self.has_been_held_up() {
            // Other streams are to blame, so the idle timeout restarts. The wait still counts towards
            // `min_upload_rate`.
            self.timeout.stop_waiting();
        }
        self.timeout.poll_wait(cx)
    }

    /// Whether other streams hold up the connection, or did so since the last call. A hold-up that has
    /// only just ended counts too: what the client sent meanwhile has not been read yet.
    fn has_been_held_up(&mut self) -> bool {
        let connection = &self.connection;
        let is_held_up = connection.held_back.get() >= STREAMS_PER_CONNECTION_WINDOW || connection.is_backed_up();
        let was_held_up = std::mem::replace(&mut self.was_held_up, is_held_up);
        let put_off_before = std::mem::replace(&mut self.reads_put_off, connection.reads_put_off.get());
        is_held_up || was_held_up || put_off_before != self.reads_put_off
    }

    fn break_off(&mut self, cause: &str) -> Refusal {
        self.broke_off = true;
        // hyper has limits of its own on framing, which it tells apart only by their wording.
        if cause.starts_with("chunk extensions") {
            return Refusal::invalid(
                StatusCode::BAD_REQUEST,
                "The chunk extensions of a body must stay below 16 KiB in all",
            );
        }
        let status = match cause.starts_with("chunk trailers") {
            true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            false => StatusCode::BAD_REQUEST,
        };
        Refusal::failed(
            ClientFault::Aborted,
            status,
            format!("The request body broke off or was badly framed: {cause}"),
        )
    }

    fn count(&mut self, bytes: usize) {
        self.received += bytes as u64;
        self.timeout.receive(bytes as u64);
    }

    fn accept(&mut self, data: Bytes) -> Result<Option<Bytes>, Refusal> {
        self.count(data.len());
        if self.version == Version::HTTP_2 {
            self.set_held_back(!self.body.is_end_stream());
            self.connection.read_buffers.borrow_mut().iter_mut().for_each(|buffers| buffers.release(&data));
        }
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

    fn end(&mut self, mut trailers: Option<HeaderMap>) -> Result<Option<Frame<Bytes>>, Refusal> {
        if self.declared.length.is_some_and(|length| self.received != length) {
            return Err(self.break_off("it does not have the declared length"));
        }
        let size = trailers.iter().flatten().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>();
        if size > self.largest_trailers {
            let message = format!("The trailers are larger than {} bytes", self.largest_trailers);
            return Err(Refusal::invalid(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, message));
        }
        // Some servers merge trailers into the headers.
        trailers.iter_mut().for_each(head::remove_forwarding_claims);
        self.ended = true;
        self.set_held_back(false);
        Ok(self.withheld.take().map(Frame::data).or(trailers.map(Frame::trailers)))
    }

    /// Whether an HTTP/1 connection can go on to its next request after the response. If the rest of a
    /// small body has arrived, it is discarded for that.
    pub(in crate::proxy) fn leaves_connection_usable(&mut self) -> bool {
        // The client has had no 100. If the connection stayed open, botocore would wait for one on its next request.
        if self.awaits_continue() {
            return false;
        }
        if !self.ended && self.framed_length.is_some_and(|length| length <= LARGEST_DISCARD) {
            let _ = Pin::new(&mut self.body).poll_frame(&mut Context::from_waker(Waker::noop()));
            self.ended = self.body.is_end_stream();
        }
        self.ended && self.keep_alive
    }

    /// Discards the rest of an HTTP/2 body for a moment. Dropping an unfinished body resets its stream, and curl loses
    /// a response that is followed at once by a reset.
    pub(in crate::proxy) fn drain_in_background(mut self) {
        if self.version == Version::HTTP_2 && !self.ended && !self.broke_off {
            self.set_held_back(false);
            let discard = async move { while let Some(Ok(_)) = self.body.frame().await {} };
            tokio::task::spawn_local(tokio::time::timeout(HTTP2_LINGER, discard));
        }
    }
}

impl Drop for ClientBody {
    fn drop(&mut self) {
        self.set_held_back(false);
        if self.splicing == Splicing::Possible {
            self.connection.splice.give_reads();
        }
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error).to_string()
}
