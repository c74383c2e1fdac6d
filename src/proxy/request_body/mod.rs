//! The metered request body.

pub(super) mod client;
mod timeout;

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use crate::net::Socket;
use crate::proxy::ProxyContext;
use crate::proxy::account::Account;
use crate::proxy::account::batcher::Batcher;
use crate::proxy::request_body::client::ClientBody;
use crate::quota::Kind;
use crate::reply::Refusal;
use crate::storage::http::Payload;
use crate::telemetry::Recorder;

/// Yields no byte that has not been charged, and ends only if the client's body did.
pub(in crate::proxy) struct MeteredRequestBody<'a> {
    client_body: &'a mut ClientBody,
    account: &'a mut Account,
    /// `None` if every byte was charged at the door.
    batcher: Option<Box<Batcher>>,
    recorder: &'a Recorder,
}

impl<'a> MeteredRequestBody<'a> {
    pub(in crate::proxy) fn new(
        client_body: &'a mut ClientBody,
        account: &'a mut Account,
        context: &'a ProxyContext,
    ) -> Self {
        let recorder = &context.services.recorder;
        if client_body.framed_length() != Some(0) {
            recorder.upload_started();
        }
        // A chunked body is batched even with no quota on it, so that tiny chunks cost storage nothing.
        let batched = account.streams(Kind::Upload) || client_body.framed_length().is_none();
        Self { batcher: batched.then(|| Batcher::new(Kind::Upload, account)), client_body, account, recorder }
    }

    fn poll_batched(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let Some(batcher) = &mut self.batcher else { return self.client_body.poll_frame(cx) };
        let mut polled = batcher.poll_frame(cx, self.account, |cx| self.client_body.poll_frame(cx));
        if polled.is_ready() || batcher.is_holding() {
            self.client_body.stop_waiting();
        }
        let declared = self.client_body.declared();
        if declared.length.is_none() {
            let refused = matches!(polled, Poll::Ready(Some(Err(Refusal::RateLimited { .. }))));
            self.account.check_size(self.client_body.received(), declared.allowance, refused)?;
            if let Poll::Ready(Some(Err(Refusal::RateLimited { wait, .. }))) = &mut polled {
                // Room for the refused batch is not enough: the client will send the whole body again.
                *wait = self.account.wait_to_resend(self.client_body.final_size()).max(*wait);
            }
        }
        polled
    }
}

impl Body for MeteredRequestBody<'_> {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let this = self.get_mut();
        let polled = this.poll_batched(cx);
        this.account.record_frame(Kind::Upload, &polled);
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.client_body.framed_length() == Some(self.account.passed(Kind::Upload))
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.client_body.framed_length().map(|length| length - self.account.passed(Kind::Upload));
        left.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Payload for MeteredRequestBody<'_> {
    fn awaits_continue(&self) -> bool {
        self.client_body.awaits_continue()
    }

    fn flows_to(&mut self, sink: &Rc<Socket>) {
        if self.batcher.is_none() {
            self.client_body.flows_to(sink);
        }
    }

    fn hold_back(&mut self) {
        self.client_body.stop_waiting();
    }

    fn is_direct(&self) -> bool {
        self.client_body.is_direct()
    }
}

impl Drop for MeteredRequestBody<'_> {
    fn drop(&mut self) {
        if self.client_body.framed_length() != Some(0) {
            self.recorder.upload_ended();
        }
        if self.client_body.spliced() > 0 {
            self.recorder.zero_copy_bytes(self.client_body.spliced());
        }
    }
}
