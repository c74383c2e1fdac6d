//! Why storage gave no response, or no whole one.

use std::io;

use http::StatusCode;
use rustix::io::Errno;

use super::codec::CodecError;
use crate::storage::StorageFault;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StorageError {
    #[error("cannot connect: {0}")]
    Unreachable(#[source] io::Error),
    #[error("timed out")]
    TimedOut,
    #[error("the connection failed: {0}")]
    Io(#[from] io::Error),
    #[error("no valid response: {0}")]
    Invalid(#[from] CodecError),
}

impl StorageError {
    /// The fault, status and message for the client. The message reveals nothing about storage.
    pub(crate) fn for_client(&self) -> (StorageFault, StatusCode, &'static str) {
        match self {
            StorageError::Unreachable(_) => {
                (StorageFault::Unreachable, StatusCode::BAD_GATEWAY, "Storage cannot be reached")
            }
            StorageError::TimedOut => {
                (StorageFault::TimedOut, StatusCode::GATEWAY_TIMEOUT, "Storage did not answer in time")
            }
            StorageError::Io(_) | StorageError::Invalid(_) => {
                (StorageFault::Broken, StatusCode::BAD_GATEWAY, "Storage gave no valid answer")
            }
        }
    }

    pub(super) fn fault(&self) -> StorageFault {
        self.for_client().0
    }

    /// Whether this process has run out of descriptors, ports or memory. Clients can cause that, and storage is not at
    /// fault.
    pub(super) fn is_our_shortage(&self) -> bool {
        let shortages = [Errno::MFILE, Errno::NFILE, Errno::ADDRNOTAVAIL, Errno::NOBUFS, Errno::NOMEM];
        matches!(self, StorageError::Unreachable(error) if Errno::from_io_error(error).is_some_and(|it| shortages.contains(&it)))
    }

    /// As it stands in metrics.
    pub(crate) fn label(&self) -> &'static str {
        match self {
            StorageError::Unreachable(_) => "connect",
            StorageError::TimedOut => "timeout",
            StorageError::Io(_) | StorageError::Invalid(_) => "broken",
        }
    }
}

/// Which side failed: the request's body, with its own error, or storage.
pub(crate) enum ExchangeError<E> {
    Body(E),
    Storage(StorageError),
}

impl<E, S: Into<StorageError>> From<S> for ExchangeError<E> {
    fn from(error: S) -> Self {
        Self::Storage(error.into())
    }
}
