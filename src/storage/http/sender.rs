//! The sending half of an exchange: takes a request's body as fast as storage takes it from us.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode};
use smallvec::{SmallVec, smallvec};
use tokio::io::AsyncWrite;
use tokio::time::Instant;

use super::codec::{BodyEncoder, CodecError, RequestHead, ResponseHead};
use super::connection::Connection;
use super::error::{ExchangeError, StorageError};
use crate::net::{BodyPart, SpliceBuffer};

/// The least timeout for a blocked write, so that a short `timeouts.response` does not mistake backpressure for a
/// stall.
const SHORTEST_WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// What one vectored write is given.
const WRITE_SIZE: usize = 256 * 1024;
const WRITE_PIECES: usize = 48;

/// Where a request's body comes from, and where its interim responses go.
pub(crate) trait BodySource {
    type Error;

    /// Whether the client holds the body back until it is told to go on.
    fn awaits_continue(&self) -> bool {
        false
    }

    /// The first spliced part may come only while `may_splice`. From then on all parts are spliced.
    fn poll_part(&mut self, cx: &mut Context<'_>, may_splice: bool) -> Poll<Option<Result<BodyPart, Self::Error>>>;

    /// Whether `error` is our own refusal of a part that had arrived, rather than the client's failure to send one.
    fn is_our_refusal(_error: &Self::Error) -> bool {
        false
    }

    /// Storage is behind, so the body will not be polled for a while.
    fn pause(&mut self) {}

    fn forward_interim(&mut self, _response: ResponseHead) {}

    /// After the body has failed: whether storage's status is still of interest, for `record_answer`.
    fn awaits_answer(&self) -> bool {
        false
    }

    fn record_answer(&mut self, _status: StatusCode) {}
}

#[derive(Default)]
pub(super) struct Sender {
    /// The head and `pieces` go out back to back, and `size` and `written` count across them.
    head: Vec<u8>,
    pieces: SmallVec<[Bytes; 1]>,
    size: usize,
    written: usize,
    /// Follows `pieces`.
    spliced: Option<SpliceBuffer>,
    encoder: BodyEncoder,
    pub may_splice: bool,
    /// While the request can be sent again, how many more bytes of body may be kept for that.
    pub replay_room: Option<usize>,
    /// When nothing was left to write, because the request had ended or a write had failed.
    pub finished_at: Option<Instant>,
    pub write_failed: bool,
    /// How long storage has been kept waiting for the body, before and since `starved_since`.
    starved: Duration,
    starved_since: Option<Instant>,
    pub longest_gap: Duration,
}

impl Sender {
    pub(super) fn new(head: RequestHead) -> Self {
        let (head, encoder) = head.finish();
        Self { size: head.len(), head, encoder, ..Self::default() }
    }

    /// Replaces what follows the first `kept` bytes of the head. Only before an attempt, or after a rewind.
    pub(super) fn replace_last_fields<'a>(
        &mut self,
        kept: usize,
        fields: impl Iterator<Item = (&'a str, &'a HeaderValue)>,
    ) {
        self.size -= self.head.len();
        RequestHead::replace_end(&mut self.head, kept, fields);
        self.size += self.head.len();
    }

    /// Moves the sender out, to go on after the response's head. Splicing cannot begin then: it would replace the hyper
    /// connection that is writing that response.
    pub(super) fn take(&mut self) -> Self {
        Self { may_splice: false, replay_room: None, ..std::mem::take(self) }
    }

    /// Starts over for another connection, if all that was sent is still here.
    pub(super) fn rewind(&mut self) -> bool {
        self.written = 0;
        self.finished_at = None;
        self.write_failed = false;
        let can_rewind = self.replay_room.take().is_some();
        if can_rewind {
            // Storage is not waiting while we reconnect, and earlier gaps cannot make the next connection fail.
            self.end_starvation();
            self.longest_gap = Duration::ZERO;
        }
        can_rewind
    }

    /// Whether the source has given the whole body.
    pub(super) fn has_whole_body(&self) -> bool {
        self.encoder.is_complete()
    }

