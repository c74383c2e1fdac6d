//! Handing a request to either kind of storage, and turning its failures into refusals.

use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};

use super::head::{Forwarding, HeaderSummary, Origins, strip_hop_by_hop};
use super::request_body::MeteredRequestBody;
use super::state::{ClientConnection, OpenTarget, Timeouts};
use crate::net::{BodyPart, Stream, Throttle};
use crate::reply::{Cause, ClientFault, Refusal, StorageFault};
use crate::storage::HttpTarget;
use crate::storage::embedded::{self, Embedded, FileBody, Rejection, RejectionKind, StoreError};
use crate::storage::http::{BodySource, ExchangeError, HttpStorage, NodeClient, NodeRequest, Request, StorageBody};
use crate::storage::s3::Connections;
use crate::telemetry::Recorder;

pub(super) enum Upstream {
    Embedded(Embedded),
    Http(Rc<HttpUpstream>),
}

pub(super) struct HttpUpstream {
    client: Client,
    warnings: Throttle,
}

#[expect(clippy::large_enum_variant, reason = "there is one for each storage and worker")]
enum Client {
    Single(HttpStorage),
    Nodes(NodeClient),
}

/// A request in the form that its storage takes.
#[expect(clippy::large_enum_variant, reason = "a box would cost every request to HTTP storage an allocation")]
pub(super) enum UpstreamRequest<'a> {
    Embedded(&'a Embedded, Box<embedded::Request>),
    /// Has `Origins` if URLs in headers are rewritten.
    Http(&'a Rc<HttpUpstream>, HttpRequest<'a>, Option<Box<Origins>>),
}

#[expect(clippy::large_enum_variant, reason = "a box would cost every request to a single URL an allocation")]
pub(super) enum HttpRequest<'a> {
    Single(&'a HttpStorage, Request),
    /// The map holds the headers whose URLs are rewritten for each node.
    Nodes(&'a NodeClient, Box<(NodeRequest, HeaderMap)>),
}

/// Storage's response, with what it means if that is not success.
pub(super) type Answered = (Response<ResponseSource>, Option<Cause>);

impl Upstream {
    pub(super) fn new(target: &OpenTarget, timeouts: &Timeouts) -> Self {
        let http = |client| Upstream::Http(Rc::new(HttpUpstream { client, warnings: Throttle::default() }));
        match target {
            OpenTarget::Disk(disk) => Upstream::Embedded(Embedded::Disk(disk.clone())),
            OpenTarget::Bucket(bucket) => {
                Upstream::Embedded(Embedded::Bucket(Connections::new(bucket.clone(), timeouts.connect)))
            }
            OpenTarget::Http(target) => http(Client::Single(HttpStorage::new(target.clone(), timeouts.connect))),
            OpenTarget::Nodes(set) => http(Client::Nodes(NodeClient::new(set.clone(), timeouts.connect))),
        }
    }

    #[inline]
    pub(super) fn prepare(
        &self,
        head: &mut Parts,
        summary: HeaderSummary,
        length: Option<u64>,
        forwarding: Forwarding<'_>,
        connection: &ClientConnection,
        response_timeout: Duration,
    ) -> UpstreamRequest<'_> {
        match self {
            Upstream::Embedded(store) => {
                let shares_connection = connection.speaks_http2.get() && connection.active.get() > 1;
                let head = std::mem::replace(head, http::Request::new(()).into_parts().0);
                let request = embedded::Request { head, length, timeout: response_timeout, shares_connection };
                UpstreamRequest::Embedded(store, Box::new(request))
            }
            Upstream::Http(upstream) => {
                let target = upstream.target(0);
                let origins = target
                    .rewrite_destination
                    .then(|| {
                        Origins::new(&head.headers, connection.socket.is_encrypted(), forwarding.is_proxied(), target)
                    })
                    .flatten();
                let add_fields = |encoded: &mut _| forwarding.add_to(encoded);
                let request = match &upstream.client {
                    Client::Single(storage) => {
                        origins.iter().for_each(|origins| origins.rewrite_request(&mut head.headers));
                        let pinned = connection.pinned.get(target, summary.logs_in);
                        HttpRequest::Single(
                            storage,
                            storage.prepare(head, length, pinned, response_timeout, add_fields),
                        )
                    }
                    Client::Nodes(nodes) => {
                        let urls = origins.as_ref().map(|_| Origins::take_request_fields(&mut head.headers));
                        let pinned = (&connection.pinned, summary.logs_in);
                        let request = nodes.prepare(head, length, pinned, response_timeout, add_fields);
                        HttpRequest::Nodes(nodes, Box::new((request, urls.unwrap_or_default())))
                    }
                };
                UpstreamRequest::Http(upstream, request, origins)
            }
        }
    }
}

