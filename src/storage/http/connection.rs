//! One connection to storage, plain or TLS, with what has been read from it and not yet decoded.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use crate::net::{LazyTimer, Stream};

const SMALLEST_READ: usize = 8 * 1024;
const LARGEST_READ: usize = 256 * 1024;

pub(super) struct Connection {
    pub stream: Stream,
    pub input: BytesMut,
    pub timer: LazyTimer,
    /// When to stop reusing it, because the name it was dialled by may point elsewhere by then.
    pub retire_at: Option<Instant>,
    read_size: usize,
    /// `input` may have more memory than an idle connection should keep.
    has_grown: bool,
}

impl Connection {
    pub(super) fn new(stream: Stream, retire_at: Option<Instant>) -> Box<Self> {
        let timer = LazyTimer::default();
        Box::new(Self { stream, input: BytesMut::new(), timer, retire_at, read_size: SMALLEST_READ, has_grown: false })
    }

    /// Appends to `input`, and returns how much. Zero means that storage has closed.
    pub(super) fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if self.input.capacity() == 0 {
            ready!(self.stream.poll_may_read(cx))?;
        }
        self.input.reserve(self.read_size);
        let count = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(cx))?;
        self.read_size = (2 * count).clamp(SMALLEST_READ, LARGEST_READ);
        self.has_grown |= self.read_size > SMALLEST_READ;
        Poll::Ready(Ok(count))
    }

    /// Frees the read buffer if nothing is in it, so that a slow transfer holds none while it waits.
    pub(super) fn release_buffer(&mut self) {
        if self.input.is_empty() {
            self.input = BytesMut::new();
            self.has_grown = false;
        }
    }

    /// Prepares the connection for the pool, and returns whether it may be pooled.
    pub(super) fn rest(&mut self) -> bool {
        if self.has_grown {
            self.release_buffer();
        }
        // TLS may skip one read to yield to other tasks. Use that up now, or the check before reuse could miss a close.
        if self.stream.socket().is_encrypted() { self.is_quiet() } else { self.input.is_empty() }
    }

    /// Whether storage has neither closed nor sent a byte that no request asked for.
    pub(super) fn is_quiet(&mut self) -> bool {
        if self.stream.is_silent() {
            return self.input.is_empty();
        }
        // Read outside tokio's budget, or `Pending` might only mean that the budget is used up.
        let heard = poll_fn(|cx| Pin::new(&mut self.stream).poll_read(cx, &mut ReadBuf::new(&mut [0])));
        self.input.is_empty() && unconstrained(heard).now_or_never().is_none()
    }
}
