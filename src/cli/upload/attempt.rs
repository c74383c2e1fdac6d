//! One try at one file, and what its outcome means.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, EXPECT, LOCATION};
use http::{HeaderMap, Request, Response, StatusCode};
use hyper::body::Incoming;
use indicatif::ProgressBar;

use super::client::{Client, ExchangeError};
use super::payload::Payload;
use super::quota_headers::{self, Reading};
use super::server_message;

/// Replies are short documents; the rest of a long one is not read.
const MAX_REPLY: usize = 64 * 1024;

/// A file, and what earlier tries have shown.
pub(super) struct Upload {
    pub payload: Payload,
    /// A try sent the whole file and got no verdict, so the server may have it.
    pub maybe_stored: bool,
    expect_continue: bool,
}

pub(super) enum Verdict {
    Stored {
        url: String,
    },
    /// The server wants fewer requests, of any file.
    SlowDown {
        cause: String,
        retry_after: Duration,
    },
    Interrupted {
        cause: String,
    },
    Failed {
        cause: String,
    },
}

pub(super) struct Outcome {
    pub verdict: Verdict,
    /// What the reply says of the quotas; `None` if none came, or it turned the file away as too large.
    pub readings: Option<Vec<Reading>>,
}

impl Upload {
    pub(super) fn new(payload: Payload) -> Self {
        Self { expect_continue: payload.length() > 0, maybe_stored: false, payload }
    }

    pub(super) async fn attempt(&mut self, client: &Client, sent: &ProgressBar) -> Outcome {
        let target = client.destination.target((!self.payload.is_form()).then_some(&self.payload.source.name));
        let exchange = self.exchange(client, &target, sent).await;
        let sent_all = sent.position() == self.payload.length();
        match exchange {
            Ok(reply) => {
                let verdict = self.judge(client, &target, &reply, sent_all).await;
                let readings =
                    (!server_message::is_too_large(&reply)).then(|| quota_headers::readings(reply.headers()));
                Outcome { verdict, readings }
            }
            Err(error) => {
                let cause = error.to_string();
                let verdict = match error {
                    ExchangeError::Tls(_) | ExchangeError::Local(_) => Verdict::Failed { cause },
                    ExchangeError::Connect(_) => Verdict::Interrupted { cause },
                    ExchangeError::Lost(_) | ExchangeError::Stalled(_) => self.interrupted(cause, sent_all),
                };
                Outcome { verdict, readings: None }
            }
        }
    }

    async fn exchange(
        &self,
        client: &Client,
        target: &str,
        sent: &ProgressBar,
    ) -> Result<Response<Vec<u8>>, ExchangeError> {
        let body = self.payload.open().map_err(|error| ExchangeError::Local(error.to_string()))?;
        let mut request = if self.payload.is_form() { Request::post(target) } else { Request::put(target) };
        request =
            request.header(CONTENT_LENGTH, self.payload.length()).header(CONTENT_TYPE, &self.payload.content_type);
        if self.expect_continue {
            request = request.header(EXPECT, "100-continue");
        }
        let (response, connection) = client.send(request, body, sent).await?;
        let (head, mut body) = response.into_parts();
        // The status is the verdict, even if the text that explains it is cut short.
        let mut text = Vec::new();
        while text.len() < MAX_REPLY {
            match client.read(&mut body).await {
                Ok(Some(chunk)) => text.extend_from_slice(&chunk),
                Ok(None) if sent.position() == self.payload.length() => {
                    client.keep(connection);
                    break;
                }
                Ok(None) | Err(_) => break,
            }
        }
        Ok(Response::from_parts(head, text))
    }

    async fn judge(&mut self, client: &Client, target: &str, reply: &Response<Vec<u8>>, sent_all: bool) -> Verdict {
        let cause = server_message::describe(reply);
        match reply.status().as_u16() {
            200..=299 if sent_all => Verdict::Stored { url: self.stored_url(client, target, reply) },
            200..=299 => {
                Verdict::Failed { cause: format!("the server answered {} before it had the file", reply.status()) }
            }
            429 | 503 => {
                Verdict::SlowDown { cause, retry_after: quota_headers::retry_after(reply).unwrap_or_default() }
            }
            // The S3 dialect's way to say that the wait is long.
            403 if let Some(retry_after) = quota_headers::retry_after(reply) => {
                Verdict::SlowDown { cause, retry_after }
            }
            408 | 502 | 504 => self.interrupted(cause, sent_all),
            417 if self.expect_continue => {
                self.expect_continue = false;
                Verdict::Interrupted { cause }
            }
            // The name may have been taken by our own earlier try, or by somebody else.
            409 | 412 if self.maybe_stored && !self.payload.is_form() => match self.is_at(client, target).await {
                Some(true) => Verdict::Stored { url: client.destination.display(target) },
                Some(false) => {
                    self.maybe_stored = false;
                    Verdict::Failed { cause: format!("{cause} (the server's file differs from this one)") }
                }
                None => Verdict::Failed { cause },
            },
            _ => Verdict::Failed { cause },
        }
    }

    fn interrupted(&mut self, cause: String, sent_all: bool) -> Verdict {
        self.maybe_stored |= sent_all;
        Verdict::Interrupted { cause }
    }

    fn stored_url(&self, client: &Client, target: &str, reply: &Response<Vec<u8>>) -> String {
        match printable_location(reply.headers()) {
            Some(url) if url.starts_with("http://") || url.starts_with("https://") => url.to_owned(),
            Some(path) if path.starts_with('/') => client.destination.display(path),
            _ => {
                let by_id = server_message::effis_path(reply.body()).filter(|_| self.payload.is_form());
                client.destination.display(by_id.as_deref().unwrap_or(target))
            }
        }
    }

    /// Whether the server's file at `target` is this one, byte for byte; `None` if that cannot be told.
    async fn is_at(&self, client: &Client, target: &str) -> Option<bool> {
        let request = Request::get(target).header(CONTENT_LENGTH, 0);
        let (response, _connection) = client.send(request, stream::empty(), &ProgressBar::hidden()).await.ok()?;
        if response.status() != StatusCode::OK {
            return None;
        }
        self.equals(client, response.into_body()).await
    }

    async fn equals(&self, client: &Client, mut body: Incoming) -> Option<bool> {
        let mut file = pin!(self.payload.open().ok()?);
        let (mut ours, mut matched) = (Bytes::new(), 0);
        while let Some(mut theirs) = client.read(&mut body).await.ok()? {
            while !theirs.is_empty() {
                if ours.is_empty() {
                    let Some(chunk) = file.next().await else { return Some(false) };
                    ours = chunk.ok()?;
                }
                let common = ours.len().min(theirs.len());
                if ours.split_to(common) != theirs.split_to(common) {
                    return Some(false);
                }
                matched += common as u64;
            }
        }
        Some(matched == self.payload.length())
    }
}

/// `Location` without its query, which may hold a signature or a token.
fn printable_location(headers: &HeaderMap) -> Option<&str> {
    headers.get(LOCATION)?.to_str().ok()?.split(['?', '#']).next()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_printed_without_its_query() {
        for location in ["https://s.test/a", "https://s.test/a?X-Amz-Signature=00", "https://s.test/a#token"] {
            let headers = HeaderMap::from_iter([(LOCATION, location.parse().unwrap())]);
            assert_eq!(printable_location(&headers), Some("https://s.test/a"));
        }
    }
}
