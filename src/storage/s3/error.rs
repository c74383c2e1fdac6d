//! Why an operation failed, whether to try again, and what the operator should change.

use std::convert::Infallible;
use std::sync::Arc;

use super::S3Target;
use super::refusal::{Meaning, Refused};
use super::sts::StsError;
use crate::storage::http::StorageError;

#[derive(Debug, thiserror::Error)]
#[error("{operation}: {failure}")]
pub(crate) struct S3Error {
    pub(super) operation: &'static str,
    pub failure: Failure,
    /// Storage gave up in mid-body, after it had been kept waiting for that body.
    pub starved: bool,
    pub effect: Effect,
}

/// Whether a failed write may have created the object anyway, from least to most likely.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Effect {
    None,
    /// Storage has answered, so a `HeadObject` shows whether the object was created.
    VisibleIfAny,
    /// Storage's answer was lost, and storage may still be working on the write.
    Unknown,
    /// The write timed out and a `HeadObject` has not ruled it out (MinIO delays both while the key is locked), or an
    /// object exists that has no other upload's mark.
    Likely,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Connection(#[from] StorageError),
    #[error("{0}")]
    Refused(Refused),
    #[error("no valid response: {0}")]
    Unexpected(&'static str),
    #[error("no keys: {0}")]
    Credentials(Arc<StsError>),
    #[error("the request cannot be signed")]
    Unsigned,
}

/// Which side failed: the request's body, with its own error, or storage.
pub(crate) enum CallError<E> {
    Body(E),
    S3(S3Error),
}

impl From<CallError<Infallible>> for S3Error {
    fn from(CallError::S3(error): CallError<Infallible>) -> Self {
        error
    }
}

impl Failure {
    /// `None` if storage did not answer with an error.
    pub(crate) fn meaning(&self) -> Option<Meaning> {
        if let Failure::Refused(refused) = self { Some(refused.meaning()) } else { None }
    }

    /// Whether the same request may succeed in a moment. A timeout has taken long enough already.
    pub(super) fn is_passing(&self) -> bool {
        match self {
            Failure::Connection(error) => !matches!(error, StorageError::TimedOut),
            _ => matches!(
                self.meaning(),
                Some(Meaning::SlowDown | Meaning::ServerError | Meaning::Conflict | Meaning::BodyTooSlow)
            ),
        }
    }

    /// Whether storage has turned the request down for good.
    pub(super) fn is_final_refusal(&self) -> bool {
        !self.is_passing() && matches!(self, Failure::Refused(refused) if (300..500).contains(&refused.status.as_u16()))
    }

    /// What the write may have done, given that storage was sent the whole request.
    pub(super) fn effect(&self) -> Effect {
        match self {
            Failure::Connection(StorageError::TimedOut) => Effect::Likely,
            Failure::Refused(refused) => match refused.status.as_u16() {
                // Our HTTP client may itself have sent a small request twice, and the first may have taken the key.
                412 => Effect::VisibleIfAny,
                300..500 => Effect::None,
                // 524 is Cloudflare's 504.
                504 | 524 => Effect::Likely,
                502 | 520..=530 => Effect::Unknown,
                _ => Effect::VisibleIfAny,
            },
            _ => Effect::Unknown,
        }
    }
}

impl S3Error {
    pub(super) fn unexpected(operation: &'static str, what: &'static str) -> Self {
        Self { operation, failure: Failure::Unexpected(what), starved: false, effect: Effect::Unknown }
    }

    pub(crate) fn means(&self, meaning: Meaning) -> bool {
        self.failure.meaning() == Some(meaning)
    }

    /// A name for the cause, and what to add to the log line.
    pub(super) fn diagnose(&self, target: &S3Target) -> (&'static str, String) {
        let refused = match &self.failure {
            Failure::Refused(refused) => refused,
            Failure::Connection(error) => return (error.label(), String::new()),
            Failure::Unexpected(_) | Failure::Unsigned => return ("unexpected", String::new()),
            Failure::Credentials(_) => return ("sts", String::new()),
        };
        let (cause, advice) = match refused.meaning() {
            Meaning::AccessKey => ("access_key", "storage does not know the access key; check `access_key`".into()),
            Meaning::SecretKey => {
                ("secret_key", "the signature is wrong; check `secret_key`, and that no proxy changes Host".into())
            }
            Meaning::ExpiredToken => ("session_token", "the keys have expired, or `session_token` is wrong".into()),
            Meaning::Region => {
                let fix = match &refused.region {
                    Some(region) if *region != target.region => format!("set `region` and `url` for {region}"),
                    _ => "check `region` and `url`".into(),
                };
                ("region", format!("the bucket is not served here for region {}; {fix}", target.region))
            }
            Meaning::Bucket => {
                ("bucket", format!("there is no bucket {}; create it, or check `bucket`", target.bucket))
            }
            Meaning::Clock => ("clock", "this machine's clock differs from storage's".into()),
            Meaning::Denied => ("rights", format!("check `access_key`, which needs {}", self.rights())),
            Meaning::NotImplemented if target.conditional_writes => {
                ("conditions", "if this server has no If-None-Match, set conditional_writes = false".into())
            }
            Meaning::SlowDown | Meaning::Conflict => return ("slow_down", String::new()),
            Meaning::ServerError | Meaning::Full | Meaning::BodyTooSlow => return ("server_error", String::new()),
            Meaning::TooLarge => ("too_large", "storage, or a proxy before it, takes no request this large".into()),
            _ if refused.has_code() => return ("other", String::new()),
            _ => ("other", "check that `url` is an S3 server, and `path_style`".into()),
        };
        (cause, format!(": {advice}"))
    }

    fn rights(&self) -> &'static str {
        match self.operation {
            "GetObject" | "HeadObject" => "s3:GetObject, and s3:ListBucket to be told that a file is missing",
            "DeleteObject" => "s3:DeleteObject",
            "AbortMultipartUpload" => "s3:AbortMultipartUpload",
            _ => "s3:PutObject",
        }
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, StatusCode};

    use super::*;
    use crate::storage::s3::target::tests::target;
    use crate::storage::s3::xml::Document;

    fn error(status: u16, fields: &str) -> S3Error {
        let body = Document::new(format!("<Error>{fields}<Message>key AKIA1</Message></Error>").into());
        let refused = Refused::new(StatusCode::from_u16(status).unwrap(), &HeaderMap::new(), &body);
        S3Error { failure: Failure::Refused(refused), ..S3Error::unexpected("PutObject", "") }
    }

    #[test]
    fn the_log_line_names_the_setting_and_none_of_storages_text() {
        let cases = [
            (403, "<Code>InvalidAccessKeyId</Code>", "`access_key`"),
            (401, "<Code>Unauthorized</Code>", "`access_key`"),
            (403, "<Code>SignatureDoesNotMatch</Code>", "`secret_key`"),
            (400, "<Code>AuthorizationHeaderMalformed</Code><Region>eu-west-1</Region>", "`url` for eu-west-1"),
            (301, "<Code>PermanentRedirect</Code><Region>AKIA1\nforged</Region>", "check `region`"),
            (404, "<Code>NoSuchBucket</Code>", "no bucket files"),
            (403, "<Code>AccessDenied for AKIA1</Code>", "s3:PutObject"),
        ];
        for (status, fields, expected) in cases {
            let error = error(status, fields);
            let line = format!("{error}{}", error.diagnose(&target("http://s3.test", "", true)).1);
            assert!(line.contains(expected) && !line.contains("AKIA1"), "{line}");
        }
    }

    #[test]
    fn only_what_may_pass_is_tried_again() {
        let passing = |status, code| error(status, &format!("<Code>{code}</Code>")).failure.is_passing();
        assert!(passing(503, "SlowDown") && passing(200, "InternalError") && passing(429, "") && passing(502, ""));
        assert!(passing(409, "ConditionalRequestConflict"));
        assert!(!passing(501, "NotImplemented") && !passing(507, "") && !passing(200, "PreconditionFailed"));
        assert!(!passing(403, "AccessDenied") && !passing(307, "TemporaryRedirect"));
    }
}
