//! What hyper reads and writes on an HTTP/2 connection: the client's stream, behind a [`FrameFilter`].

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use super::frames::{Findings, FrameFilter, READ_BUFFER};
use crate::net::{LazyTimer, Stream};
use crate::proxy::ClientConnection;

/// While queued frames may keep more than this alive beyond their own size, nothing more is read.
const MOST_PINNED: u64 = 8 << 20;
const RECHECK_INTERVAL: Duration = Duration::from_millis(20);
/// What a client must take of its responses to count as reading them.
const PROGRESS: u64 = 1024;

pub(super) struct Http2Stream {
    inner: Stream,
    /// Read before it was known to be HTTP/2.
    unread: Bytes,
    client: Rc<ClientConnection>,
    filter: FrameFilter,
    pinned: u64,
    /// `Some` while reading is paused.
    check_at: Option<Instant>,
    timer: LazyTimer,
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
            pinned: 0,
            check_at: None,
            timer: LazyTimer::default(),
            credit: 0,
            noted_credit: 0,
        }
    }

    /// Ready when uploads have taken enough of their small frames for more to be read.
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            // Every queue is empty then, which also corrects for frames that h2 has thrown away.
            if self.client.held_back.get() == 0 {
                self.client.small_frames.set(0);
            }
            self.pinned = self.pinned.min(self.client.small_frames.get() * READ_BUFFER);
            self.client.reads_paused.set(self.pinned > MOST_PINNED);
            if self.pinned <= MOST_PINNED {
                return Poll::Ready(());
            }
            let check_at = *self.check_at.get_or_insert_with(|| Instant::now() + RECHECK_INTERVAL);
            ready!(self.timer.poll_until(check_at, cx));
            self.check_at = None;
        }
    }

    fn record(&mut self, found: &Findings) {
        self.client.small_frames.update(|count| count + found.small_frames);
        self.pinned += found.pinned;
        // Each byte comes back twice, to its stream and to the connection. More than that is no sign of reading.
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
            let found = this.filter.filter(&mut buf.filled_mut()[start..]);
            buf.set_filled(start + found.kept);
            this.record(&found);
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
