//! An error that S3 or STS has answered with, and what it means.

use std::fmt;

use http::{HeaderMap, StatusCode};

use super::xml::{Document, is_word};

/// Storage's error, without its message: that can quote our keys.
#[derive(Debug)]
pub(crate) struct Refused {
    pub(super) status: StatusCode,
    /// Empty if there is none, as in any reply to `HEAD`.
    code: String,
    pub(super) region: Option<String>,
}

impl Refused {
    pub(super) fn new(status: StatusCode, headers: &HeaderMap, body: &Document) -> Self {
        let in_header = headers.get("x-amz-bucket-region").and_then(|value| value.to_str().ok());
        let region = in_header.filter(|region| is_word(region)).map(str::to_owned).or_else(|| body.word("Region"));
        Self { status, code: body.word("Code").unwrap_or_default(), region }
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "status {}{}{}", self.status.as_u16(), if self.code.is_empty() { "" } else { " " }, self.code)
    }
}

/// What a refusal means, in S3's, R2's and MinIO's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Meaning {
    NoSuchKey,
    NoSuchUpload,
    /// The key exists, or on MinIO a folder of its path is an object.
    Taken,
    /// Another write to the key is under way.
    Conflict,
    BadName,
    TooLarge,
    Full,
    /// Storage timed out waiting for the body.
    BodyTooSlow,
    SlowDown,
    ServerError,
    AccessKey,
    SecretKey,
    ExpiredToken,
    Region,
    Bucket,
    Clock,
    Denied,
    NotImplemented,
    Other,
}

impl Refused {
    pub(super) fn has_code(&self) -> bool {
        !self.code.is_empty()
    }

    pub(super) fn meaning(&self) -> Meaning {
        match (self.code.as_str(), self.status.as_u16()) {
            ("NoSuchKey", _) | ("", 404) => Meaning::NoSuchKey,
            ("NoSuchUpload", _) => Meaning::NoSuchUpload,
            ("PreconditionFailed" | "XMinioParentIsObject" | "XMinioObjectExistsAsDirectory", _) | (_, 412) => {
                Meaning::Taken
            }
            ("ConditionalRequestConflict" | "OperationAborted", _) => Meaning::Conflict,
            ("KeyTooLongError" | "InvalidObjectName" | "XMinioInvalidObjectName" | "XMinioInvalidResourceName", _) => {
                Meaning::BadName
            }
            ("EntityTooLarge", _) | (_, 413) => Meaning::TooLarge,
            ("XMinioStorageFull" | "XMinioAdminBucketQuotaExceeded" | "QuotaExceeded", _) | (_, 507) => Meaning::Full,
            ("RequestTimeout" | "IncompleteBody", 400) | (_, 408) => Meaning::BodyTooSlow,
            ("SlowDown" | "ServiceUnavailable" | "Throttling", _) | (_, 429 | 503) => Meaning::SlowDown,
            ("InvalidAccessKeyId" | "NotSignedUp" | "Unauthorized", _) => Meaning::AccessKey,
            ("SignatureDoesNotMatch", _) => Meaning::SecretKey,
            ("ExpiredToken" | "InvalidToken" | "InvalidTokenId" | "TokenRefreshRequired", _) => Meaning::ExpiredToken,
            ("AuthorizationHeaderMalformed" | "IllegalLocationConstraintException", _)
            | ("InvalidRegion" | "InvalidRegionName", _)
            | (_, 300..=399) => Meaning::Region,
            ("NoSuchBucket" | "InvalidBucketName", _) => Meaning::Bucket,
            ("RequestTimeTooSkewed", _) => Meaning::Clock,
            ("AccessDenied", _) | (_, 401 | 403) => Meaning::Denied,
            ("NotImplemented", _) | (_, 501) => Meaning::NotImplemented,
            // An error inside a 200 came up while storage was already at work.
            ("InternalError", _) | (_, 200..=299 | 500..) => Meaning::ServerError,
            _ => Meaning::Other,
        }
    }
}
