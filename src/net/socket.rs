//! A TCP socket, shared between whoever reads and writes it and whoever watches its progress.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{SendFlags, send};
use socket2::SockRef;
use tokio::io::{Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::{LazyTimer, read_coalescing, send_queue, write_batch};

/// Suppresses `SIGPIPE`, on systems that have a flag for that.
const QUIETLY: SendFlags = cfg_select! { target_os = "linux" => SendFlags::NOSIGNAL, _ => SendFlags::empty() };
const RETRY_WRITE_AFTER: Duration = Duration::from_millis(100);
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// Less than this fits any peer's receive buffer, so it is not worth asking the kernel about.
const NOTABLE_QUEUE: u64 = 16 * 1024;

/// The kernel's send queue when it was last looked at.
#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    delivered: u64,
    queued: u64,
}

pub(crate) struct Socket {
    pub(super) tcp: TcpStream,
    pub(super) encrypted: Cell<bool>,
    /// This socket has a write waiting in the thread's batch.
    pub(super) batched: Cell<bool>,
    /// The part of a batched write that the kernel did not accept.
    backlog: RefCell<Vec<u8>>,
    sent: Cell<u64>,
    blocked: Cell<bool>,
    half_closed: Cell<bool>,
    /// When the peer was last seen to take data, or a write first blocked.
    progress_at: Cell<Instant>,
    sample: Cell<Sample>,
}

impl Socket {
    /// `tcp` should have `TCP_NODELAY`.
    pub(crate) fn new(tcp: TcpStream) -> Rc<Self> {
        let now = Instant::now();
        Rc::new(Self {
            tcp,
            encrypted: Cell::new(false),
            batched: Cell::new(false),
            backlog: RefCell::default(),
            sent: Cell::new(0),
            blocked: Cell::new(false),
            half_closed: Cell::new(false),
            progress_at: Cell::new(now),
            sample: Cell::new(Sample { at: now, delivered: 0, queued: 0 }),
        })
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.encrypted.get()
    }

    /// Completes when the peer resets the connection, whether or not anything is being read or
    /// written. A peer that only closes its sending side does not count.
    pub(crate) async fn reset(&self) {
        let _ = self.tcp.ready(Interest::ERROR).await;
    }

    /// Whether [`Socket::reset`] would complete, which costs much less than polling it.
    pub(crate) fn is_reset(&self) -> bool {
        self.tcp.try_io(Interest::ERROR, || Ok(())).is_ok()
    }

    /// Ends our sending side, once. It is for the caller to flush first.
    pub(crate) fn half_close(&self) -> io::Result<()> {
        match self.half_closed.replace(true) {
            true => Ok(()),
            false => SockRef::from(&self.tcp).shutdown(std::net::Shutdown::Write),
        }
    }

    /// Flushes and half-closes. A batched write shares its packet with the FIN.
    pub(super) fn poll_shutdown(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.batched.get() {
            write_batch::send_last(self);
        }
        ready!(self.poll_flush(cx))?;
        // Fails only if the peer has gone, which the next read will show.
        let _ = self.half_close();
        Poll::Ready(Ok(()))
    }

    /// Since when the peer has not taken a byte we want to send.
    pub(crate) fn blocked_since(&self) -> Option<Instant> {
        self.blocked.get().then(|| self.progress_at.get())
    }

    /// Whether the kernel is known to hold bytes that the peer has not taken.
    pub(crate) fn has_queue(&self) -> bool {
        send_queue::unacknowledged(&self.tcp).is_ok_and(|queued| queued > 0)
    }

    /// For signs of life that TCP does not show, such as an interim response.
    pub(crate) fn note_progress(&self) {
        self.progress_at.set(Instant::now());
    }

