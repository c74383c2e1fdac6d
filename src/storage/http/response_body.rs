//! The body of storage's response. It holds the connection, and returns it to the pool at its end.

use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::codec::{BodyDecoder, CodecError, Decoded};
use super::connection::Connection;
use super::error::{ExchangeError, StorageError};
use super::nodes::Attempt;
use super::pool::Pool;
use super::sender::{BodySource, Sender};
use crate::net::{BodyPart, SpliceBuffer, Stream};

pub(crate) struct StorageBody {
    decoder: BodyDecoder,
    /// `None` once the body has ended.
    connection: Option<Box<Connection>>,
    /// `None` if the connection cannot serve another request.
    pool: Option<Rc<Pool>>,
    /// `Some` while the request's body is still being sent.
    sender: Option<Box<Sender>>,
    /// `Some` while the request is in flight at one of several nodes.
    attempt: Option<Box<Attempt>>,
    timeout: Duration,
    waiting_since: Option<Instant>,
}

impl StorageBody {
    pub(super) fn new(
        decoder: BodyDecoder,
        connection: Box<Connection>,
        pool: Option<Rc<Pool>>,
        sender: Option<Box<Sender>>,
        timeout: Duration,
    ) -> Self {
        let mut body =
            Self { decoder, connection: Some(connection), pool, sender, attempt: None, timeout, waiting_since: None };
        body.release_if_ended();
        body
    }

    /// Keeps the request in flight at its node until this body has ended or is dropped.
    pub(super) fn hold(&mut self, attempt: Attempt) {
        self.attempt = self.connection.is_some().then(|| Box::new(attempt));
    }

    /// Counts `error` against the node, if there are several.
    pub(crate) fn record_failure(&mut self, error: &StorageError) {
        if let Some(attempt) = &mut self.attempt {
            attempt.fail(error.fault(), std::time::Instant::now());
        }
    }

    /// What is still to come, if that is known.
    pub(crate) fn remaining(&self) -> Option<u64> {
        self.decoder.remaining()
    }

    /// Whether storage has accepted the request and still reads it, so that [`StorageBody::poll_send`]
    /// has to be polled beside the body.
    pub(crate) fn wants_request_body(&self) -> bool {
        self.sender.is_some()
    }

    /// Goes on sending the request's body. Ready when it is all sent.
    pub(crate) fn poll_send<S: BodySource>(
        &mut self,
        source: &mut S,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), ExchangeError<S::Error>>> {
        if let (Some(sender), Some(connection)) = (&mut self.sender, &mut self.connection) {
            if sender.poll_send(connection, source, cx)?.is_pending() {
                return sender.poll_timeout(connection, self.timeout, cx).map(|error| Err(error.into()));
            }
            // A small last write may still be in the thread's write batch.
            if !sender.write_failed && !connection.stream.socket().flush_batched() {
                return Poll::Pending;
            }
        }
        self.sender = None;
        Poll::Ready(Ok(()))
    }

    /// With `may_splice`, the rest of a declared body comes as spliced parts once the buffer is empty.
    pub(crate) fn poll_part(
        &mut self,
        cx: &mut Context<'_>,
        may_splice: bool,
    ) -> Poll<Option<Result<BodyPart, StorageError>>> {
        let Some(connection) = &mut self.connection else { return Poll::Ready(None) };
        let Poll::Ready(part) = poll_decode(&mut self.decoder, connection, may_splice, cx)? else {
            connection.release_buffer();
            // Storage may be waiting for the rest of the request, which has timeouts of its own.
            if self.sender.is_none() {
                let since = *self.waiting_since.get_or_insert_with(Instant::now);
                ready!(connection.stream.socket().poll_stalled(since, self.timeout, &mut connection.timer, cx));
                return Poll::Ready(Some(Err(StorageError::TimedOut)));
            }
            return Poll::Pending;
        };
        self.waiting_since = None;
        if self.sender.is_some() {
            // Storage that is busy answering has not stalled, whether or not it reads.
            connection.stream.socket().note_progress();
        }
        if part.is_none() {
            self.attempt = None;
        }
        self.release_if_ended();
        Poll::Ready(part.map(Ok))
    }

    /// After a 101: the connection, and what has already been read of the new protocol.
    pub(crate) fn take_upgraded(&mut self) -> Option<(Stream, Bytes)> {
        self.connection.take().map(|connection| (connection.stream, Bytes::copy_from_slice(&connection.input)))
    }

    fn release_if_ended(&mut self) {
        if self.remaining() == Some(0) {
            self.attempt = None;
            if let (Some(connection), Some(pool)) = (self.connection.take(), self.pool.take()) {
                pool.put(connection);
            }
        }
    }
}

fn poll_decode(
    decoder: &mut BodyDecoder,
    connection: &mut Connection,
    may_splice: bool,
    cx: &mut Context<'_>,
) -> Poll<Result<Option<BodyPart>, StorageError>> {
    loop {
        match decoder.decode(&mut connection.input)? {
            Decoded::Data(data) => return Poll::Ready(Ok(Some(BodyPart::Data(data)))),
            Decoded::Trailers(trailers) => return Poll::Ready(Ok(Some(BodyPart::Trailers(trailers.into())))),
            Decoded::End => return Poll::Ready(Ok(None)),
            Decoded::NeedsInput => {}
        }
        let socket = connection.stream.socket();
        if let Some(remaining) = decoder.remaining().filter(|_| may_splice && !socket.is_encrypted()) {
            let buffer = ready!(SpliceBuffer::poll_fill(socket, remaining, cx))?.ok_or(CodecError::Incomplete)?;
            decoder.skip(buffer.len());
            return Poll::Ready(Ok(Some(BodyPart::Spliced(buffer))));
        }
        if ready!(connection.poll_read(cx))? == 0 {
            decoder.close()?;
        }
    }
}
