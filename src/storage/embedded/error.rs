//! Why a request to the store did not succeed.

use std::borrow::Cow;
use std::io::{self, ErrorKind};

use http::header::ALLOW;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::storage::StorageFault;

#[derive(Debug)]
pub(crate) enum StoreError<E> {
    /// The request body failed or was cut.
    Body(E),
    Rejected(Rejection),
}

impl<E> From<Rejection> for StoreError<E> {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

/// An error response, yet to be put in the route's dialect.
#[derive(Debug)]
pub(crate) struct Rejection {
    pub kind: RejectionKind,
    pub status: StatusCode,
    pub message: Cow<'static, str>,
    pub headers: HeaderMap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RejectionKind {
    Invalid,
    NotFound,
    TooLarge,
    Stalled,
    /// `stays_charged` if a client could have caused the failure, or if the file may yet be stored.
    Storage {
        fault: StorageFault,
        stays_charged: bool,
    },
}

impl Rejection {
    pub(super) fn new(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind: RejectionKind::Invalid, status, message: message.into(), headers: HeaderMap::new() }
    }

    pub(super) fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub(super) fn not_found() -> Self {
        Self { kind: RejectionKind::NotFound, ..Self::new(StatusCode::NOT_FOUND, "there is no such file") }
    }

    pub(super) fn by_storage(
        fault: StorageFault,
        stays_charged: bool,
        status: StatusCode,
        message: &'static str,
    ) -> Self {
        Self { kind: RejectionKind::Storage { fault, stays_charged }, ..Self::new(status, message) }
    }

    pub(super) fn too_large(message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind: RejectionKind::TooLarge, ..Self::new(StatusCode::PAYLOAD_TOO_LARGE, message) }
    }

    pub(super) fn taken() -> Self {
        Self::new(StatusCode::CONFLICT, "this name is taken, and files are never overwritten")
    }

    pub(super) fn wrong_method(allowed: &'static str) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this path takes only {allowed}"))
            .with_header(ALLOW, HeaderValue::from_static(allowed))
    }

    pub(super) fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }
}

/// The details, which may hold paths, go to the operator and not to the client.
impl From<io::Error> for Rejection {
    fn from(error: io::Error) -> Self {
        tracing::error!("embedded store: {error}");
        let (status, message) = match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                (StatusCode::INSUFFICIENT_STORAGE, "the server has no room for this file")
            }
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "the server could not use its disk"),
        };
        Self::by_storage(StorageFault::ServerError, false, status, message)
    }
}

impl From<rustix::io::Errno> for Rejection {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}
