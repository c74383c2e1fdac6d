//! The headers in which a verified name travels. No client may write them, nor any proxy in front of us.

use http::header::TRAILER;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::hop_by_hop::options;
use crate::login::AuthSettings;

/// Tells storage who is logged in.
pub(super) const CLIENT: &str = "x-bytegate-client";

pub(in crate::proxy) fn remove_name_headers(headers: &mut HeaderMap, auth: Option<&AuthSettings>) {
    let is_claim = |name: &[u8]| {
        let mut from_app = auth.into_iter().flat_map(|auth| [&auth.user_header, &auth.tier_header]);
        reads_as(name, CLIENT) || from_app.any(|header| reads_as(name, header.as_str()))
    };
    let claims: Vec<HeaderName> = headers.keys().filter(|name| is_claim(name.as_ref())).cloned().collect();
    for name in claims {
        headers.remove(name);
    }
    // Some servers merge trailers into the headers. Only those that are announced here are passed on.
    if options(headers, TRAILER).any(is_claim) {
        let others = options(headers, TRAILER).filter(|name| !is_claim(name)).collect::<Vec<_>>().join(&b", "[..]);
        match HeaderValue::try_from(others).ok().filter(|others| !others.is_empty()) {
            Some(others) => headers.insert(TRAILER, others),
            None => headers.remove(TRAILER),
        };
    }
}

/// Whether a server might take `name` for `header`: CGI-style servers treat `_` as `-`, and PHP does the same with `.`.
pub(super) fn reads_as(name: &[u8], header: &str) -> bool {
    let fold = |byte: &u8| if matches!(byte, b'_' | b'.') { b'-' } else { byte.to_ascii_lowercase() };
    name.len() == header.len() && name.iter().map(fold).eq(header.as_bytes().iter().map(fold))
}