    pub(super) fn starved_for(&self) -> Duration {
        self.starved + self.starved_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Sends all it can. Ready once that is the whole request, or once a write has failed: storage
    /// may have answered and closed, and only reading will tell.
    pub(super) fn poll_send<S: BodySource>(
        &mut self,
        connection: &mut Connection,
        source: &mut S,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), ExchangeError<S::Error>>> {
        if self.finished_at.is_some() {
            // The kernel may not have taken all of a batched write.
            return self.poll_write(connection, cx).map(Ok);
        }
        loop {
            // The source is polled before the first write too, so that a small body shares a packet with its head.
            let has_room = self.spliced.is_none() && (self.written == 0 || self.written == self.size);
            let before = self.size;
            let starved = has_room && !self.write_failed && self.poll_source(source, cx)?.is_pending();
            if starved && self.written == 0 && self.size > before {
                // hyper reads its next frame only once the last is taken. One more turn lets them share a write.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            if self.poll_write(connection, cx).is_pending() {
                self.end_starvation();
                source.pause();
                return Poll::Pending;
            }
            if self.has_whole_body() || self.write_failed {
                self.finished_at = Some(Instant::now());
                return Poll::Ready(Ok(()));
            }
            if starved {
                self.starved_since.get_or_insert_with(Instant::now);
                return Poll::Pending;
            }
        }
    }

    /// Takes parts of the body until there are enough for one write.
    fn poll_source<S: BodySource>(
        &mut self,
        source: &mut S,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), ExchangeError<S::Error>>> {
        while !self.has_whole_body()
            && self.spliced.is_none()
            && self.pieces.len() < WRITE_PIECES
            && self.size - self.written < WRITE_SIZE
        {
            let part = ready!(source.poll_part(cx, self.may_splice)).transpose().map_err(ExchangeError::Body)?;
            self.end_starvation();
            self.push(part)?;
        }
        Poll::Ready(Ok(()))
    }

    fn push(&mut self, part: Option<BodyPart>) -> Result<(), CodecError> {
        let room = self.replay_room.take().filter(|_| self.pieces.len() < WRITE_PIECES / 2);
        let known = self.pieces.len();
        let pushed = match part {
            Some(BodyPart::Data(data)) => {
                self.replay_room = room.and_then(|room| room.checked_sub(data.len()));
                self.encoder.data(data, &mut self.pieces)
            }
            Some(BodyPart::Spliced(buffer)) => self.encoder.skip(self.spliced.insert(buffer).len()),
            Some(BodyPart::Trailers(trailers)) => self.encoder.end(&trailers, &mut self.pieces),
            None => self.encoder.end(&HeaderMap::new(), &mut self.pieces),
        };
        self.size += self.pieces[known..].iter().map(Bytes::len).sum::<usize>();
        pushed
    }

    fn end_starvation(&mut self) {
        if let Some(since) = self.starved_since.take() {
            let gap = since.elapsed();
            self.starved += gap;
            self.longest_gap = self.longest_gap.max(gap);
        }
    }

    /// Writes what has been taken from the source, and takes no more.
    pub(super) fn poll_write(&mut self, connection: &mut Connection, cx: &mut Context<'_>) -> Poll<()> {
        self.write_failed = self.write_failed || ready!(self.poll_write_all(connection, cx)).is_err();
        Poll::Ready(())
    }

    fn poll_write_all(&mut self, connection: &mut Connection, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.size {
            let mut slices: SmallVec<[_; 4]> = smallvec![IoSlice::new(&self.head)];
            self.pieces.iter().for_each(|piece| slices.push(IoSlice::new(piece)));
            let mut unwritten = &mut slices[..];
            IoSlice::advance_slices(&mut unwritten, self.written);
            self.written += ready!(Pin::new(&mut connection.stream).poll_write_vectored(cx, unwritten))?;
        }
        if self.replay_room.is_none() {
            self.head = Vec::new();
            self.pieces.clear();
            self.size = 0;
            self.written = 0;
        }
        ready!(Pin::new(&mut connection.stream).poll_flush(cx))?;
        while let Some(buffer) = &mut self.spliced {
            ready!(buffer.poll_drain(connection.stream.socket(), cx))?;
            self.spliced.take_if(|buffer| buffer.is_empty());
        }
        Poll::Ready(Ok(()))
    }

    /// Ready when storage has neither read nor sent anything for too long. While the sender waits for the source, the
    /// source's own timeout applies instead.
    pub(super) fn poll_timeout(
        &self,
        connection: &mut Connection,
        timeout: Duration,
        cx: &mut Context<'_>,
    ) -> Poll<StorageError> {
        let socket = connection.stream.socket();
        let (since, timeout) = match (socket.blocked_since(), self.finished_at) {
            (Some(since), _) => (since, timeout.max(SHORTEST_WRITE_TIMEOUT)),
            (None, Some(since)) => (since, timeout),
            (None, None) => return Poll::Pending,
        };
        socket.poll_stalled(since, timeout, &mut connection.timer, cx).map(|()| StorageError::TimedOut)
    }
}
