//! What hyper reads and writes on an HTTP/1 connection: the client's stream, with the few things done
//! to it that hyper has no way to do.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::fragments::FragmentFinder;
use crate::net::Stream;
use crate::proxy::ClientConnection;
use crate::server::http2::PREFACE;

/// Gives a new hyper connection a request to which the waiting response can be the answer.
const STAND_IN: &[u8] = b"PUT / HTTP/1.1\r\nte: trailers\r\n\r\n";

pub(super) struct Http1Stream {
    pub inner: Stream,
    client: Rc<ClientConnection>,
    /// What is left of [`STAND_IN`], which is read before anything else.
    stand_in: &'static [u8],
    /// How many bytes are held back because they may be the start of HTTP/2's preface. `None` once that is decided.
    preface: Option<usize>,
    fragments: FragmentFinder,
    /// The rest of a partly written interim response or of extra fields. It must be written before anything else.
    unwritten: Bytes,
}

impl Http1Stream {
    pub(super) fn new(inner: Stream, client: Rc<ClientConnection>) -> Self {
        Self {
            inner,
            client,
            stand_in: &[],
            preface: Some(0),
            fragments: FragmentFinder::default(),
            unwritten: Bytes::new(),
        }
    }

    /// Prepares for a new hyper connection, after a body has gone past the last one.
    pub(super) fn restart(&mut self) {
        self.client.splice.restart();
        self.stand_in = STAND_IN;
        self.fragments = FragmentFinder::after(self.client.begun.get());
    }

    /// hyper tells HTTP/2 from a bad HTTP/1 request only if its first read has the whole preface.
    fn poll_first_read(&mut self, held: usize, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let start = buf.filled().len();
        buf.put_slice(&PREFACE[..held.min(buf.remaining())]);
        loop {
            let before = buf.filled().len();
            if Pin::new(&mut self.inner).poll_read(cx, buf)?.is_pending() {
                self.preface = Some(before - start);
                buf.set_filled(start);
                return Poll::Pending;
            }
            let read = &buf.filled()[start..];
            if buf.filled().len() == before || read.len() >= PREFACE.len() || !PREFACE.starts_with(read) {
                self.preface = None;
                return Poll::Ready(Ok(()));
            }
        }
    }

    #[inline]
    fn poll_unwritten(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unwritten.is_empty() {
            let count = ready!(Pin::new(&mut self.inner).poll_write(cx, &self.unwritten))?;
            self.unwritten.advance(count);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Http1Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if !this.client.splice.allow_read() {
            return Poll::Pending;
        }
        if !this.stand_in.is_empty() {
            let (now, later) = this.stand_in.split_at(this.stand_in.len().min(buf.remaining()));
            buf.put_slice(now);
            this.stand_in = later;
            return Poll::Ready(Ok(()));
        }
        let before = buf.filled().len();
        match this.preface {
            Some(held) => ready!(this.poll_first_read(held, cx, buf))?,
            None => ready!(Pin::new(&mut this.inner).poll_read(cx, buf))?,
        }
        let read = &buf.filled()[before..];
        this.client.received.update(|received| received + read.len() as u64);
        this.client.first_fragment.update(|first| first.or_else(|| this.fragments.scan(read)));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Http1Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.client.splice.expect_flush();
        if let Some(swallowed) = self.client.splice.swallow(bufs)? {
            return Poll::Ready(Ok(swallowed));
        }
        ready!(self.poll_unwritten(cx))?;
        let Self { inner, client, unwritten, .. } = &mut *self;
        let Some(fields) = client.extra_fields.waiting() else { return Pin::new(inner).poll_write_vectored(cx, bufs) };
        let count = ready!(poll_write_head(inner, cx, bufs, &fields, unwritten))?;
        drop(fields);
        client.extra_fields.clear();
        Poll::Ready(Ok(count))
    }

    /// Must be true, or hyper would copy what it writes, placeholders included.
    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes the stream only once its own buffer is empty. While a request has no response
    /// yet, that is between two messages, which is where an interim response can go.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_unwritten(cx))?;
        if !self.client.interim.borrow().is_empty() {
            self.unwritten = self.client.interim.take().into();
            ready!(self.poll_unwritten(cx))?;
        }
        ready!(Pin::new(&mut self.inner).poll_flush(cx))?;
        self.client.splice.flushed();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

/// Writes the head that `bufs` start with, with `fields` after its status line, and returns how much of `bufs` was
/// taken. If the write ends within those two, their rest is left in `unwritten`.
fn poll_write_head(
    sink: &mut (impl AsyncWrite + Unpin),
    cx: &mut Context<'_>,
    bufs: &[IoSlice<'_>],
    fields: &[u8],
    unwritten: &mut Bytes,
) -> Poll<io::Result<usize>> {
    let head = bufs.first().filter(|head| head.starts_with(b"HTTP/1."));
    let Some((status_line, rest)) = head.and_then(|head| Some(head.split_at(memchr::memchr(b'\n', head)? + 1))) else {
        return Poll::Ready(Err(io::Error::other("a response's extra fields are out of step with its head")));
    };
    let mut all = SmallVec::<[_; 8]>::from_slice(&[status_line, fields, rest].map(IoSlice::new));
    bufs[1..].iter().for_each(|&buf| all.push(buf));
    let count = ready!(Pin::new(sink).poll_write_vectored(cx, &all))?;
    if count < status_line.len() + fields.len() {
        *unwritten = Bytes::from([status_line, fields].concat()).slice(count..);
    }
    Poll::Ready(Ok(count.saturating_sub(fields.len()).max(status_line.len())))
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[test]
    fn extra_fields_follow_the_status_line_wherever_a_write_ends() {
        let (head, fields, body) = ("HTTP/1.1 200 OK\r\na: 1\r\n\r\n", "b: 2\r\n", "body");
        let whole = "HTTP/1.1 200 OK\r\nb: 2\r\na: 1\r\n\r\nbody";
        for room in 1..=whole.len() {
            let (mut sink, mut unwritten) = (io::Cursor::new(vec![0; room].into_boxed_slice()), Bytes::new());
            let bufs = [head, body].map(|text| IoSlice::new(text.as_bytes()));
            let cx = &mut Context::from_waker(Waker::noop());
            let polled = poll_write_head(&mut sink, cx, &bufs, fields.as_bytes(), &mut unwritten);
            let Poll::Ready(Ok(taken)) = polled else { panic!("{polled:?}") };
            let later = [head, body].concat().split_off(taken);
            assert_eq!([sink.get_ref(), &unwritten[..], later.as_bytes()].concat(), whole.as_bytes(), "{room}");
        }
    }

    #[test]
    fn extra_fields_never_go_into_a_body() {
        let (mut sink, cx) = (Vec::new(), &mut Context::from_waker(Waker::noop()));
        let polled = poll_write_head(&mut sink, cx, &[IoSlice::new(b"two\nlines")], b"b: 2\r\n", &mut Bytes::new());
        assert!(matches!(polled, Poll::Ready(Err(_))) && sink.is_empty());
    }
}
