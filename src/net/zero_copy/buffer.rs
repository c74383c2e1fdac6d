//! What holds bytes between leaving one socket and entering the other.

use std::io;

use bytes::{Buf, BytesMut};
use socket2::SockRef;
use tokio::net::TcpStream;

use super::pipe::{self, Pipe};

const BUFFER_SIZE: usize = 64 * 1024;

pub(super) enum SpliceBuffer {
    Pipe(Pipe),
    /// The copying path, for when no pipe can be had.
    Buffer(BytesMut),
}

impl SpliceBuffer {
    pub(super) fn take() -> Self {
        Pipe::take().map_or_else(|| SpliceBuffer::Buffer(BytesMut::new()), SpliceBuffer::Pipe)
    }

    pub(super) fn is_empty(&self) -> bool {
        match self {
            SpliceBuffer::Pipe(pipe) => pipe.is_empty(),
            SpliceBuffer::Buffer(buffer) => buffer.is_empty(),
        }
    }

    /// Call only when empty: then "would block" can only mean that the socket has nothing.
    pub(super) fn fill(&mut self, source: &TcpStream, most: u64) -> io::Result<usize> {
        let most = usize::try_from(most).unwrap_or(usize::MAX);
        match self {
            SpliceBuffer::Pipe(pipe) => pipe.fill(source, most.min(pipe::CAPACITY)),
            SpliceBuffer::Buffer(buffer) => {
                let most = most.min(BUFFER_SIZE);
                buffer.reserve(most);
                source.try_read_buf(&mut bytes::BufMut::limit(buffer, most))
            }
        }
    }

    pub(super) fn drain(&mut self, sink: &TcpStream) -> io::Result<usize> {
        match self {
            SpliceBuffer::Pipe(pipe) => pipe.drain(sink),
            SpliceBuffer::Buffer(buffer) => {
                SockRef::from(sink).send(buffer).inspect(|&written| buffer.advance(written))
            }
        }
    }
}
