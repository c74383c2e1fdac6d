//! A small attachment host, on a directory or on an S3 bucket. It has no accounts, so it never overwrites or deletes.

mod address;
mod backend;
mod bucket;
mod conditions;
mod disk;
mod encoding;
mod error;
mod fetch;
mod file_body;
mod form;
mod form_headers;
mod media;
mod parameters;
mod picture;
mod range;
mod record;
#[cfg(test)]
mod tests;
mod upload;

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response};

use super::http::BodySource;
use super::s3::Connections;
use crate::net::BodyPart;
use address::Address;
use backend::Backend;
use bucket::Bucket;
pub(crate) use disk::{Disk, OpenError};
pub(crate) use error::{Rejection, RejectionKind, StoreError};
pub(crate) use file_body::FileBody;

/// Holds the store's own files. Nothing in it can be reached by a request.
pub(crate) const PRIVATE_FOLDER: &str = ".bytegate";

/// The embedded store. Several of them, in any number of processes, may share one directory or bucket.
pub(crate) enum Embedded {
    Disk(Disk),
    Bucket(Rc<Connections>),
}

pub(crate) struct Request {
    pub head: Parts,
    /// The length of the body, if it was declared.
    pub length: Option<u64>,
    /// For each call to a bucket.
    pub timeout: Duration,
    /// Other requests are under way on its connection, and are held up if its body is not read.
    pub shares_connection: bool,
}

impl Embedded {
    /// Answers one request of the client named `uploader`. What the head alone rules out is refused before
    /// `body` is polled, and nothing is published before `body` has ended. The future may be dropped at any point.
    pub(crate) async fn handle<B: BodySource>(
        &self,
        request: &Request,
        uploader: &str,
        body: &mut B,
    ) -> Result<Response<FileBody>, StoreError<B::Error>> {
        let &Request { ref head, length, timeout, shares_connection } = request;
        match self {
            Embedded::Disk(disk) => answer(disk, head, length, body).await,
            Embedded::Bucket(connections) => {
                let bucket = Bucket { client: connections.client(timeout), uploader, shares_connection };
                Box::pin(answer(&bucket, head, length, body)).await
            }
        }
    }
}

async fn answer<B: BodySource>(
    backend: &impl Backend,
    head: &Parts,
    length: Option<u64>,
    body: &mut B,
) -> Result<Response<FileBody>, StoreError<B::Error>> {
    encoding::check_transfer_codings(&head.headers)?;
    let path = address::segments(head.uri.path())?;
    match head.method {
        Method::GET | Method::HEAD => Ok(fetch::answer(backend, head, path).await?),
        Method::PUT => upload::put(backend, Address::for_put(path)?, &head.headers, length, body).await,
        Method::POST if path.len() <= 1 => {
            upload::post(backend, address::form_bucket(path)?, &head.headers, body).await
        }
        _ => Err(Rejection::wrong_method(address::allowed_methods(&path)).into()),
    }
}

/// The next bytes of `body`, or `None` at its end. Trailers are ignored.
async fn next_data<B: BodySource>(body: &mut B) -> Result<Option<Bytes>, StoreError<B::Error>> {
    // A body that is always ready must not starve the worker's other connections.
    tokio::task::coop::consume_budget().await;
    while let Some(part) = poll_fn(|cx| body.poll_part(cx, false)).await {
        match part.map_err(StoreError::Body)? {
            BodyPart::Data(data) => return Ok(Some(data)),
            BodyPart::Spliced(_) => return Err(Rejection::from(io::Error::other("a body was spliced unasked")).into()),
            BodyPart::Trailers(_) => {}
        }
    }
    Ok(None)
}
