//! Large reads on behalf of TLS and HTTP/2, which ask for 4 to 16 KiB at a time.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::task::{Context, Poll};

use tokio::io::ReadBuf;

use super::Socket;

const BUFFER_SIZE: usize = 256 * 1024;
/// A read this large gains nothing from the extra copy.
const LARGE_READ: usize = BUFFER_SIZE / 2;
const MOST_SPARE: usize = 4;

thread_local! {
    static SPARE: RefCell<Vec<Box<[u8]>>> = const { RefCell::new(Vec::new()) };
}

/// Has a buffer only while there are bytes in it, so a slow or idle connection has none.
#[derive(Default)]
pub(super) struct ReadAhead {
    held: Option<(Box<[u8]>, Range<usize>)>,
}

impl ReadAhead {
    pub(super) fn poll_read(
        &mut self,
        source: &Socket,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (bytes, unread) = match &mut self.held {
            Some(held) => held,
            None if buf.remaining() >= LARGE_READ => return source.poll_read(cx, buf),
            None => {
                let mut bytes = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| vec![0; BUFFER_SIZE].into());
                let mut ahead = ReadBuf::new(&mut bytes);
                let polled = source.poll_read(cx, &mut ahead);
                let count = ahead.filled().len();
                if count == 0 {
                    put_back(bytes);
                    return polled;
                }
                self.held.insert((bytes, 0..count))
            }
        };
        let count = unread.len().min(buf.remaining());
        buf.put_slice(&bytes[unread.start..][..count]);
        unread.start += count;
        if let Some((bytes, _)) = self.held.take_if(|(_, unread)| Range::is_empty(unread)) {
            put_back(bytes);
        }
        Poll::Ready(Ok(()))
    }
}

fn put_back(bytes: Box<[u8]>) {
    SPARE.with_borrow_mut(|spare| spare.extend((spare.len() < MOST_SPARE).then_some(bytes)));
}
