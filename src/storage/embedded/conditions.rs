//! Validators and conditional requests (RFC 9110, section 13).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::Rejection;
use crate::storage::date::date;

/// Checks the preconditions of an upload. Its target, a free name or a bucket, has no representation. So every
/// `If-Match` fails, even `*`, every `If-None-Match` passes, and there is no date to compare.
pub(super) fn check_creation(request: &HeaderMap) -> Result<(), Rejection> {
    if request.contains_key(IF_MATCH) {
        let message = "If-Match asks for an existing file, and there is none at this path";
        return Err(Rejection::new(StatusCode::PRECONDITION_FAILED, message));
    }
    Ok(())
}

/// Tells a file from any other that an operator may later put under its name.
pub(super) struct Version {
    etag: String,
    /// In whole seconds, like the dates it is compared with.
    modified: SystemTime,
}

impl Version {
    /// `tag` is without its quotes, and must be printable ASCII.
    pub(super) fn new(tag: &str, modified: SystemTime) -> Self {
        let seconds = since_epoch(modified.min(SystemTime::now())).as_secs();
        Self { etag: format!("\"{tag}\""), modified: UNIX_EPOCH + Duration::from_secs(seconds) }
    }

    pub(super) fn by_time_and_size(modified: SystemTime, size: u64) -> Self {
        Self::new(&format!("{:x}-{size:x}", since_epoch(modified).as_nanos()), modified)
    }

    pub(super) fn etag(&self) -> HeaderValue {
        HeaderValue::try_from(&self.etag).expect("printable ASCII is a valid header value")
    }

    pub(super) fn last_modified(&self) -> HeaderValue {
        HeaderValue::try_from(httpdate::fmt_http_date(self.modified)).expect("a date is a valid header value")
    }

    /// Whether the client insists on another version: 412.
    pub(super) fn is_unwanted(&self, request: &HeaderMap) -> bool {
        if request.contains_key(IF_MATCH) {
            return !tags(request, IF_MATCH).any(|tag| tag == "*" || tag == self.etag);
        }
        date(request, IF_UNMODIFIED_SINCE).is_some_and(|date| self.modified > date)
    }

    /// Whether the client has this version already: 304.
    pub(super) fn is_cached(&self, request: &HeaderMap) -> bool {
        if request.contains_key(IF_NONE_MATCH) {
            return tags(request, IF_NONE_MATCH).any(|tag| tag == "*" || tag.trim_start_matches("W/") == self.etag);
        }
        date(request, IF_MODIFIED_SINCE).is_some_and(|date| self.modified <= date)
    }

    /// Whether a part of this version fits with the parts the client has.
    pub(super) fn allows_range(&self, request: &HeaderMap) -> bool {
        request.get(IF_RANGE).is_none_or(|value| *value == self.etag || date(request, IF_RANGE) == Some(self.modified))
    }
}

/// Whether a read may be answered with anything but the whole file.
pub(super) fn qualify_read(request: &HeaderMap) -> bool {
    [RANGE, IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE]
        .iter()
        .any(|name| request.contains_key(name))
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn tags(request: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lists = request.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(str::trim)
}
