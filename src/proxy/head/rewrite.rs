//! Checks a request's head and brings it into one form, whichever version of HTTP it came in.

use http::header::{CONTENT_LENGTH, COOKIE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, Version};

use super::hop_by_hop::strip_hop_by_hop;
use super::summary::HeaderSummary;
use crate::proxy::state::ResourceLimits;
use crate::reply::Refusal;

/// Turns any request into one that HTTP/1.1 can carry, with a path for a target and no hop-by-hop header.
/// Returns its `Host`, which only HTTP/1.0 can lack.
pub(in crate::proxy) fn normalise(
    head: &mut Parts,
    summary: HeaderSummary,
    framed_length: Option<u64>,
    limits: &ResourceLimits,
) -> Result<Option<HeaderValue>, Refusal> {
    if head.method == Method::CONNECT {
        return Err(Refusal::invalid(StatusCode::NOT_IMPLEMENTED, "CONNECT is not supported"));
    }
    if head.uri.path_and_query().is_some_and(|target| target.as_str().len() > limits.target_length) {
        let message = format!("The request target is longer than {} bytes", limits.target_length);
        return Err(Refusal::invalid(StatusCode::URI_TOO_LONG, message));
    }
    if summary.hop_by_hop {
        strip_hop_by_hop(&mut head.headers);
    }
    if head.version == Version::HTTP_2 {
        translate_http2(head, framed_length);
    }
    settle_host(head, summary.hosts)
}

/// An interim response as an HTTP/1.1 client gets it. hyper's server cannot send one.
pub(in crate::proxy) fn encode_interim(status: StatusCode, mut headers: HeaderMap, out: &mut Vec<u8>) {
    strip_hop_by_hop(&mut headers);
    encode_head(status, &headers, out);
}

pub(in crate::proxy) fn encode_head(status: StatusCode, headers: &HeaderMap, out: &mut Vec<u8>) {
    let reason = status.canonical_reason().unwrap_or("Interim");
    out.extend_from_slice(format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).as_bytes());
    for (name, value) in headers {
        out.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    out.extend_from_slice(b"\r\n");
}

/// Checks and returns `Host`. An authority in the target replaces the header (RFC 9112, section 3.2.2).
fn settle_host(head: &mut Parts, mut hosts: u16) -> Result<Option<HeaderValue>, Refusal> {
    let invalid = |message| Refusal::invalid(StatusCode::BAD_REQUEST, message);
    if let Some(authority) = head.uri.authority() {
        let host = authority.as_str().rsplit('@').next().and_then(|host| HeaderValue::from_str(host).ok());
        match host {
            Some(host) => head.headers.insert(HOST, host),
            None => head.headers.remove(HOST),
        };
        hosts = 1;
        head.uri = head.uri.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    }
    let host = head.headers.get(HOST);
    match hosts {
        0 if head.version != Version::HTTP_10 => Err(invalid("The request has no Host header")),
        2.. => Err(invalid("The request has more than one Host header")),
        // Storage might read a malformed `Host` as another name than the one our routes were matched on.
        _ if host.is_some_and(|host| !is_host(host.as_bytes())) => {
            Err(invalid("The Host header is not a host name or address with an optional port"))
        }
        _ => Ok(host.cloned()),
    }
}

fn is_host(text: &[u8]) -> bool {
    let span = |text: &[u8], belongs: fn(u8) -> bool| text.iter().take_while(|&&byte| belongs(byte)).count();
    let port = match text {
        [b'[', address @ ..] => {
            address[span(address, |byte| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.'))..].strip_prefix(b"]")
        }
        name => {
            Some(&name[span(name, |byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~'))..])
        }
    };
    match port {
        Some([b':', digits @ ..]) => digits.iter().all(u8::is_ascii_digit),
        rest => rest.is_some_and(<[u8]>::is_empty),
    }
}

fn translate_http2(head: &mut Parts, length: Option<u64>) {
    let headers = &mut head.headers;
    let cookies = headers.get_all(COOKIE);
    if cookies.iter().nth(1).is_some()
        && let Ok(joined) = cookies.iter().map(HeaderValue::as_bytes).collect::<Vec<_>>().join(&b"; "[..]).try_into()
    {
        headers.insert(COOKIE, joined);
    }
    // HTTP/1.1 servers expect `Content-Length: 0` when these methods have no body.
    let expects_body = matches!(head.method, Method::PUT | Method::POST | Method::PATCH);
    if length == Some(0) && (expects_body || headers.contains_key(CONTENT_LENGTH)) {
        headers.insert(CONTENT_LENGTH, 0.into());
    }
}
