//! The page that a browser gets at `/` with `upload_page = true`.

use bytes::Bytes;
use http::header::{ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, Method, Response};

use super::state::Settings;

const PAGE: &str = include_str!("../../examples/upload.html");
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:; \
                      connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'";

pub(super) fn is_asked_for(settings: &Settings, head: &Parts) -> bool {
    let takes_html = |accept: &HeaderValue| accept.to_str().is_ok_and(|accept| accept.contains("text/html"));
    head.uri.path() == "/"
        && matches!(head.method, Method::GET | Method::HEAD)
        && head.headers.get_all(ACCEPT).iter().any(takes_html)
        && settings.shows_upload_page(head.headers.get(HOST).and_then(|host| host.to_str().ok()))
}

pub(super) fn response() -> Response<Bytes> {
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // Programs get another answer at the same address.
        (CACHE_CONTROL, "no-store"),
    ];
    let mut response = Response::new(Bytes::from_static(PAGE.as_bytes()));
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
