//! Handing a request to either kind of storage, and putting its failures into our words.

use http::request::Parts;
use http::{Response, StatusCode};

use crate::proxy::ProxyContext;
use crate::proxy::head::rewrite;
use crate::proxy::request_body::MeteredRequestBody;
use crate::proxy::response_body::ResponseSource;
use crate::reply::Refusal;
use crate::storage::embedded::{Embedded, StoreError};
use crate::storage::http::{Failure, HttpStorage, StorageError};

pub(super) enum Upstream {
    Embedded(Embedded),
    Http(Box<HttpStorage>),
}

impl Upstream {
    pub(super) async fn send(
        &self,
        head: Parts,
        upload: &mut MeteredRequestBody<'_>,
        context: &ProxyContext,
    ) -> Result<Response<ResponseSource>, Refusal> {
        let recorder = &context.services.recorder;
        let answer = match self {
            Upstream::Http(storage) => match storage.send(head, upload).await {
                Ok(mut answer) => {
                    recorder.storage_answered(answer.latency);
                    rewrite::normalise_response(&mut answer.response);
                    Ok(answer.response.map(ResponseSource::Storage))
                }
                Err(Failure::Body(cut)) => return Err(cut),
                Err(Failure::Storage(error)) => {
                    recorder.storage_failed(cause(&error));
                    return Err(unanswered(&error));
                }
            },
            // Boxed, or every connection would carry the state of an embedded upload.
            Upstream::Embedded(store) => match Box::pin(async move { store.handle(&head, upload).await }).await {
                Ok(response) => Ok(response.map(|file| ResponseSource::File(Box::new(file)))),
                Err(StoreError::Body(cut)) => return Err(cut),
                Err(StoreError::Rejected(refused)) => Err(Refusal::Failed {
                    status: refused.status,
                    message: refused.message,
                    headers: Some(Box::new(refused.headers)),
                }),
            },
        };
        if answer.as_ref().map_or_else(Refusal::is_server_error, |response| response.status().is_server_error()) {
            recorder.storage_failed("server_error");
        }
        answer
    }
}

fn cause(error: &StorageError) -> &'static str {
    match error {
        StorageError::Unreachable(_) => "connect",
        StorageError::TimedOut => "timeout",
        StorageError::Broken(_) | StorageError::Upgraded => "broken",
    }
}

pub(super) fn unanswered(error: &StorageError) -> Refusal {
    match error {
        StorageError::Unreachable(_) => Refusal::failed(StatusCode::BAD_GATEWAY, "Storage cannot be reached"),
        StorageError::TimedOut => Refusal::failed(StatusCode::GATEWAY_TIMEOUT, "Storage did not answer in time"),
        StorageError::Broken(_) | StorageError::Upgraded => {
            Refusal::failed(StatusCode::BAD_GATEWAY, "Storage gave no valid answer")
        }
    }
}
