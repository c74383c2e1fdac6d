//! Why a request is not logged in.

use http::HeaderValue;

use crate::policy::Absent;

/// Where several sources reject a request, the client is told the reason that comes last here.
///
/// The messages go into `WWW-Authenticate`, so they hold no quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Reason {
    #[error("A login is required, and the credentials are missing")]
    Missing,
    #[error("The token is malformed; expected a signed JSON Web Token")]
    Malformed,
    #[error("The app does not know these credentials; log in again")]
    AuthRefused,
    #[error("The request has two different tokens in one place")]
    Conflicting,
    #[error(
        "Cookies and saved passwords do not count on a write from this origin, which is not listed in cors.origins"
    )]
    CrossOrigin,
    #[error("The token is signed with an algorithm that is not accepted")]
    WrongAlgorithm,
    #[error("The token is signed with an unknown key")]
    UnknownKey,
    #[error("The token has a bad signature")]
    BadSignature,
    #[error("The token is from the wrong issuer")]
    WrongIssuer,
    #[error("The token is for the wrong audience")]
    WrongAudience,
    #[error("The token lacks a claim that is required, or has another value in it")]
    WrongClaim,
    #[error("The token lacks the claim that names its user")]
    NoUser,
    #[error("The token is not valid yet")]
    NotYetValid,
    #[error("The token has expired")]
    Expired,
    #[error("The keys to verify the token cannot be fetched right now; try again shortly")]
    KeysUnavailable,
    #[error("The app cannot be asked who this is right now; try again shortly")]
    AuthUnavailable,
    #[error("The app does not allow this request")]
    Forbidden,
    #[error("The app was not asked, because this address has reached its limit; try again shortly")]
    TooManyFailures,
}

impl Reason {
    /// The reason's name in responses and metrics.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Reason::Missing => "missing",
            Reason::Malformed => "malformed",
            Reason::AuthRefused => "auth_refused",
            Reason::Conflicting => "conflicting",
            Reason::CrossOrigin => "cross_origin",
            Reason::WrongAlgorithm => "wrong_algorithm",
            Reason::UnknownKey => "unknown_key",
            Reason::BadSignature => "bad_signature",
            Reason::WrongIssuer => "wrong_issuer",
            Reason::WrongAudience => "wrong_audience",
            Reason::WrongClaim => "wrong_claim",
            Reason::NoUser => "no_user",
            Reason::NotYetValid => "not_yet_valid",
            Reason::Expired => "expired",
            Reason::KeysUnavailable => "keys_unavailable",
            Reason::AuthUnavailable => "auth_unavailable",
            Reason::Forbidden => "forbidden",
            Reason::TooManyFailures => "too_many_failures",
        }
    }

    /// A rejection with a `detail` for the operator's log.
    pub(super) fn because(self, detail: String) -> Rejection {
        Rejection { detail: Some(detail.into()), ..self.into() }
    }
}

impl From<Absent> for Reason {
    fn from(absent: Absent) -> Self {
        match absent {
            Absent::Missing => Reason::Missing,
            Absent::Conflicting => Reason::Conflicting,
            Absent::CrossOrigin => Reason::CrossOrigin,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rejection {
    pub reason: Reason,
    /// For the log, never for the client.
    pub(super) detail: Option<Box<str>>,
    /// The lines of the app's own `WWW-Authenticate`.
    pub challenges: Vec<HeaderValue>,
}

impl From<Reason> for Rejection {
    fn from(reason: Reason) -> Self {
        Self { reason, detail: None, challenges: Vec::new() }
    }
}

impl Rejection {
    /// Combines two rejections: the reason that comes later in `Reason` wins, and the app's challenges are kept.
    pub(crate) fn or(self, other: Self) -> Self {
        let (kept, dropped) = if other.reason > self.reason { (other, self) } else { (self, other) };
        Self { challenges: if kept.challenges.is_empty() { dropped.challenges } else { kept.challenges }, ..kept }
    }
}
