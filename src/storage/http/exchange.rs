//! One request to storage, from its head until the head of the final response.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::request::Parts;
use http::{Method, StatusCode, Uri};
use tokio::time::{Instant, timeout};

use super::codec::{CodecError, HeadDecoder, RequestHead, ResponseHead};
use super::connection::Connection;
use super::error::{ExchangeError, StorageError};
use super::sender::{BodySource, Sender};

/// How long to wait for storage's 100. Shorter than the second that botocore waits before it sends the body anyway.
const CONTINUE_WAIT: Duration = Duration::from_millis(500);
/// How long a cut body waits for the bytes it was charged for to go out.
const CUT_WAIT: Duration = Duration::from_secs(1);
/// The largest body that is kept so that it can be sent again.
const REPLAY_SIZE: u64 = 32 * 1024;
/// Storage that has waited this long for a body, in total, may have given up for that reason.
const SLOW_BODY: Duration = Duration::from_millis(500);
/// Only an exchange this slow, with a body this large, asks the kernel whether the whole body has left. The cost is
/// then negligible.
const SLOW_EXCHANGE: Duration = Duration::from_millis(10);
const LARGE_BODY: u64 = 64 * 1024;

pub(super) struct Exchange {
    pub sender: Sender,
    pub decoder: HeadDecoder,
    pub method: Method,
    pub length: Option<u64>,
    pub timeout: Duration,
    /// The request has `Expect`, and storage has not asked for its body.
    pub uninvited: bool,
    /// Storage has sent something, so it has seen the request.
    pub heard: bool,
    /// When the attempt began, if the body may be too large for storage's kernel to buffer unread.
    pub large_since: Option<Instant>,
    /// No interim response so far has ruled out another request on the connection.
    pub keep_alive: bool,
    /// Whether the body may be spliced, if the connection is not encrypted.
    pub may_splice: bool,
}

impl Exchange {
    /// `encoded` is made from `head`, for a body of `length`. `head` is emptied, so that it keeps no read buffer alive.
    #[inline]
    pub(super) fn new(head: &mut Parts, encoded: RequestHead, length: Option<u64>, timeout: Duration) -> Self {
        head.uri = Uri::default();
        let spare = std::mem::take(&mut head.headers);
        Self {
            decoder: HeadDecoder::new(head.method == Method::HEAD, spare).allow_upgrade(encoded.asks_upgrade),
            sender: Sender::new(encoded),
            method: head.method.clone(),
            length,
            timeout,
            uninvited: false,
            heard: false,
            large_since: None,
            keep_alive: true,
            may_splice: true,
        }
    }