impl UpstreamRequest<'_> {
    pub(super) async fn send(
        &mut self,
        body: &mut MeteredRequestBody<'_>,
        recorder: &Recorder,
    ) -> Result<Answered, Refusal> {
        match self {
            UpstreamRequest::Http(upstream, request, origins) => {
                let (node, outcome) = match request {
                    HttpRequest::Single(storage, request) => (0, storage.send(request, body).await),
                    HttpRequest::Nodes(nodes, request) => {
                        let (request, urls) = &mut **request;
                        let fields = |target: &HttpTarget| {
                            let mut urls = urls.clone();
                            if let Some(origins) = origins {
                                origins.point_at(target);
                                origins.rewrite_request(&mut urls);
                            }
                            urls
                        };
                        // Boxed, or a request to a single URL would carry this state too.
                        Box::pin(nodes.send(request, body, fields)).await
                    }
                };
                let mut response = outcome.result.map_err(|error| upstream.refusal(node, error, outcome.starved))?;
                recorder.storage_answered(outcome.sent_at);
                body.record_answer(response.status());
                strip_hop_by_hop(response.headers_mut());
                origins.iter().for_each(|origins| origins.rewrite_response(response.headers_mut()));
                let cause = cause_of(response.status(), outcome.starved);
                Ok((response.map(|body| ResponseSource::Storage(body, upstream.clone(), node)), cause))
            }
            UpstreamRequest::Embedded(store, request) => {
                let client = body.client();
                // Boxed, or every request would carry the state of an embedded upload.
                match Box::pin(store.handle(request, &client, &mut *body)).await {
                    Ok(response) => {
                        body.record_answer(response.status());
                        Ok((response.map(|file| ResponseSource::File(Box::new(file))), None))
                    }
                    Err(StoreError::Body(cut)) => Err(cut),
                    Err(StoreError::Rejected(rejection)) => {
                        body.record_answer(rejection.status);
                        Err(embedded_refusal(rejection))
                    }
                }
            }
        }
    }
}

/// The one place where a status is read for its cause: storage has no other way to give one.
fn cause_of(status: StatusCode, starved: bool) -> Option<Cause> {
    match status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Some(ClientFault::Unauthorized.into()),
        _ => status.is_server_error().then_some(Cause::Storage { fault: StorageFault::ServerError, starved }),
    }
}

fn embedded_refusal(Rejection { kind, status, message, headers }: Rejection) -> Refusal {
    let cause = match kind {
        RejectionKind::Invalid => ClientFault::Invalid.into(),
        RejectionKind::NotFound => ClientFault::NotFound.into(),
        RejectionKind::TooLarge => ClientFault::TooLarge.into(),
        RejectionKind::Stalled => ClientFault::Stalled.into(),
        RejectionKind::Storage { fault, stays_charged } => Cause::Storage { fault, starved: stays_charged },
    };
    Refusal::Failed { cause, status, message, headers: Some(Box::new(headers)) }
}

impl HttpUpstream {
    fn target(&self, node: usize) -> &HttpTarget {
        match &self.client {
            Client::Single(storage) => storage.target(),
            Client::Nodes(nodes) => nodes.target(node),
        }
    }

    /// Handles a failure that comes after the response's head.
    fn late_refusal(&self, node: usize, body: &mut StorageBody, error: ExchangeError<Refusal>) -> Refusal {
        if let ExchangeError::Storage(error) = &error {
            body.record_failure(error);
        }
        self.refusal(node, error, false)
    }

    /// Logs the details, which the client is not told.
    fn refusal(&self, node: usize, error: ExchangeError<Refusal>, starved: bool) -> Refusal {
        let error = match error {
            ExchangeError::Body(cut) => return cut,
            ExchangeError::Storage(error) => error,
        };
        if self.warnings.allows() {
            tracing::warn!("storage {}: {error}", self.target(node));
        }
        let (fault, status, message) = error.for_client();
        Refusal::failed(Cause::Storage { fault, starved }, status, message)
    }
}

/// Where the bytes of a response come from.
pub(super) enum ResponseSource {
    Text(Bytes),
    /// The number is the position of the node that answered.
    Storage(StorageBody, Rc<HttpUpstream>, usize),
    File(Box<FileBody>),
}

impl ResponseSource {
    /// What is still to come, if that is known.
    pub(super) fn remaining(&self) -> Option<u64> {
        match self {
            ResponseSource::Text(text) => Some(text.len() as u64),
            ResponseSource::Storage(body, ..) => body.remaining(),
            ResponseSource::File(file) => Some(file.remaining()),
        }
    }

    /// Whether storage has accepted the request and goes on reading its body.
    pub(super) fn wants_request_body(&self) -> bool {
        matches!(self, ResponseSource::Storage(body, ..) if body.wants_request_body())
    }

    /// After a 101: the connection to storage, and what has already been read from it.
    pub(super) fn take_upgraded(&mut self) -> Option<(Stream, Bytes)> {
        let ResponseSource::Storage(body, ..) = self else { return None };
        body.take_upgraded()
    }

    /// Ready when storage wants no more of the request's body.
    pub(super) fn poll_send(
        &mut self,
        request_body: &mut MeteredRequestBody<'_>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Refusal>> {
        let ResponseSource::Storage(body, upstream, node) = self else { return Poll::Ready(Ok(())) };
        body.poll_send(request_body, cx).map_err(|error| upstream.late_refusal(*node, body, error))
    }

    pub(super) fn poll_part(
        &mut self,
        cx: &mut Context<'_>,
        may_splice: bool,
    ) -> Poll<Option<Result<BodyPart, Refusal>>> {
        match self {
            ResponseSource::Text(text) => {
                Poll::Ready((!text.is_empty()).then(|| Ok(BodyPart::Data(std::mem::take(text)))))
            }
            ResponseSource::Storage(body, upstream, node) => {
                body.poll_part(cx, may_splice).map_err(|error| upstream.late_refusal(*node, body, error.into()))
            }
            ResponseSource::File(file) => file.poll_part(cx, may_splice).map_err(embedded_refusal),
        }
    }
}
