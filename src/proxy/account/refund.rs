//! How much of an upload is given back: the refund table of docs/counting.md.

use crate::reply::{Cause, ClientFault};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::proxy) enum Refund {
    /// What was charged and never forwarded.
    Unsent,
    /// Storage failed, so no byte counts.
    AllBytes,
    /// Storage refused the credentials, so the name they claim may be someone else's.
    CredentialsRejected,
}

impl Refund {
    /// `cause` is `None` if storage has taken the request.
    pub(in crate::proxy) fn after(cause: Option<Cause>) -> Self {
        match cause {
            Some(Cause::Client(ClientFault::Unauthorized)) => Refund::CredentialsRejected,
            Some(Cause::Storage { starved: false, .. }) => Refund::AllBytes,
            // Any client can make storage give up by waiting, and some storage keeps what it got.
            Some(Cause::Storage { starved: true, .. } | Cause::Client(_) | Cause::Proxy(_)) | None => Refund::Unsent,
        }
    }
}
