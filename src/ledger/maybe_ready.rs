//! A result that may already be known.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

/// What every ledger operation returns. The memory ledger has acted by the time this is returned;
/// Redis is asked when it is polled.
#[must_use = "Redis is only asked when the answer is awaited"]
pub(crate) enum MaybeReady<T> {
    /// `None` once it has been awaited.
    Ready(Option<T>),
    Waiting(BoxFuture<'static, T>),
}

impl<T> MaybeReady<T> {
    pub(super) fn ready(value: T) -> Self {
        Self::Ready(Some(value))
    }
}

impl<T: Unpin> Future for MaybeReady<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        match self.get_mut() {
            Self::Ready(value) => value.take().map_or(Poll::Pending, Poll::Ready),
            Self::Waiting(future) => future.as_mut().poll(context),
        }
    }
}
