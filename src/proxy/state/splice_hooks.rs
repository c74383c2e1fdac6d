//! What lets a body be spliced past the hyper connection that serves an HTTP/1 client.
//!
//! An upload (`request_body/client.rs`): hyper is refused further reads, and what it had buffered is
//! passed on. Once it asks for more, the rest of the body is known to be in the kernel and is taken
//! over. That hyper is stuck in mid-body, so `server/http1/mod.rs` replaces it.
//!
//! A download (`response_body/splice.rs`): once hyper has flushed, bytes are spliced to the socket, and
//! hyper is given a placeholder of the same length so that its count stays right. The stream that
//! hyper writes to (`server/http1/stream.rs`) swallows those.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use crate::net::SpliceBuffer;

/// Never read or written, so it takes up no memory. A placeholder is known by its address in here.
static PLACEHOLDER: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; SpliceBuffer::CAPACITY]);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Reads {
    #[default]
    Given,
    Withheld,
    /// Withheld, and hyper has asked for one: it has no more of the body in its buffer.
    Wanted,
    TakenOver,
}

#[derive(Default)]
pub(crate) struct SpliceHooks {
    reads: Cell<Reads>,
    /// How many of the next bytes that hyper writes must be placeholders. `None` before the first.
    placeholders: Cell<Option<usize>>,
    unflushed: Cell<bool>,
    flush_waiter: Cell<Option<Waker>>,
}

impl SpliceHooks {
    pub(in crate::proxy) fn withhold_reads(&self, cx: &Context<'_>) {
        if self.reads.get() == Reads::Given {
            self.reads.set(Reads::Withheld);
            // hyper may already be waiting on the socket. It must ask for a read again, so that the read is refused.
            cx.waker().wake_by_ref();
        }
    }

    /// Undoes `withhold_reads`, and says whether hyper was refused a read and has to be woken.
    pub(in crate::proxy) fn give_reads(&self) -> bool {
        !self.is_taken_over() && self.reads.replace(Reads::Given) == Reads::Wanted
    }

    /// Succeeds once hyper's buffer is known to be empty.
    pub(in crate::proxy) fn take_over(&self) -> bool {
        self.reads.update(|reads| if reads == Reads::Wanted { Reads::TakenOver } else { reads });
        self.is_taken_over()
    }

    /// Whether the body is being spliced past the current hyper connection, which is therefore stuck in mid-body.
    pub(crate) fn is_taken_over(&self) -> bool {
        self.reads.get() == Reads::TakenOver
    }

    /// A new hyper connection takes the place of the stuck one.
    pub(crate) fn restart(&self) {
        self.reads.set(Reads::Given);
    }

    /// Called when hyper wants to read. Returns whether it may.
    pub(crate) fn allow_read(&self) -> bool {
        self.reads.update(|reads| if reads == Reads::Withheld { Reads::Wanted } else { reads });
        self.reads.get() == Reads::Given
    }

    /// What hyper is given for `count` bytes that have been spliced to the socket.
    pub(in crate::proxy) fn placeholder(&self, count: usize) -> Bytes {
        self.placeholders.update(|owed| Some(owed.unwrap_or(0) + count));
        Bytes::from_static(&PLACEHOLDER[..count])
    }

    /// Takes the place of a write that starts with placeholders, and returns their length.
    ///
    /// Anything but exactly the placeholders that are owed is an error. If hyper ever copied or
    /// reordered them, real bytes would be lost or zeros sent in their place.
    pub(crate) fn swallow(&self, bufs: &[IoSlice<'_>]) -> io::Result<Option<usize>> {
        let Some(owed) = self.placeholders.get() else { return Ok(None) };
        let is_placeholder = |buf: &&IoSlice<'_>| PLACEHOLDER.as_ptr_range().contains(&buf.as_ptr());
        let filled = || bufs.iter().filter(|buf| !buf.is_empty());
        let leading: usize = filled().take_while(is_placeholder).map(|buf| buf.len()).sum();
        if owed == 0 && !filled().any(|buf| is_placeholder(&buf)) {
            return Ok(None);
        }
        if !(1..=owed).contains(&leading) {
            return Err(io::Error::other("a spliced response is out of step with its placeholders"));
        }
        self.placeholders.set(Some(owed - leading));
        Ok(Some(leading))
    }

    /// Notes that there is something for hyper to write or to flush.
    pub(crate) fn expect_flush(&self) {
        self.unflushed.set(true);
    }

    pub(crate) fn is_flushed(&self) -> bool {
        !self.unflushed.get()
    }

    /// Ready when all that `expect_flush` announced has been written to the socket.
    pub(in crate::proxy) fn poll_flushed(&self, cx: &Context<'_>) -> Poll<()> {
        if self.is_flushed() {
            return Poll::Ready(());
        }
        self.flush_waiter.set(Some(cx.waker().clone()));
        Poll::Pending
    }

    pub(crate) fn flushed(&self) {
        self.unflushed.set(false);
        if let Some(waiter) = self.flush_waiter.take() {
            waiter.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn swallow(hooks: &SpliceHooks, bufs: &[&[u8]]) -> Option<Option<usize>> {
        hooks.swallow(&bufs.iter().map(|buf| IoSlice::new(buf)).collect::<Vec<_>>()).ok()
    }

    #[test]
    fn placeholders_are_swallowed_and_what_follows_them_is_written() {
        let hooks = SpliceHooks::default();
        let [first, second] = [10, 5].map(|count| hooks.placeholder(count));
        assert_eq!(swallow(&hooks, &[b"", &first[..4]]), Some(Some(4)));
        assert_eq!(swallow(&hooks, &[&first[4..], &second, b"next head"]), Some(Some(11)));
        assert_eq!(swallow(&hooks, &[b"next head", &[0; 5]]), Some(None));
    }

    #[test]
    fn real_bytes_are_never_swallowed_even_if_they_are_zeros() {
        let hooks = SpliceHooks::default();
        let placeholder = hooks.placeholder(10);
        assert_eq!(swallow(&hooks, &[&[0; 10]]), None);
        assert_eq!(swallow(&hooks, &[b"data", &placeholder]), None);
    }

    #[test]
    fn a_placeholder_that_is_not_owed_is_never_written() {
        let hooks = SpliceHooks::default();
        let placeholder = hooks.placeholder(10);
        assert_eq!(swallow(&hooks, &[&placeholder, &placeholder]), None);
        assert_eq!(swallow(&hooks, &[&placeholder]), Some(Some(10)));
        assert_eq!(swallow(&hooks, &[b"head", &placeholder]), None);
    }
}
