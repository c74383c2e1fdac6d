//! Turns a bucket's failures into our own messages. The details are logged, and a client never sees storage's text.

use std::fmt::Display;

use http::StatusCode;

use crate::storage::StorageFault;
use crate::storage::embedded::Rejection;
use crate::storage::http::StorageError;
use crate::storage::s3::{Effect, Failure, Lost, Meaning, S3Bucket, S3Client, S3Error};

pub(super) trait OrReject<T> {
    fn or_reject(self, client: &S3Client) -> Result<T, Rejection>;
}

impl<T, E: Into<S3Error>> OrReject<T> for Result<T, E> {
    fn or_reject(self, client: &S3Client) -> Result<T, Rejection> {
        self.map_err(|error| rejection(client.bucket(), &error.into(), false))
    }
}

/// The rejection for a failure of the write that makes a file visible.
pub(super) fn failed_write(bucket: &S3Bucket, error: &S3Error) -> Rejection {
    rejection(bucket, error, error.starved || error.effect == Effect::Likely)
}

fn rejection(bucket: &S3Bucket, error: &S3Error, stays_charged: bool) -> Rejection {
    let server_error = |status, message| (StorageFault::ServerError, status, message);
    let (fault, status, message) = match (&error.failure, error.failure.meaning()) {
        (_, Some(Meaning::Taken)) => return Rejection::taken(),
        (_, Some(Meaning::BadName)) => return Rejection::invalid("storage does not take this name"),
        (_, Some(Meaning::TooLarge)) => {
            bucket.report(error);
            return Rejection::too_large("storage takes no file this large");
        }
        (Failure::Connection(error), _) => error.for_client(),
        (_, Some(Meaning::SlowDown | Meaning::Conflict)) => {
            server_error(StatusCode::SERVICE_UNAVAILABLE, "Storage is busy; try again")
        }
        (_, Some(Meaning::Full)) => server_error(StatusCode::INSUFFICIENT_STORAGE, "Storage has no room for this file"),
        _ => server_error(StatusCode::BAD_GATEWAY, "Storage could not do this; the server's log has the cause"),
    };
    bucket.report(error);
    Rejection::by_storage(fault, stays_charged, status, message)
}

pub(in crate::storage::embedded) fn broken_download(bucket: &S3Bucket, error: StorageError) -> Rejection {
    bucket.warn(error.label(), format_args!("GetObject: {error}"));
    let (fault, status, message) = error.for_client();
    Rejection::by_storage(fault, false, status, message)
}

pub(super) fn damaged_record(bucket: &S3Bucket, path: &str, problem: &impl Display) -> Rejection {
    bucket.warn("record", format_args!("{path} {problem}"));
    let message = "the file's description could not be read";
    Rejection::by_storage(StorageFault::ServerError, false, StatusCode::INTERNAL_SERVER_ERROR, message)
}

pub(super) fn lost_turn(lost: Lost) -> Rejection {
    let message = "Another upload to this name is finishing; try again";
    match lost {
        Lost::Taken => Rejection::taken(),
        Lost::Uncertain => {
            Rejection::by_storage(StorageFault::TimedOut, false, StatusCode::SERVICE_UNAVAILABLE, message)
        }
    }
}

pub(super) fn no_buffer(bucket: &S3Bucket) -> Rejection {
    bucket.warn("buffers", "an upload waited too long for memory; raise `buffer_limit`");
    let message = "Too many uploads are under way; try again";
    Rejection::by_storage(StorageFault::TimedOut, false, StatusCode::SERVICE_UNAVAILABLE, message)
}
