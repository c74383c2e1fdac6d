//! Letting a request outlive its client, where only storage's answer can tell who pays for it.
//!
//! An S3 access key is charged once storage has accepted it. Were the request dropped with its client, a
//! forger could leave the owner the bill, or the owner could store files for free.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use futures_util::future::LocalBoxFuture;

use super::account::Verification;
use super::state::Services;

/// For each worker. Each holds two sockets that `limits.connections` no longer counts.
const MOST_DETACHED: usize = 256;

/// A request's future. If it is dropped while an answer is due, a task polls it until that has come.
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
