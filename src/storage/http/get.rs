//! A `GET` of our own, for services other than storage.

use std::convert::Infallible;
use std::fmt;
use std::future::poll_fn;
use std::net::IpAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use http::header::{AUTHORIZATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Response, Uri};
use tokio::time::timeout;

use super::{BodySource, ExchangeError, HttpStorage, PinnedPools, StorageBody, StorageError};
use crate::net::BodyPart;
use crate::storage::HttpTarget;
use crate::storage::target::TargetError;

/// The `User-Agent`. Firewalls in front of identity providers refuse a request without one. It has no version, so that
/// every instance of a fleet recognises the others' calls.
const AGENT: &str = "bytegate-login";

#[derive(Debug, thiserror::Error)]
pub(crate) enum UrlError {
    #[error("this is not an HTTP URL; write all of it, as in \"https://login.example/path\"")]
    NotHttp,
    #[error("the URL has a user name or password, which would not be sent; remove them")]
    HasCredentials,
    #[error(transparent)]
    Target(TargetError),
}

/// A server, and a path on it.
#[derive(Clone, PartialEq)]
pub(crate) struct HttpUrl {
    target: HttpTarget,
    path: Uri,
}

impl HttpUrl {
    pub(crate) fn new(url: &str, ca_pem: Option<&[u8]>) -> Result<Self, UrlError> {
        let parts = url.parse::<Uri>().map_err(|_| UrlError::NotHttp)?.into_parts();
        let (scheme, authority) = parts.scheme.zip(parts.authority).ok_or(UrlError::NotHttp)?;
        let target =
            HttpTarget::new(&format!("{scheme}://{authority}"), ca_pem, true).map_err(|error| match error {
                TargetError::NotHttp => UrlError::NotHttp,
                TargetError::HasCredentials => UrlError::HasCredentials,
                other => UrlError::Target(other),
            })?;
        Ok(Self { target, path: parts.path_and_query.map_or_else(Uri::default, Uri::from) })
    }

    pub(crate) fn host(&self) -> &str {
        &self.target.host
    }

    /// Whether nobody on the network can read or change what is exchanged with it.
    pub(crate) fn is_trustworthy(&self) -> bool {
        let is_loopback = self.host().parse::<IpAddr>().is_ok_and(|address| address.to_canonical().is_loopback());
        self.target.is_secure() || is_loopback || self.host().eq_ignore_ascii_case("localhost")
    }
}

/// Without the query, which may hold a secret.
impl fmt::Display for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.target, self.path.path())
    }
}

/// Asks one URL, on kept connections. Follows no redirect.
pub(crate) struct UrlClient {
    client: HttpStorage,
    path: Uri,
    timeout: Duration,
}

impl UrlClient {
    pub(crate) fn new(url: &HttpUrl, timeout: Duration) -> Self {
        Self { client: HttpStorage::new(url.target.clone(), timeout), path: url.path.clone(), timeout }
    }

    /// Whether a request with these `headers` says that it is from a client like this one.
    pub(crate) fn has_sent(headers: &HeaderMap) -> bool {
        headers.get(USER_AGENT).is_some_and(|agent| agent == AGENT)
    }

    /// The timeout holds for all of the time up to the response's head.
    pub(crate) async fn get(&self, mut headers: HeaderMap) -> Result<Response<StorageBody>, StorageError> {
        // A connection that has carried such a login would answer the next client's call as that user.
        let logs_in = headers.get_all(AUTHORIZATION).iter().any(super::logs_connection_in);
        let unshared = PinnedPools::default().get(self.client.target(), logs_in);
        headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        let (mut head, ()) = http::Request::new(()).into_parts();
        (head.uri, head.headers) = (self.path.clone(), headers);
        let mut request = self.client.prepare(&mut head, Some(0), unshared, self.timeout, |_| {});
        let outcome = timeout(self.timeout, self.client.send(&mut request, &mut NoBody)).await;
        outcome.map_err(|_| StorageError::TimedOut)?.result.map_err(|ExchangeError::Storage(error)| error)
    }
}

impl StorageBody {
    /// All of the body, or `None` if it is longer than `most`.
    pub(crate) async fn read_to_end(mut self, most: usize) -> Result<Option<Vec<u8>>, StorageError> {
        let mut body = Vec::new();
        while (body.len() as u64).saturating_add(self.remaining().unwrap_or(0)) <= most as u64 {
            match poll_fn(|cx| self.poll_part(cx, false)).await.transpose()? {
                Some(BodyPart::Data(data)) => body.extend_from_slice(&data),
                Some(_) => {}
                None => return Ok(Some(body)),
            }
        }
        Ok(None)
    }
}

pub(super) struct NoBody;

impl BodySource for NoBody {
    type Error = Infallible;

    fn poll_part(&mut self, _: &mut Context<'_>, _: bool) -> Poll<Option<Result<BodyPart, Infallible>>> {
        Poll::Ready(None)
    }
}
