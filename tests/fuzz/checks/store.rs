//! What the embedded store reads of a request: its conditions, the headers of a form, and the file's content.
#![allow(dead_code, clippy::duplicate_mod, reason = "`file_name` checks the rest of `address` and `parameters`")]

#[path = "../../../src/storage/embedded/address.rs"]
mod address;
#[path = "../../../src/storage/embedded/conditions.rs"]
mod conditions;
#[path = "../../../src/storage/embedded/encoding.rs"]
mod encoding;
#[path = "../../../src/storage/embedded/form_headers.rs"]
mod form_headers;
#[path = "../../../src/storage/embedded/media.rs"]
mod media;
#[path = "../../../src/storage/embedded/parameters.rs"]
mod parameters;
#[path = "../../../src/storage/embedded/picture.rs"]
mod picture;

use std::io::Cursor;
use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderValue, StatusCode};

use crate::header_lines;

/// Stands in for the store's own, which would bring the whole store along.
#[derive(Debug)]
struct Rejection {
    status: StatusCode,
    message: String,
}

impl Rejection {
    fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

pub fn check(input: &[u8]) {
    let headers = header_lines(input);
    check_conditions(headers.clone());
    check_form(&headers);
    check_codings(headers);

    let (content_type, _) = media::Sample::of(Cursor::new(input)).unwrap().examine("a");
    assert!(content_type.starts_with("image/") || matches!(content_type, "text/plain" | media::BINARY));
    // What follows a picture does not change it.
    if let Some(picture) = picture::measure(Cursor::new(input)) {
        assert_eq!(picture::measure(Cursor::new([input, &[0xff; 32]].concat())), Some(picture));
    }
}

fn check_conditions(mut headers: HeaderMap) {
    let version = conditions::Version::new("tag", UNIX_EPOCH + Duration::from_secs(784_111_777));
    assert!(conditions::qualify_read(&headers) || !(version.is_unwanted(&headers) || version.is_cached(&headers)));
    assert!(headers.contains_key("if-range") || version.allows_range(&headers));
    // The file's own tag counts whatever stands beside it.
    headers.append("if-match", version.etag());
    headers.append("if-none-match", version.etag());
    assert!(!version.is_unwanted(&headers) && version.is_cached(&headers));
}

fn check_form(headers: &HeaderMap) {
    assert!(form_headers::boundary(headers).ok().is_none_or(|boundary| (1..=256).contains(&boundary.len())));
    _ = (form_headers::field_name(headers), form_headers::has_unclosed_quote(headers));
    _ = form_headers::check_not_encoded(headers);
    let Ok(name) = form_headers::file_name(headers) else { return };
    assert!(name.len() <= address::MAX_SEGMENT && !matches!(&*name, "" | "." | ".."));
    assert!(!name.contains(['/', '\\']) && !name.contains(char::is_control));
    // A download gives the name back whole.
    let mut download = HeaderMap::new();
    media::describe(&mut download, &name, media::type_by_name(&name), false);
    assert_eq!(form_headers::file_name(&download).unwrap(), name);
}

/// No other line makes an encoded or partial body pass for the file.
fn check_codings(mut headers: HeaderMap) {
    _ = (encoding::check_transfer_codings(&headers), encoding::check_put(&headers));
    headers.append("transfer-encoding", HeaderValue::from_static("gzip"));
    headers.append("content-encoding", HeaderValue::from_static("aws-chunked"));
    assert!(encoding::check_transfer_codings(&headers).is_err() && encoding::check_put(&headers).is_err());
    headers.append("content-range", HeaderValue::from_static("bytes 0-8/10"));
    assert!(encoding::check_post(&headers).is_err());
}
