//! A TCP socket shared between hyper and the code that watches over it.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::read_ahead::ReadAhead;
use super::zero_copy::SpliceHooks;
use super::{LazyTimer, read_coalescing, write_batch};

const INSIST_AFTER: Duration = Duration::from_millis(100);

/// Who is at the other end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Client,
    /// Storage may answer and close while we still write. Its answer outranks the write error, so
    /// a failed write stays pending and the read side reports what happened.
    Storage,
}

pub(crate) struct Socket {
    pub(super) tcp: RefCell<TcpStream>,
    pub(super) hooks: SpliceHooks,
    pub(super) encrypted: Cell<bool>,
    pub(super) received: Cell<u64>,
    /// It has a write in the write_batch.
    pub(super) queued: Cell<bool>,
    /// What the kernel did not take of such a write.
    backlog: RefCell<Vec<u8>>,
    sent: Cell<u64>,
    peer: Side,
    broken: Cell<bool>,
    blocked: Cell<bool>,
    /// When `blocked` last changed.
    since: Cell<Instant>,
}

impl Socket {
    pub(crate) fn new(tcp: TcpStream, peer: Side) -> Rc<Self> {
        // Fails only on a socket that is already dead, which the first read reports.
        let _ = tcp.set_nodelay(true);
        Rc::new(Self {
            tcp: RefCell::new(tcp),
            hooks: SpliceHooks::default(),
            encrypted: Cell::new(false),
            received: Cell::new(0),
            queued: Cell::new(false),
            backlog: RefCell::default(),
            sent: Cell::new(0),
            peer,
            broken: Cell::new(false),
            blocked: Cell::new(false),
            since: Cell::new(Instant::now()),
        })
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.encrypted.get()
    }

    /// Bytes hyper has read so far, after decryption.
    pub(crate) fn received(&self) -> u64 {
        self.received.get()
    }

    /// Bytes the kernel has taken so far.
    pub(crate) fn sent(&self) -> u64 {
        self.sent.get()
    }

    /// Since when the peer has not taken a byte we want to send.
    pub(crate) fn blocked_since(&self) -> Option<Instant> {
        self.blocked.get().then(|| self.since.get())
    }

    /// Ready once writes have been blocked for `timeout`. The writer must be polled by the same task.
    pub(crate) fn poll_stuck(&self, timeout: Duration, timer: &mut LazyTimer, cx: &mut Context<'_>) -> Poll<()> {
        let Some(since) = self.blocked_since() else { return Poll::Pending };
        // An early call to insist uses up spare room, which at the deadline would pass for progress.
        if since.elapsed() < INSIST_AFTER {
            ready!(timer.poll_until(since + INSIST_AFTER, cx));
        }
        timer.poll_until(since + timeout, cx)
    }

    /// When writes last began to flow again. Meaningful only while they are not blocked.
    pub(crate) fn unblocked_at(&self) -> Instant {
        self.since.get()
    }

    /// Notes that hyper was handed something to write.
    pub(crate) fn expect_flush(&self) {
        self.hooks.expect_flush();
    }

    /// Whether all that was announced by [`Socket::expect_flush`] has reached the kernel.
    pub(crate) fn is_flushed(&self) -> bool {
        self.hooks.is_flushed() && self.send_now()
    }

    pub(crate) fn poll_flushed(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_flushed() {
            return Poll::Ready(());
        }
        self.hooks.wake_at_flush(cx.waker());
        Poll::Pending
    }

    /// Does not wait for the write_batch's turn, and says whether the kernel has all that was written.
    pub(crate) fn send_now(&self) -> bool {
        if self.queued.get() {
            write_batch::send_all();
        }
        self.backlog.borrow().is_empty() && !self.blocked.get()
    }

    /// What is left over, also after an error, is for the writer to send when it next flushes.
    pub(super) fn send_queued(&self, bytes: &[u8]) -> bool {
        self.queued.set(false);
        let count = self.tcp.borrow().try_write(bytes).unwrap_or(0);
        self.sent.update(|sent| sent + count as u64);
        self.backlog.borrow_mut().extend_from_slice(&bytes[count..]);
        count == bytes.len()
    }

    fn poll_backlog(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut backlog = self.backlog.borrow_mut();
        while !backlog.is_empty() {
            let written = Pin::new(&mut *self.tcp.borrow_mut()).poll_write(cx, &backlog);
            let count = ready!(self.after_write(written, |tcp| SockRef::from(tcp).send(&backlog)))?;
            *backlog = backlog.split_off(count);
        }
        Poll::Ready(Ok(()))
    }

    pub(crate) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.tcp.borrow().poll_read_ready(cx)
    }

    pub(super) fn poll_read(&self, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut *self.tcp.borrow_mut()).poll_read(cx, buf))?;
        read_coalescing::note_read(buf.filled().len() - before);
        Poll::Ready(Ok(()))
    }

    /// Whether a write has failed: the peer is gone.
    pub(crate) fn is_broken(&self) -> bool {
        self.broken.get()
    }

    /// Every write to the socket passes its outcome through here.
    ///
    /// The kernel calls a socket writable only when a third of its buffer, up to megabytes, is free.
    /// So a writer that comes back after a while, as it does at a deadline, gets to `insist`:
    /// otherwise a slow and steady peer would be taken for a stalled one.
    pub(super) fn after_write(
        &self,
        outcome: Poll<io::Result<usize>>,
        insist: impl FnOnce(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let overdue = || self.blocked_since().is_some_and(|since| since.elapsed() >= INSIST_AFTER);
        let outcome = match outcome {
            Poll::Pending if overdue() => {
                insist(&self.tcp.borrow()).map_or(Poll::Pending, |count| Poll::Ready(Ok(count)))
            }
            Poll::Ready(Err(_)) if self.peer == Side::Storage => Poll::Pending,
            other => other,
        };
        self.broken.update(|broken| broken || matches!(outcome, Poll::Ready(Err(_))));
        if let Poll::Ready(Ok(count)) = outcome {
            self.sent.update(|sent| sent + count as u64);
        }
        if self.blocked.replace(outcome.is_pending()) != outcome.is_pending() {
            self.since.set(Instant::now());
        }
        outcome
    }
}

/// The reading and writing end of a [`Socket`], below TLS.
pub(crate) struct Wire {
    pub(super) socket: Rc<Socket>,
    pub(super) ahead: Option<ReadAhead>,
}

impl AsyncRead for Wire {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Wire { socket, ahead } = self.get_mut();
        match ahead {
            Some(ahead) => ahead.poll_read(socket, cx, buf),
            None => socket.poll_read(cx, buf),
        }
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Some(swallowed) = self.socket.hooks.swallow(bufs) {
            return Poll::Ready(Ok(swallowed));
        }
        if !self.socket.send_now() {
            ready!(self.socket.poll_backlog(cx))?;
        } else if let Some(queued) = write_batch::enqueue(&self.socket, bufs, cx.waker()) {
            return Poll::Ready(Ok(queued));
        }
        let written = match bufs {
            [only] => Pin::new(&mut *self.socket.tcp.borrow_mut()).poll_write(cx, only),
            _ => Pin::new(&mut *self.socket.tcp.borrow_mut()).poll_write_vectored(cx, bufs),
        };
        self.socket.after_write(written, |tcp| SockRef::from(tcp).send_vectored(bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A write in the write_batch counts as flushed: it goes out before this thread next sleeps.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_backlog(cx)
    }

    /// The socket outlives hyper's connection: its owner lingers on it or uses it again.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.send_now();
        self.socket.poll_backlog(cx)
    }
}
