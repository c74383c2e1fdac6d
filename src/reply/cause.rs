//! Whose fault it is that a request failed. Refunds, the log and metrics go by this, and never by the status that the
//! client is told.

pub(crate) use crate::storage::StorageFault;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Client(ClientFault),
    Storage {
        fault: StorageFault,
        /// The upload stays charged: storage failed in mid-body after it had been kept waiting for that body, or an S3
        /// bucket failed on a file that it had received in full and has likely stored.
        starved: bool,
    },
    Proxy(ProxyFault),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClientFault {
    RateLimited,
    TooLarge,
    Invalid,
    NotFound,
    /// Storage did not accept its credentials.
    Unauthorized,
    /// The route requires a login, and it has none that is good.
    LoginRefused,
    /// Its tier is `blocked`.
    Blocked,
    Stalled,
    /// It broke off its request, or did not take all of the response.
    Aborted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProxyFault {
    LedgerUnavailable,
    /// The app, or the keys of an identity provider, cannot be reached.
    LoginUnavailable,
    TooManyConnections,
}

impl From<ClientFault> for Cause {
    fn from(fault: ClientFault) -> Self {
        Cause::Client(fault)
    }
}

impl From<StorageFault> for Cause {
    fn from(fault: StorageFault) -> Self {
        Cause::Storage { fault, starved: false }
    }
}

impl From<ProxyFault> for Cause {
    fn from(fault: ProxyFault) -> Self {
        Cause::Proxy(fault)
    }
}
