//! Moves a body of declared length from socket to pipe to socket with `splice(2)`, or from a file to a socket.
//!
//! A source fills a [`SpliceBuffer`] and yields it like any other part of the body, and the sink drains
//! it when all before it has been written. hyper is kept out of the way by `proxy/state/splice_hooks.rs`.

mod file;
#[cfg_attr(not(target_os = "linux"), path = "no_pipe.rs")]
mod pipe;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::HeaderMap;
use hyper::body::Frame;
use socket2::SockRef;
use tokio::io::Interest;

use super::Socket;
use file::CachedSpan;
use pipe::Pipe;

/// Below this, splicing costs more than the copying that is saved.
const SMALLEST_BODY: u64 = 64 * 1024;
const COPY_SIZE: usize = 64 * 1024;

/// Whether a body of `length` to or from `socket` should be spliced.
pub(crate) fn worth_splicing(length: u64, socket: &Socket) -> bool {
    pipe::SUPPORTED && length >= SMALLEST_BODY && !socket.is_encrypted()
}

pub(crate) enum BodyPart {
    Data(Bytes),
    Spliced(SpliceBuffer),
    Trailers(Box<HeaderMap>),
}

impl BodyPart {
    /// How many bytes of the body it holds.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Data(data) => data.len(),
            Self::Spliced(buffer) => buffer.len(),
            Self::Trailers(_) => 0,
        }
    }
}

impl From<Frame<Bytes>> for BodyPart {
    fn from(frame: Frame<Bytes>) -> Self {
        frame
            .into_data()
            .map_or_else(|frame| Self::Trailers(frame.into_trailers().unwrap_or_default().into()), Self::Data)
    }
}

/// Bytes that have left their source and not yet entered the socket that they are for.
pub(crate) struct SpliceBuffer(Held);

enum Held {
    Pipe(Pipe),
    File(CachedSpan),
    /// The fallback when no pipe is available.
    Copy(BytesMut),
}

impl SpliceBuffer {
    pub(crate) const CAPACITY: usize = pipe::CAPACITY;

    /// Takes from one to `most` bytes of `source`, or `None` if it has closed. Only an empty pipe is
    /// ever filled, so that "would block" can only mean the socket.
    pub(crate) fn poll_fill(source: &Socket, most: u64, cx: &mut Context<'_>) -> Poll<io::Result<Option<Self>>> {
        let most = most.min(Self::CAPACITY as u64) as usize;
        let buffer = ready!(source.poll_io(Interest::READABLE, cx, |tcp| match Pipe::take() {
            Some(mut pipe) => tcp.try_io(Interest::READABLE, || pipe.fill(tcp, most)).map(|()| Held::Pipe(pipe)),
            None => {
                let mut copy = BytesMut::with_capacity(COPY_SIZE).limit(most.min(COPY_SIZE));
                tcp.try_read_buf(&mut copy).map(|_| Held::Copy(copy.into_inner()))
            }
        }))
        .map(Self)?;
        Poll::Ready(Ok(Some(buffer).filter(|buffer| !buffer.is_empty())))
    }

    /// The start of `span`, if the page cache has it.
    pub(crate) fn from_file(file: &Arc<File>, span: &Range<u64>) -> Option<Self> {
        let end = span.end.min(span.start + Self::CAPACITY as u64);
        CachedSpan::new(file, span.start..end).map(|span| Self(Held::File(span)))
    }

    /// Moves some bytes to `sink`, after what was written to it before, and returns how many.
    pub(crate) fn poll_drain(&mut self, sink: &Socket, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        sink.flush_batched();
        ready!(sink.poll_flush(cx))?;
        sink.poll_write_with(cx, |tcp| match &mut self.0 {
            Held::Pipe(pipe) => pipe.drain(tcp),
            Held::File(span) => span.drain(tcp),
            Held::Copy(copy) => SockRef::from(tcp).send(copy).inspect(|&count| copy.advance(count)),
        })
    }

    pub(crate) fn len(&self) -> usize {
        match &self.0 {
            Held::Pipe(pipe) => pipe.len(),
            Held::File(span) => span.len(),
            Held::Copy(copy) => copy.len(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many of its bytes never entered this process.
    pub(crate) fn zero_copy_len(&self) -> u64 {
        if let Held::Copy(_) = &self.0 { 0 } else { self.len() as u64 }
    }
}
