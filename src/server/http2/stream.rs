//! What hyper reads and writes on an HTTP/2 connection: the client's stream, behind a [`FrameFilter`].

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use super::frames::{Findings, FrameFilter};
use crate::net::{LazyTimer, Stream};
use crate::proxy::{BufferRead, ClientConnection};

const RECHECK_INTERVAL: Duration = Duration::from_millis(20);
/// After reading this much the streams get a turn, or h2 would queue megabytes before they forward any.
/// It has to happen above TLS, which may swallow a `Pending` from the socket.
const READ_PER_TURN: usize = 256 * 1024;
/// What a client must take of its responses to count as reading them.
const PROGRESS: u64 = 1024;

pub(super) struct Http2Stream {
    inner: Stream,
    /// Read before it was known to be HTTP/2.
    unread: Bytes,
    client: Rc<ClientConnection>,
    filter: FrameFilter,
    /// `Some` while reading is paused.
    check_at: Option<Instant>,
    timer: LazyTimer,
    read_this_turn: usize,
    /// Window updates so far, and at the last sign of progress.
    credit: u64,
    noted_credit: u64,
}

impl Http2Stream {
    pub(super) fn new(inner: Stream, unread: Bytes, client: Rc<ClientConnection>) -> Self {
        Self {
            inner: inner.with_read_ahead(),
            unread,
            client,
            filter: FrameFilter::new(),
            check_at: None,
            timer: LazyTimer::default(),
            read_this_turn: 0,
            credit: 0,
            noted_credit: 0,
        }
    }

    /// Ready when uploads have taken enough of their frames for more to be read.
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.read_this_turn >= READ_PER_TURN {
            self.read_this_turn = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        while self.client.is_backed_up() {
            self.client.reads_put_off.update(|count| count.wrapping_add(1));
            let check_at = *self.check_at.get_or_insert_with(|| Instant::now() + RECHECK_INTERVAL);
            ready!(self.timer.poll_until(check_at, cx));
            self.check_at = None;
        }
        Poll::Ready(())
    }

    fn record_buffer(&self, read: BufferRead) {
        let mut buffers = self.client.read_buffers.borrow_mut();
        match self.client.held_back.get() {
            // No upload is held back, so no frame waits in h2's queue.
            0 => *buffers = None,
            _ => buffers.get_or_insert_default().record(read),
        }
    }

    fn record(&mut self, found: &Findings) {
        self.read_this_turn += found.kept;
        // Each response byte earns credit twice, for its stream and for the connection. Any more proves no reading.
        self.credit = (self.credit + found.credit).min(2 * self.client.response_bytes.get());
        if self.credit >= self.noted_credit + PROGRESS {
            self.noted_credit = self.credit;
            self.client.socket.note_progress();
        }
        self.client.streams_opened.update(|count| count + found.requests);
    }
}

impl AsyncRead for Http2Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let start = buf.filled().len();
        ready!(this.poll_room(cx));
        loop {
            if this.unread.is_empty() {
                ready!(Pin::new(&mut this.inner).poll_read(cx, buf))?;
            } else {
                buf.put_slice(&this.unread.split_to(this.unread.len().min(buf.remaining())));
            }
            let closed = buf.filled().len() == start;
            let carried = this.filter.unfinished();
            let found = this.filter.filter(&mut buf.filled_mut()[start..]);
            buf.set_filled(start + found.kept);
            this.record(&found);
            let base = buf.filled().as_ptr().addr();
            let space = base + start..base + buf.capacity();
            this.record_buffer(BufferRead {
                space,
                filled: found.kept,
                carried,
                frames: found.data_frames,
                payload: found.data,
            });
            if closed || found.kept > 0 {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl AsyncWrite for Http2Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
