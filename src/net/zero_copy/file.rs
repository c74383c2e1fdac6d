//! A stretch of a file that goes from the page cache to a socket with `sendfile(2)`.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use tokio::net::TcpStream;

pub(super) struct CachedSpan {
    file: Arc<File>,
    unsent: Range<u64>,
}

impl CachedSpan {
    /// `None` if sending `span` might make the worker wait for the disk. Only its two ends are looked at: the
    /// kernel loads and evicts a file that is read from start to end in that order.
    pub(super) fn new(file: &Arc<File>, span: Range<u64>) -> Option<Self> {
        (is_cached(file, span.end.checked_sub(1)?) && is_cached(file, span.start))
            .then(|| Self { file: file.clone(), unsent: span })
    }

    pub(super) fn len(&self) -> usize {
        (self.unsent.end - self.unsent.start) as usize
    }

    /// Fails with `UnexpectedEof` if the file has shrunk.
    pub(super) fn drain(&mut self, sink: &TcpStream) -> io::Result<usize> {
        let count = self.len();
        match send(sink, &self.file, &mut self.unsent.start, count)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            sent => Ok(sent),
        }
    }
}

/// False too on a file system that cannot tell.
#[cfg(target_os = "linux")]
fn is_cached(file: &File, offset: u64) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};
    preadv2(file, &mut [io::IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT) == Ok(1)
}

#[cfg(target_os = "linux")]
fn send(sink: &TcpStream, file: &File, offset: &mut u64, count: usize) -> io::Result<usize> {
    Ok(rustix::fs::sendfile(sink, file, Some(offset), count)?)
}

#[cfg(not(target_os = "linux"))]
fn is_cached(_: &File, _: u64) -> bool {
    false
}

#[cfg(not(target_os = "linux"))]
fn send(_: &TcpStream, _: &File, _: &mut u64, _: usize) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}
