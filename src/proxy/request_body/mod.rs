//! The request body on its way to storage.

mod client;
mod heartbeat;
mod timeout;

use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use compact_str::CompactString;
use http::{HeaderMap, StatusCode};
use hyper::body::Frame;

use super::account::{Account, Batcher};
use super::head::{DECODED_LENGTH, HeaderSummary};
use super::state::Services;
use crate::net::BodyPart;
use crate::quota::Kind;
use crate::reply::{Cause, ClientFault, Refusal};
use crate::storage::http::{BodySource, ResponseHead};
pub(super) use client::ClientBody;
use heartbeat::Heartbeat;
pub(super) use timeout::ReadTimeout;

/// The client's body with the state of its metering. It usually ends with the response's head, but
/// moves into the response's body if storage goes on reading.
pub(super) struct RequestBody {
    pub client: ClientBody,
    /// `None` if every byte was charged at admission.
    batcher: Option<Box<Batcher>>,
    heartbeat: Option<Box<Heartbeat>>,
    /// `x-amz-decoded-content-length`, read only for an unverified client.
    decoded_length: Option<u64>,
    /// `Some` once an admitted request has a body to send.
    in_flight: Option<InFlight>,
}

/// Counts one upload in the metrics for as long as it lives.
struct InFlight(Rc<Services>);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.recorder.upload_ended();
    }
}

impl RequestBody {
    pub(super) fn new(client: ClientBody) -> Self {
        Self { client, batcher: None, heartbeat: None, decoded_length: None, in_flight: None }
    }

    /// To be called once `account` has admitted the request.
    pub(super) fn start(
        &mut self,
        account: &Account,
        services: &Rc<Services>,
        headers: &HeaderMap,
        summary: HeaderSummary,
    ) {
        if self.client.framed_length() == Some(0) {
            account.record_sent();
        } else {
            services.recorder.upload_started();
            self.in_flight = Some(InFlight(services.clone()));
        }
        // A chunked body is batched even with no quota on it, so that tiny chunks cost storage nothing.
        let batched = account.streams(Kind::Upload) || self.client.framed_length().is_none() || account.reads_upload();
        self.batcher = batched.then(|| Batcher::new(Kind::Upload, account));
        if account.is_unverified() {
            self.decoded_length = headers.get(DECODED_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        }
        if self.client.awaits_continue() && account.paces(Kind::Upload) {
            self.heartbeat = Heartbeat::for_client(headers, summary);
        }
    }

    pub(super) fn metered<'a>(&'a mut self, account: &'a mut Account) -> MeteredRequestBody<'a> {
        MeteredRequestBody { body: self, account }
    }
}

/// Yields no byte that has not been charged, and ends only if the client's body did.
pub(super) struct MeteredRequestBody<'a> {
    body: &'a mut RequestBody,
    account: &'a mut Account,
}

impl MeteredRequestBody<'_> {
    pub(super) fn framed_length(&self) -> Option<u64> {
        self.body.client.framed_length()
    }

    pub(super) fn client(&self) -> CompactString {
        self.account.client().into()
    }

    /// Tells an unverified account when storage may have the whole body. S3 storage may consider an `aws-chunked` body
    /// complete once it has the decoded length, whatever length HTTP declares.
    fn note_if_sent(&self, has_ended: bool) {
        let has_decoded_length =
            || self.body.decoded_length.is_some_and(|length| self.account.passed(Kind::Upload) >= length);
        let has_length = || self.framed_length() == Some(self.account.passed(Kind::Upload));
        if self.account.is_unverified() && (has_ended || has_length() || has_decoded_length()) {
            self.account.record_sent();
        }
    }

    fn poll_charged(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let RequestBody { client, batcher, heartbeat, .. } = self.body;
        let Some(batcher) = batcher else { return client.poll_frame(cx) };
        let mut polled = batcher.poll_frame(cx, self.account, |cx| client.poll_frame(cx));
        if polled.is_ready() || batcher.is_holding() {
            client.pause();
        }
        let declared = client.declared();
        let size = client.received();
        let unread = declared.length.or(declared.hint).map(|length| length.saturating_sub(size));
        if batcher.is_pausing() && heartbeat.as_mut().is_some_and(|heartbeat| heartbeat.is_due(unread, cx)) {
            client.queue_interim(StatusCode::CONTINUE, HeaderMap::new());
        }
        match &mut polled {
            _ if declared.length.is_some() => {}
            Poll::Ready(Some(Err(Refusal::RateLimited { wait, .. }))) => {
                self.account.check_whole_size(size, declared.allowance)?;
                // Room for the refused batch is not enough: the client will send the whole body again.
                *wait = self.account.wait_to_resend(client.final_size()).max(*wait);
            }
            _ => self.account.check_file_size(size, declared.allowance)?,
        }
        polled
    }
}

impl BodySource for MeteredRequestBody<'_> {
    type Error = Refusal;

    fn awaits_continue(&self) -> bool {
        self.body.client.awaits_continue()
    }

    fn poll_part(&mut self, cx: &mut Context<'_>, may_splice: bool) -> Poll<Option<Result<BodyPart, Refusal>>> {
        if self.body.batcher.is_some() {
            let polled = self.poll_charged(cx);
            self.account.record_frame(Kind::Upload, &polled);
            if let Poll::Ready(frame @ (None | Some(Ok(_)))) = &polled {
                self.note_if_sent(!matches!(frame, Some(Ok(frame)) if frame.is_data()));
            }
            return polled.map_ok(BodyPart::from);
        }
        let polled = self.body.client.poll_part(cx, may_splice);
        match &polled {
            Poll::Ready(Some(Ok(BodyPart::Data(data)))) => self.account.record_passed(Kind::Upload, data.len()),
            Poll::Ready(Some(Ok(BodyPart::Spliced(buffer)))) => {
                self.account.record_passed(Kind::Upload, buffer.len());
                self.body.in_flight.iter().for_each(|upload| upload.0.recorder.zero_copy_bytes(buffer.zero_copy_len()));
            }
            _ => {}
        }
        self.note_if_sent(false);
        polled
    }

    fn is_our_refusal(error: &Refusal) -> bool {
        matches!(error.cause(), Cause::Client(ClientFault::RateLimited | ClientFault::TooLarge) | Cause::Proxy(_))
    }

    fn pause(&mut self) {
        self.body.client.pause();
    }

    fn forward_interim(&mut self, response: ResponseHead) {
        self.body.client.queue_interim(response.status, response.headers);
    }

    fn awaits_answer(&self) -> bool {
        self.account.awaits_answer()
    }

    fn record_answer(&mut self, status: StatusCode) {
        self.account.record_answer(status);
    }
}