    /// Sends the request on `connection`, and reads up to the final head, which may come at any time.
    /// With `may_repeat`, the request is kept for as long as it is safe to [`Exchange::rewind`].
    pub(super) async fn attempt<S: BodySource>(
        &mut self,
        connection: &mut Connection,
        may_repeat: bool,
        source: &mut S,
    ) -> Result<ResponseHead, ExchangeError<S::Error>> {
        self.sender.may_splice = self.may_splice && !connection.stream.socket().is_encrypted();
        self.sender.replay_room = match (self.method.is_idempotent(), self.length) {
            _ if !may_repeat => None,
            (true, Some(length @ ..=REPLAY_SIZE)) => Some(length as usize),
            (false, Some(0)) => None,
            // Any other request can be repeated only until the first part of its body is taken.
            _ => Some(0),
        };
        self.uninvited = source.awaits_continue() && !self.sender.has_whole_body();

        self.large_since = self.length.is_none_or(|length| length >= LARGE_BODY).then(Instant::now);

        let mut continue_by = self.uninvited.then(|| Instant::now() + CONTINUE_WAIT);
        loop {
            let head = match poll_fn(|cx| self.poll_head(connection, source, &mut continue_by, cx)).await {
                Err(ExchangeError::Body(cut)) => {
                    let _ = Box::pin(timeout(CUT_WAIT, poll_fn(|cx| self.sender.poll_write(connection, cx)))).await;
                    if source.awaits_answer()
                        && let Ok(Ok(status)) = Box::pin(timeout(self.timeout, self.status_after_cut(connection))).await
                    {
                        source.record_answer(status);
                    }
                    return Err(ExchangeError::Body(cut));
                }
                other => other?,
            };
            if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Ok(head);
            }
            connection.stream.socket().note_progress();
            self.keep_alive &= head.keep_alive;
            if head.status == StatusCode::CONTINUE {
                // The client gets its own 100 when the body is first polled.
                self.uninvited = false;
                continue_by = None;
            } else {
                source.forward_interim(head);
            }
        }
    }

    /// Reads and sends side by side until storage has sent a head. The body is held back until `continue_by`.
    fn poll_head<S: BodySource>(
        &mut self,
        connection: &mut Connection,
        source: &mut S,
        continue_by: &mut Option<Instant>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<ResponseHead, ExchangeError<S::Error>>> {
        // Reading comes first, so that nothing more is sent to storage that has answered.
        if let Poll::Ready(head) = self.poll_read_head(connection, cx)? {
            return Poll::Ready(Ok(head));
        }
        if let Some(deadline) = *continue_by {
            let _ = self.sender.poll_write(connection, cx);
            ready!(connection.timer.poll_until(deadline, cx));
            *continue_by = None;
        }
        if self.sender.poll_send(connection, source, cx)?.is_pending() {
            connection.release_buffer();
        }
        self.sender.poll_timeout(connection, self.timeout, cx).map(|error| Err(error.into()))
    }

    fn poll_read_head(
        &mut self,
        connection: &mut Connection,
        cx: &mut Context<'_>,
    ) -> Poll<Result<ResponseHead, StorageError>> {
        loop {
            if !connection.input.is_empty()
                && let Some(head) = self.decoder.decode(&mut connection.input)?
            {
                return Poll::Ready(Ok(head));
            }
            if ready!(connection.poll_read(cx))? == 0 {
                return Poll::Ready(Err(CodecError::Incomplete.into()));
            }
            self.heard = true;
        }
    }

    /// Half-closes to show storage that the body ends here, and reads the status that it answers with.
    async fn status_after_cut(&mut self, connection: &mut Connection) -> Result<StatusCode, StorageError> {
        // Fails only if storage has closed, and then its answer may still be there to read.
        let _ = connection.stream.socket().half_close();
        loop {
            let head = poll_fn(|cx| self.poll_read_head(connection, cx)).await?;
            if !head.status.is_informational() {
                return Ok(head.status);
            }
        }
    }

    /// Prepares for another attempt. Possible only if storage closed without sending anything and the request is still
    /// kept.
    pub(super) fn rewind(&mut self, error: &StorageError) -> bool {
        !self.heard && !matches!(error, StorageError::TimedOut) && self.sender.rewind()
    }

    /// Whether storage is known to have read the whole request, so that no leftover bytes can be parsed as the next
    /// one. Having written it proves nothing: servers refuse a body, or ignore one on a method that needs none, without
    /// reading it.
    pub(super) fn request_was_read(&self, status: StatusCode, connection: &Connection) -> bool {
        let needs_body = !matches!(self.method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS);
        let accepted = status.is_success() && needs_body && !self.uninvited;
        let is_queued = || {
            self.large_since.is_some_and(|since| since.elapsed() >= SLOW_EXCHANGE)
                && connection.stream.socket().has_queue()
        };
        self.request_was_sent(connection) && (self.length == Some(0) || (accepted && !is_queued()))
    }

    pub(super) fn request_was_sent(&self, connection: &Connection) -> bool {
        self.sender.finished_at.is_some() && !self.sender.write_failed && connection.stream.socket().flush_batched()
    }

    /// Whether storage has waited for the body for so long that it may have given up.
    pub(super) fn has_kept_storage_waiting(&self) -> bool {
        !self.sender.has_whole_body() && self.sender.starved_for() >= SLOW_BODY
    }

    /// After storage has failed: whether it may have given up because the body came too slowly.
    ///
    /// A source that has caused little waiting so far gets the rest of [`SLOW_BODY`] to produce its next part, which is
    /// discarded. So a brief gap in a fast upload does not count.
    pub(super) async fn starved_storage<S: BodySource>(
        &self,
        connection: &Connection,
        was_reset: bool,
        source: &mut S,
    ) -> bool {
        // A close with bytes unread is a reset: storage gave up during a long gap, and the rest came too late.
        if was_reset && self.sender.longest_gap >= SLOW_BODY {
            return true;
        }
        let backed_up = connection.stream.socket().blocked_since().is_some_and(|since| since.elapsed() >= SLOW_BODY);
        if self.sender.has_whole_body() || backed_up || source.awaits_continue() {
            return false;
        }
        let Some(left) = SLOW_BODY.checked_sub(self.sender.starved_for()) else { return true };
        match timeout(left, poll_fn(|cx| source.poll_part(cx, false))).await {
            Ok(None | Some(Ok(_))) => false,
            Ok(Some(Err(error))) => !S::is_our_refusal(&error),
            Err(_) => true,
        }
    }
}
