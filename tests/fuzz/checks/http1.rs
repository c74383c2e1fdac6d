//! The search for a `#` finds the request lines that hyper finds, however the input is cut into reads.

#[path = "../../../src/server/http1/fragments.rs"]
mod fragments;

use std::cell::RefCell;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use fragments::FragmentFinder;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::rt::{Read, ReadBufCursor, Write};

const CHUNKED: &[u8] = b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";

pub fn check(input: &[u8]) {
    let replaced = |bytes: &[u8], from, to| bytes.iter().map(|&byte| if byte == from { to } else { byte }).collect();
    for start in [&b""[..], b"PUT / HTTP/1.1\r\n", CHUNKED, &[CHUNKED, b"0\r\n"].concat()] {
        let input: Vec<u8> = replaced(&[start, input, b"\r\n\r\nGET /#a HTTP/1.1\r\n\r\n"].concat(), b'$', b'#');
        // hyper keeps no trace of a `#`, so it is shown a `$` in its place.
        let lines = request_lines(&replaced(&input, b'#', b'$'));
        let expected = lines.iter().position(|line| line.contains('$')).map(|index| index as u64 + 1);
        for size in [input.len(), 1, 7] {
            let mut finder = FragmentFinder::after(0);
            let found = input.chunks(size).find_map(|read| finder.scan(read));
            // What follows the last request that hyper takes may be read in any way.
            assert_eq!(found.filter(|&number| number <= lines.len() as u64), expected, "{lines:?} by {size}");
        }
    }
}

/// The method and target of each request that hyper serves.
fn request_lines(input: &[u8]) -> Vec<String> {
    let lines = RefCell::new(Vec::new());
    let service = hyper::service::service_fn(|request: http::Request<Incoming>| {
        lines.borrow_mut().push(format!("{} {}", request.method(), request.uri()));
        async { request.into_body().collect().await.map(|_| http::Response::new(String::new())) }
    });
    let mut connection =
        pin!(hyper::server::conn::http1::Builder::new().half_close(true).serve_connection(Client(input), service));
    while connection.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
    lines.take()
}

/// Sends its bytes, and ignores the responses.
struct Client<'a>(&'a [u8]);

impl Read for Client<'_> {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, mut into: ReadBufCursor<'_>) -> Poll<io::Result<()>> {
        let (now, later) = self.0.split_at(self.0.len().min(into.remaining()));
        into.put_slice(now);
        self.0 = later;
        Poll::Ready(Ok(()))
    }
}

impl Write for Client<'_> {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
