//! One download of a provider's key set, within bounds of time and size.

use std::time::Duration;

use http::header::{ACCEPT, CACHE_CONTROL};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::keys::{JwtKey, KeyError};
use crate::storage::http::{StorageError, UrlClient};

/// For all of a fetch, so also the longest that a request waits for one.
pub(super) const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const LARGEST_SET: usize = 1 << 20;
/// Bounded because a token without a `kid` is tried against every key.
const MOST_KEYS: usize = 100;

#[derive(Debug, thiserror::Error)]
pub(super) enum FetchError {
    #[error(transparent)]
    Http(#[from] StorageError),
    #[error("it answered {0}{advice}", advice = if .0.is_redirection() { "; give the URL that it redirects to" } else { "" })]
    Status(StatusCode),
    #[error("the answer is larger than 1 MiB, or has more than {MOST_KEYS} keys")]
    TooLarge,
    #[error(transparent)]
    Keys(#[from] KeyError),
    #[error("the set holds only secret keys, and whoever can fetch those could sign tokens; use secret or jwks_file")]
    OnlySecrets,
}

impl FetchError {
    pub(super) fn label(&self) -> &'static str {
        match self {
            FetchError::Http(error) => error.label(),
            FetchError::Status(_) => "status",
            FetchError::TooLarge => "too_large",
            FetchError::Keys(_) | FetchError::OnlySecrets => "invalid",
        }
    }
}

pub(super) struct Fetched {
    pub keys: Vec<JwtKey>,
    /// What they were read from, to tell whether anything has changed.
    pub document: Vec<u8>,
    pub max_age: Option<Duration>,
}

impl Fetched {
    pub(super) fn label(&self) -> &'static str {
        if self.keys.is_empty() { "empty" } else { "ok" }
    }
}

pub(super) async fn fetch(client: &UrlClient) -> Result<Fetched, FetchError> {
    let download = async {
        let accept = (ACCEPT, HeaderValue::from_static("application/json, application/jwk-set+json"));
        let (head, body) = client.get(HeaderMap::from_iter([accept])).await?.into_parts();
        if head.status != StatusCode::OK {
            return Err(FetchError::Status(head.status));
        }
        let document = body.read_to_end(LARGEST_SET).await?.ok_or(FetchError::TooLarge)?;
        Ok(Fetched { keys: public_keys(&document)?, document, max_age: max_age(&head.headers) })
    };
    tokio::time::timeout(FETCH_TIMEOUT, download).await.map_err(|_| StorageError::TimedOut)?
}

fn public_keys(document: &[u8]) -> Result<Vec<JwtKey>, FetchError> {
    let mut keys = match JwtKey::from_key_set(document) {
        // This is how a provider withdraws its last key.
        Err(KeyError::EmptySet) => return Ok(Vec::new()),
        other => other?,
    };
    keys.retain(|key| !key.is_secret());
    match keys.len() {
        0 => Err(FetchError::OnlySecrets),
        1..=MOST_KEYS => Ok(keys),
        _ => Err(FetchError::TooLarge),
    }
}

fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let mut directives = headers.get(CACHE_CONTROL)?.to_str().ok()?.split(',');
    directives.find_map(|directive| directive.trim().strip_prefix("max-age=")?.parse().ok()).map(Duration::from_secs)
}
