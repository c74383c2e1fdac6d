//! Trading a web identity token, such as Kubernetes gives a pod, for keys that expire.

use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_credential_types::Credentials;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, DATE};
use http::{HeaderValue, Method};

use super::payload::Buffered;
use super::refusal::{Meaning, Refused};
use super::signing::fixed_keys;
use super::xml::Document;
use crate::storage::HttpTarget;
use crate::storage::date::date;
use crate::storage::http::{ExchangeError, HttpStorage, StorageError};

const TIMEOUT: Duration = Duration::from_secs(10);
const LARGEST_REPLY: usize = 64 * 1024;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StsError {
    #[error("cannot read AWS_WEB_IDENTITY_TOKEN_FILE, {}: {}", .0.display(), .1)]
    TokenFile(PathBuf, std::io::Error),
    #[error("STS at {0}: {1}")]
    Connection(String, StorageError),
    #[error("STS at {0} refused the web identity token: {1}; check AWS_ROLE_ARN, and whom that role trusts")]
    Refused(String, Refused),
    #[error("STS at {0} has failed: {1}")]
    Failed(String, Refused),
    #[error("STS at {0} did not answer with keys")]
    NoKeys(String),
}

#[derive(Clone, PartialEq)]
pub(crate) struct WebIdentity {
    pub server: HttpTarget,
    /// Read anew each time, since its token is replaced before it expires.
    pub token_file: PathBuf,
    pub role: String,
    pub session_name: String,
}

pub(super) struct Lease {
    pub keys: Credentials,
    pub lifetime: Duration,
}

impl WebIdentity {
    pub(super) async fn assume_role(&self) -> Result<Lease, StsError> {
        let token = tokio::fs::read_to_string(&self.token_file).await;
        let token = token.map_err(|error| StsError::TokenFile(self.token_file.clone(), error))?;
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("Action", "AssumeRoleWithWebIdentity")
            .append_pair("Version", "2011-06-15")
            .append_pair("RoleArn", &self.role)
            .append_pair("RoleSessionName", &self.session_name)
            .append_pair("WebIdentityToken", token.trim())
            .finish();
        let server = self.server.to_string();
        let answer = tokio::time::timeout(TIMEOUT, self.post(form.into())).await.unwrap_or(Err(StorageError::TimedOut));
        let (head, body) = answer.map_err(|error| StsError::Connection(server.clone(), error))?;
        if !head.status.is_success() {
            let refused = Refused::new(head.status, &head.headers, &body);
            return Err(match refused.meaning() {
                Meaning::SlowDown | Meaning::ServerError => StsError::Failed(server, refused),
                _ => StsError::Refused(server, refused),
            });
        }
        // The keys' lifetime is measured by STS's own clock, in case ours is off.
        lease(&body, date(&head.headers, DATE).unwrap_or_else(SystemTime::now)).ok_or(StsError::NoKeys(server))
    }

    async fn post(&self, form: Bytes) -> Result<(http::response::Parts, Document), StorageError> {
        let client = HttpStorage::new(self.server.clone(), TIMEOUT);
        let (mut head, ()) = http::Request::new(()).into_parts();
        head.method = Method::POST;
        head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        let mut request = client.prepare(&mut head, Some(form.len() as u64), None, TIMEOUT, |_| {});
        let outcome = client.send(&mut request, &mut Buffered::document(&form)).await;
        let (head, body) = outcome.result.map_err(|ExchangeError::Storage(error)| error)?.into_parts();
        Ok((head, Document::new(body.read_to_end(LARGEST_REPLY).await?.unwrap_or_default())))
    }
}

fn lease(reply: &Document, now: SystemTime) -> Option<Lease> {
    let key = |name| reply.text(name).filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()));
    let keys = fixed_keys(&key("AccessKeyId")?, &key("SecretAccessKey")?, Some(key("SessionToken")?));
    let expires = reply.text("Expiration")?.parse::<jiff::Timestamp>().ok()?.as_second();
    let expires = UNIX_EPOCH + Duration::from_secs(expires.try_into().ok()?);
    Some(Lease { keys, lifetime: expires.duration_since(now).ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lifetime(token: &str, expiration: &str) -> Option<u64> {
        let keys = format!(
            "<AccessKeyId>a</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>{token}</SessionToken>"
        );
        let reply = format!("<R><Credentials>{keys}<Expiration>{expiration}</Expiration></Credentials></R>");
        lease(&Document::new(reply.into()), UNIX_EPOCH + Duration::from_secs(60)).map(|lease| lease.lifetime.as_secs())
    }

    #[test]
    fn only_keys_that_can_be_used_are_taken() {
        assert_eq!(lifetime("t+/=", "1970-01-01T01:01:00.5Z"), Some(3600));
        assert_eq!(lifetime("t", "1970-01-01T00:00:30Z"), None);
        assert_eq!(lifetime("t", "soon"), None);
        assert_eq!(lifetime("t\r\nx-amz-acl: public-read", "1970-01-01T01:01:00Z"), None);
    }
}
