//! How much of an upload is given back: the refund table of docs/counting.md.

use http::StatusCode;

use crate::reply::Cause;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::proxy) enum Refund {
    /// What was charged and never forwarded.
    Unsent,
    /// Storage failed, so no byte counts.
    AllBytes,
}

impl Refund {
    /// `cause` is `None` if storage has taken the request.
    pub(in crate::proxy) fn after(cause: Option<Cause>) -> Self {
        match cause {
            Some(Cause::Storage { starved: false, .. }) => Refund::AllBytes,
            // A client can make storage time out by stalling, and some storage keeps the partial upload.
            Some(Cause::Storage { starved: true, .. } | Cause::Client(_) | Cause::Proxy(_)) | None => Refund::Unsent,
        }
    }
}

/// Whether S3 storage gives `status` only after it has checked the signature: it has done what was asked,
/// or has looked at the object.
pub(super) fn accepts_access_key(status: StatusCode) -> bool {
    status.is_success() || matches!(status.as_u16(), 304 | 404 | 409 | 412 | 416)
}
