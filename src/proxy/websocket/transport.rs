//! Reading from one end of a WebSocket, and writing to one. Both halves of a stream are used by the same task.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use super::frame::{self, Header, Opcode};
use crate::net::{LazyTimer, Stream};

const SMALLEST_READ: usize = 4 * 1024;
const LARGEST_READ: usize = 64 * 1024;

pub(super) trait Transport: AsyncRead + AsyncWrite + Unpin {
    /// Ready once the peer has taken nothing for `timeout`, counted from `since` at the earliest.
    fn poll_stalled(&self, since: Instant, timeout: Duration, timer: &mut LazyTimer, cx: &mut Context<'_>) -> Poll<()>;

    fn is_reset(&self) -> bool;
}

impl Transport for Stream {
    fn poll_stalled(&self, since: Instant, timeout: Duration, timer: &mut LazyTimer, cx: &mut Context<'_>) -> Poll<()> {
        self.socket().poll_stalled(since, timeout, timer, cx)
    }

    fn is_reset(&self) -> bool {
        self.socket().is_reset()
    }
}

/// A control frame behind the data frames at the start of the input.
pub(super) enum Ahead {
    /// The frame has been removed from the input.
    PingOrPong(Header, Bytes),
    /// The frame stays in the input, in order.
    Close,
}

pub(super) struct Source<'a, T> {
    stream: &'a RefCell<T>,
    /// What has been read and not passed on. The buffer is freed while it is empty and a read is pending.
    input: BytesMut,
    /// Up to here `input` is known to hold only data frames.
    searched: usize,
    /// The peer has closed its side, or the connection has failed.
    has_ended: bool,
    read_size: usize,
}

impl<'a, T: Transport> Source<'a, T> {
    pub(super) fn new(stream: &'a RefCell<T>, unread: Bytes) -> Self {
        Self { stream, input: unread[..].into(), searched: 0, has_ended: false, read_size: SMALLEST_READ }
    }

    pub(super) fn buffered(&self) -> &[u8] {
        &self.input
    }

    /// The first `count` of the buffered bytes.
    pub(super) fn take(&mut self, count: usize) -> Bytes {
        self.searched = self.searched.saturating_sub(count);
        self.input.split_to(count).freeze()
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Also true of a peer that has reset its connection before we have read to the end.
    pub(super) fn has_gone(&self) -> bool {
        self.has_ended || self.stream.borrow().is_reset()
    }

    /// The next control frame in the input, which must start with a frame. A bad header ends the search.
    pub(super) fn look_ahead(&mut self, masked: bool) -> Option<Ahead> {
        loop {
            let header = Header::parse(self.input.get(self.searched..)?, masked).ok()??;
            let end = self.searched.saturating_add(header.frame_size());
            match header.opcode {
                Opcode::Close => return Some(Ahead::Close),
                Opcode::Ping | Opcode::Pong => {
                    let frame = Bytes::copy_from_slice(self.input.get(self.searched..end)?);
                    self.input.copy_within(..self.searched, frame.len());
                    self.input.advance(frame.len());
                    return Some(Ahead::PingOrPong(header, frame));
                }
                _ => self.searched = end,
            }
        }
    }

    /// Reads more into the input, and returns how many bytes. Zero means that the input has ended.
    pub(super) fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<usize> {
        if self.has_ended {
            return Poll::Ready(0);
        }
        self.input.reserve(self.read_size);
        let polled = pin!(self.stream.borrow_mut().read_buf(&mut self.input)).poll(cx);
        if polled.is_pending() && self.input.is_empty() {
            self.input = BytesMut::new();
        }
        let count = ready!(polled).unwrap_or(0);
        self.has_ended = count == 0;
        self.read_size = (2 * count).clamp(SMALLEST_READ, LARGEST_READ);
        Poll::Ready(count)
    }

    pub(super) async fn read(&mut self) -> usize {
        poll_fn(|cx| self.poll_read(cx)).await
    }

    pub(super) async fn discard_to_end(&mut self) {
        while !self.has_ended {
            self.input.clear();
            self.read().await;
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum WriteError {
    #[error("the connection failed")]
    Broken(#[from] std::io::Error),
    #[error("the peer takes nothing")]
    Stalled,
}

pub(super) struct Sink<'a, T> {
    stream: &'a RefCell<T>,
    /// Whether the sink is storage, which accepts only masked frames.
    masks: bool,
    timeout: Duration,
    timer: LazyTimer,
    /// Part of a frame has been written, so no other frame can be sent yet.
    pub in_frame: bool,
}

impl<'a, T: Transport> Sink<'a, T> {
    pub(super) fn client(stream: &'a RefCell<T>, timeout: Duration) -> Self {
        Self { stream, masks: false, timeout, timer: LazyTimer::default(), in_frame: false }
    }

    pub(super) fn storage(stream: &'a RefCell<T>, timeout: Duration) -> Self {
        Self { masks: true, ..Self::client(stream, timeout) }
    }

    /// Writes `bytes` as part of a frame, which is still `in_frame` afterwards.
    pub(super) async fn write(&mut self, mut bytes: impl Buf) -> Result<(), WriteError> {
        self.in_frame = true;
        let mut blocked_since = None;
        poll_fn(|cx| {
            let mut stream = self.stream.borrow_mut();
            while bytes.has_remaining() && pin!(stream.write_buf(&mut bytes)).poll(cx)?.is_ready() {
                blocked_since = None;
            }
            if !bytes.has_remaining() && Pin::new(&mut *stream).poll_flush(cx)?.is_ready() {
                return Poll::Ready(Ok(()));
            }
            let since = *blocked_since.get_or_insert_with(Instant::now);
            stream.poll_stalled(since, self.timeout, &mut self.timer, cx).map(|()| Err(WriteError::Stalled))
        })
        .await
    }

    pub(super) async fn write_frame(&mut self, frame: &[u8]) -> Result<(), WriteError> {
        self.write(frame).await.inspect(|()| self.in_frame = false)
    }

    /// Writes a short frame of our own.
    pub(super) async fn send(&mut self, opcode: Opcode, payload: &[u8]) -> Result<(), WriteError> {
        let mask = self.masks.then(|| fastrand::u32(..).to_be_bytes());
        self.write_frame(&frame::encode(opcode, payload, mask)).await
    }
}
