//! Lets a request outlive its client when only storage's answer can tell who pays for it.
//!
//! A charge to an S3 access key stands only if storage accepts the key. If the request were dropped with its client,
//! either a forger could spend the owner's quota, or the owner could store files for free.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use futures_util::future::LocalBoxFuture;

use super::account::Verification;
use super::state::Services;

/// The most detached requests per worker. Each holds two sockets that `limits.connections` no longer counts.
const MOST_DETACHED: usize = 256;

/// A request's future. If it is dropped while storage's answer is due, a new task polls it until the answer comes.
pub(super) struct Detachable<T: 'static> {
    request: Option<LocalBoxFuture<'static, T>>,
    verification: Rc<Verification>,
    services: Rc<Services>,
}

impl<T> Detachable<T> {
    pub(super) fn new(
        request: LocalBoxFuture<'static, T>,
        verification: Rc<Verification>,
        services: Rc<Services>,
    ) -> Self {
        Self { request: Some(request), verification, services }
    }
}

impl<T> Future for Detachable<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Some(request) = &mut self.request else { return Poll::Pending };
        let output = ready!(request.as_mut().poll(cx));
        self.request = None;
        Poll::Ready(output)
    }
}

impl<T> Drop for Detachable<T> {
    fn drop(&mut self) {
        let has_room = self.services.detached.get() < MOST_DETACHED;
        let Some(mut request) = self.request.take().filter(|_| self.verification.answer_due.get() && has_room) else {
            return;
        };
        self.verification.detached.set(true);
        let (verification, services) = (self.verification.clone(), self.services.clone());
        services.detached.update(|count| count + 1);
        tokio::task::spawn_local(async move {
            let answered = |cx: &mut Context<'_>| match request.as_mut().poll(cx) {
                Poll::Pending if verification.answer_due.get() => Poll::Pending,
                _ => Poll::Ready(()),
            };
            poll_fn(answered).await;
            services.detached.update(|count| count - 1);
        });
    }
}