    /// Ready once the peer has made no progress for `timeout`, counted from `since` at the earliest. The kernel may
    /// hold megabytes for a slow reader, so data leaving its send queue is progress too.
    pub(crate) fn poll_stalled(
        &self,
        since: Instant,
        timeout: Duration,
        timer: &mut LazyTimer,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            let deadline = since.max(self.progress_at.get()) + timeout;
            let last = self.sample.get();
            let settled = last.queued == 0 && self.sent.get() - last.delivered < NOTABLE_QUEUE && !self.blocked.get();
            if settled || last.at >= deadline {
                return timer.poll_until(deadline, cx);
            }
            ready!(timer.poll_until(deadline.min(since.max(last.at) + SAMPLE_INTERVAL.min(timeout / 4)), cx));
            let queued = send_queue::unacknowledged(&self.tcp).unwrap_or(0);
            let delivered = self.sent.get().saturating_sub(queued);
            if delivered > last.delivered && queued.max(last.queued) >= NOTABLE_QUEUE {
                self.note_progress();
            }
            self.sample.set(Sample { at: Instant::now(), delivered, queued });
        }
    }

    /// Waits for input, and shows its start without taking it.
    pub(crate) async fn peek(&self, start: &mut [u8]) -> io::Result<usize> {
        self.tcp.peek(start).await
    }

    pub(crate) fn poll_read(&self, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let count = ready!(self.poll_io(Interest::READABLE, cx, |tcp| tcp.try_read_buf(buf)))?;
        if count > 0 && buf.remaining() > 0 {
            // A short read has emptied the socket. Clearing tokio's readiness saves a read that would block.
            let _ = self.tcp.try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into()));
        }
        read_coalescing::note_read(count);
        Poll::Ready(Ok(()))
    }

    pub(super) fn poll_write(self: &Rc<Self>, cx: &mut Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        if !self.flush_batched() {
            ready!(self.poll_flush(cx))?;
        } else if let Some(count) = write_batch::enqueue(self, bufs, cx.waker()) {
            return Poll::Ready(Ok(count));
        }
        self.poll_write_with(cx, |tcp| SockRef::from(tcp).send_vectored(bufs))
    }

    /// A batched write counts as flushed: it goes out before this thread next sleeps.
    pub(super) fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut backlog = self.backlog.borrow_mut();
        while !backlog.is_empty() {
            let count = ready!(self.poll_write_with(cx, |tcp| SockRef::from(tcp).send(&backlog)))?;
            *backlog = backlog.split_off(count);
        }
        Poll::Ready(Ok(()))
    }

    /// Sends a batched write now, and says whether the kernel has all that was written.
    pub(crate) fn flush_batched(&self) -> bool {
        if self.batched.get() {
            write_batch::send_all();
        }
        self.backlog.borrow().is_empty() && !self.blocked.get()
    }

    /// Sends a batched write, and returns whether all of it went. The rest, also after an error, goes to `backlog` for
    /// the writer's next flush.
    pub(super) fn send_batched(&self, bytes: &[u8], flags: SendFlags) -> bool {
        self.batched.set(false);
        let count = send(&self.tcp, bytes, flags | QUIETLY).unwrap_or(0);
        self.sent.update(|sent| sent + count as u64);
        if count < bytes.len() {
            self.backlog.borrow_mut().extend_from_slice(&bytes[count..]);
        }
        count == bytes.len()
    }

    /// Linux calls a socket writable only when a third of its buffer is free. So a writer that has been
    /// blocked for a while tries anyway, which shows a slow reader's progress even without sock_diag.
    pub(super) fn poll_write_with(
        &self,
        cx: &mut Context<'_>,
        mut write: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let mut outcome = self.poll_io(Interest::WRITABLE, cx, |tcp| tcp.try_io(Interest::WRITABLE, || write(tcp)));
        if outcome.is_pending() && self.blocked_since().is_some_and(|since| since.elapsed() >= RETRY_WRITE_AFTER) {
            outcome = write(&self.tcp).map_or(Poll::Pending, |count| Poll::Ready(Ok(count)));
        }
        if let Poll::Ready(Ok(count)) = outcome {
            self.sent.update(|sent| sent + count as u64);
        }
        if self.blocked.replace(outcome.is_pending()) != outcome.is_pending() {
            self.note_progress();
        }
        outcome
    }

    /// `call` must be one of tokio's `try_` methods, which take note when they would block.
    pub(super) fn poll_io<T>(
        &self,
        interest: Interest,
        cx: &mut Context<'_>,
        mut call: impl FnMut(&TcpStream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            ready!(if interest.is_readable() { self.tcp.poll_read_ready(cx) } else { self.tcp.poll_write_ready(cx) })?;
            match call(&self.tcp) {
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }
}
