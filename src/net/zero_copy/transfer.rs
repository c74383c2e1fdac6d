//! One body on its way from a source socket to a sink socket.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Incoming};
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::InboundError;
use super::buffer::SpliceBuffer;
use super::hooks::Reads;
use super::pipe;
use crate::net::{Socket, read_coalescing};

/// Never read or written, so it takes up no memory.
static PLACEHOLDER: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; pipe::CAPACITY]);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// hyper may still have part of the body in its buffer.
    Buffered,
    /// It has none, but the sink's hyper may not have written all of that yet.
    Flushing,
    Direct,
}

pub(super) struct Transfer {
    source: Rc<Socket>,
    sink: Rc<Socket>,
    /// Bytes not yet yielded, including those in the buffer.
    remaining: u64,
    /// Held only while it has bytes in it.
    buffer: Option<SpliceBuffer>,
    stage: Stage,
    waits_for_sink: bool,
    spliced: u64,
}

impl Transfer {
    pub(super) fn new(source: &Rc<Socket>, sink: &Rc<Socket>, length: u64) -> Self {
        sink.expect_flush();
        Self {
            source: source.clone(),
            sink: sink.clone(),
            remaining: length,
            buffer: None,
            stage: Stage::Buffered,
            waits_for_sink: false,
            spliced: 0,
        }
    }

    /// The new sink has yet to be sent the head, and no byte of the body may overtake that.
    pub(super) fn redirect(&mut self, sink: &Rc<Socket>) {
        if self.stage == Stage::Direct {
            self.stage = Stage::Flushing;
        }
        sink.expect_flush();
        self.sink = sink.clone();
    }

    pub(super) fn remaining(&self) -> u64 {
        self.remaining
    }

    pub(super) fn is_direct(&self) -> bool {
        self.stage == Stage::Direct
    }

    fn has_taken_over(&self) -> bool {
        self.stage != Stage::Buffered
    }

    pub(super) fn waits_for_sink(&self) -> bool {
        self.waits_for_sink
    }

    pub(super) fn spliced(&self) -> u64 {
        self.spliced
    }

    pub(super) fn poll_data(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, InboundError>>> {
        if self.remaining == 0 {
            return Poll::Ready(None);
        }
        let buffered = if self.has_taken_over() { None } else { ready!(self.poll_buffered(body, cx))? };
        let data = match buffered {
            Some(data) => data,
            None => ready!(self.poll_sockets(cx))?,
        };
        self.remaining -= data.len() as u64;
        if self.remaining == 0 && !self.has_taken_over() {
            self.source.hooks.give_reads();
        }
        Poll::Ready(Some(Ok(data)))
    }

    /// Yields what hyper has buffered, and `None` once that is certain to be all.
    fn poll_buffered(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, InboundError>> {
        let reads = &self.source.hooks.reads;
        if reads.get() == Reads::Given {
            reads.set(Reads::Withheld);
            // hyper may be asleep on the socket already, and has to ask again to be refused.
            cx.waker().wake_by_ref();
        }
        match Pin::new(body).poll_frame(cx)? {
            Poll::Ready(frame) => {
                let data = frame.and_then(|frame| frame.into_data().ok()).ok_or_else(cut_short)?;
                self.sink.expect_flush();
                Poll::Ready(Ok(Some(data)))
            }
            Poll::Pending if reads.get() == Reads::Wanted => {
                reads.set(Reads::TakenOver);
                self.stage = Stage::Flushing;
                Poll::Ready(Ok(None))
            }
            Poll::Pending => Poll::Pending,
        }
    }

    fn poll_sockets(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        self.waits_for_sink = true;
        if self.stage == Stage::Flushing {
            ready!(self.sink.poll_flushed(cx));
            self.stage = Stage::Direct;
        }
        let buffer = match &mut self.buffer {
            Some(loaded) => loaded,
            None => {
                self.waits_for_sink = false;
                let loaded = ready!(self.poll_fill(cx))?;
                self.waits_for_sink = true;
                self.buffer.insert(loaded)
            }
        };
        let written = poll_io(&self.sink, Interest::WRITABLE, cx, |tcp| buffer.drain(tcp));
        let moved = ready!(self.sink.after_write(written, |tcp| buffer.drain(tcp)))?;
        if matches!(buffer, SpliceBuffer::Pipe(_)) {
            self.spliced += moved as u64;
        }
        self.buffer.take_if(|buffer| buffer.is_empty());
        self.sink.hooks.placeholders.update(|owed| owed + moved as u64);
        Poll::Ready(Ok(Bytes::from_static(&PLACEHOLDER[..moved])))
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<SpliceBuffer>> {
        ready!(self.source.poll_readable(cx))?;
        let mut buffer = SpliceBuffer::take();
        match ready!(poll_io(&self.source, Interest::READABLE, cx, |tcp| buffer.fill(tcp, self.remaining)))? {
            0 => Poll::Ready(Err(cut_short())),
            count => {
                read_coalescing::note_read(count);
                Poll::Ready(Ok(buffer))
            }
        }
    }
}

impl Drop for Transfer {
    /// After a takeover the reads stay withheld: the hyper left behind would take the next message
    /// for the rest of this body. After the end, the socket may already serve another transfer.
    fn drop(&mut self) {
        if !self.has_taken_over() && self.remaining > 0 {
            self.source.hooks.give_reads();
        }
    }
}

fn cut_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed before the body was complete")
}

fn poll_io(
    socket: &Socket,
    interest: Interest,
    cx: &mut Context<'_>,
    mut call: impl FnMut(&TcpStream) -> io::Result<usize>,
) -> Poll<io::Result<usize>> {
    let tcp = socket.tcp.borrow();
    loop {
        ready!(if interest.is_readable() { tcp.poll_read_ready(cx) } else { tcp.poll_write_ready(cx) })?;
        match tcp.try_io(interest, || call(&tcp)) {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
            outcome => return Poll::Ready(outcome),
        }
    }
}
