//! Why a request got no response from storage.

use std::borrow::Cow;
use std::fmt;

use compact_str::CompactString;
use http::{HeaderMap, StatusCode};

use super::{Cause, ClientFault, LoginRefusal};
use crate::quota::{Kind, Micros};

/// Which of a bucket's limits was reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exceeded {
    Quota(Kind),
    Concurrency,
    /// The quota of requests, as it applies to failed calls to the app.
    FailedLogins,
}

#[derive(Debug)]
pub(crate) enum Refusal {
    /// The request can succeed after `wait`.
    RateLimited {
        bucket: CompactString,
        global: bool,
        exceeded: Exceeded,
        wait: Micros,
    },
    /// The body could never fit.
    TooLarge {
        bucket: CompactString,
        kind: Kind,
        most: u64,
    },
    Login(Box<LoginRefusal>),
    /// Anything else. A 503 invites another try in a second.
    Failed {
        cause: Cause,
        status: StatusCode,
        message: Cow<'static, str>,
        headers: Option<Box<HeaderMap>>,
    },
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Refusal::RateLimited { bucket, exceeded, .. } => {
                let cause = match exceeded {
                    Exceeded::Quota(Kind::Requests) => "too many requests",
                    Exceeded::Quota(Kind::Upload) => "too many bytes uploaded",
                    Exceeded::Quota(Kind::Download) => "too many bytes downloaded",
                    Exceeded::Concurrency => "too many requests at once",
                    Exceeded::FailedLogins => "too many failed logins",
                };
                write!(f, "You have been rate limited: {cause} in bucket {bucket}")
            }
            Refusal::TooLarge { bucket, kind: Kind::Download, most } => {
                write!(f, "The download is larger than the {most} bytes that bucket {bucket} allows; ask for a range")
            }
            Refusal::TooLarge { bucket, most, .. } => {
                write!(f, "The upload is larger than the {most} bytes that bucket {bucket} allows")
            }
            Refusal::Login(login) => f.write_str(&login.message),
            Refusal::Failed { message, .. } => f.write_str(message),
        }
    }
}

impl std::error::Error for Refusal {}

impl Refusal {
    pub(crate) fn failed(cause: impl Into<Cause>, status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Refusal::Failed { cause: cause.into(), status, message: message.into(), headers: None }
    }

    /// For a request that is wrong in itself.
    pub(crate) fn invalid(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self::failed(ClientFault::Invalid, status, message)
    }

    pub(crate) fn cause(&self) -> Cause {
        match self {
            Refusal::RateLimited { .. } => ClientFault::RateLimited.into(),
            Refusal::TooLarge { .. } => ClientFault::TooLarge.into(),
            Refusal::Login(login) => login.cause(),
            Refusal::Failed { cause, .. } => *cause,
        }
    }

    /// The bucket that refused.
    pub(crate) fn bucket(&self) -> Option<&str> {
        match self {
            Refusal::RateLimited { bucket, .. } | Refusal::TooLarge { bucket, .. } => Some(bucket),
            Refusal::Login(_) | Refusal::Failed { .. } => None,
        }
    }

    /// Why the client itself was refused, in a word.
    pub(super) fn reason(&self) -> Option<&'static str> {
        match self {
            Refusal::Login(login) => Some(login.reason),
            _ => (self.cause() == ClientFault::Blocked.into()).then_some("blocked"),
        }
    }
}
