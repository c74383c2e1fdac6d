//! The few changes a head undergoes on its way through.

use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri, Version};

use crate::net::connection_options;
use crate::proxy::head::summary::HeaderSummary;
use crate::proxy::request_body::client::ClientBody;
use crate::proxy::{ClientConnection, ResourceLimits};
use crate::reply::Refusal;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static HOP_BY_HOP: [HeaderName; 5] =
    [CONNECTION, TE, UPGRADE, HeaderName::from_static("keep-alive"), HeaderName::from_static("proxy-connection")];

/// Turns any request into an HTTP/1.1 one with a path for a target and no hop-by-hop header.
pub(in crate::proxy) fn normalise(
    head: &mut Parts,
    summary: HeaderSummary,
    body: &ClientBody,
    limits: &ResourceLimits,
) -> Result<(), Refusal> {
    if head.method == Method::CONNECT {
        return Err(Refusal::failed(StatusCode::NOT_IMPLEMENTED, "CONNECT is not supported"));
    }
    if head.uri.path_and_query().is_some_and(|target| target.as_str().len() > limits.target_length) {
        let message = format!("The request target is longer than {} bytes", limits.target_length);
        return Err(Refusal::failed(StatusCode::URI_TOO_LONG, message));
    }
    if summary.hop_by_hop {
        strip_hop_by_hop(&mut head.headers);
    }
    settle_host(head, summary.hosts)?;
    if head.version == Version::HTTP_2 {
        translate_http2(head, body.framed_length());
    }
    head.version = Version::HTTP_11;
    head.extensions.clear();
    Ok(())
}

pub(in crate::proxy) fn normalise_response<B>(response: &mut Response<B>) {
    *response.version_mut() = Version::HTTP_11;
    if response.headers().keys().any(is_hop_by_hop) {
        strip_hop_by_hop(response.headers_mut());
    }
}

pub(in crate::proxy) fn host(head: &Parts) -> Option<&str> {
    head.headers.get(HOST)?.to_str().ok()
}

/// What a trusted proxy says of the original request is kept; anyone else's claims are replaced.
pub(in crate::proxy) fn add_forwarded(head: &mut Parts, connection: &ClientConnection, trusted: bool) {
    let headers = &mut head.headers;
    let chain = match &connection.forwarded_for {
        Some(address) if trusted => join(headers.get_all(FORWARDED_FOR).iter().chain([address]), b", "),
        address => address.clone(),
    };
    let scheme = HeaderValue::from_static(if connection.socket.is_encrypted() { "https" } else { "http" });
    let host = headers.get(HOST).cloned();
    replace(headers, FORWARDED_FOR, chain);
    for (name, value) in [(FORWARDED_PROTO, Some(scheme)), (FORWARDED_HOST, host)] {
        if !(trusted && headers.contains_key(&name)) {
            replace(headers, name, value);
        }
    }
}

/// An authority in the target outranks `Host` (RFC 9112, section 3.2.2), and moves there.
fn settle_host(head: &mut Parts, mut hosts: usize) -> Result<(), Refusal> {
    let invalid = |message| Refusal::failed(StatusCode::BAD_REQUEST, message);
    if let Some(authority) = head.uri.authority() {
        let host = authority.as_str().rsplit('@').next().and_then(|host| HeaderValue::from_str(host).ok());
        replace(&mut head.headers, HOST, host);
        hosts = 1;
        head.uri = head.uri.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    }
    match hosts {
        0 if head.version != Version::HTTP_10 => Err(invalid("The request has no Host header")),
        2.. => Err(invalid("The request has more than one Host header")),
        // Storage might read another name in it than the one our routes were matched on.
        _ if head.headers.get(HOST).is_some_and(|host| !is_host(host.as_bytes())) => {
            Err(invalid("The Host header is not a host name or address with an optional port"))
        }
        _ => Ok(()),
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
    if headers.get_all(COOKIE).iter().nth(1).is_some() {
        let cookies = join(headers.get_all(COOKIE).iter(), b"; ");
        replace(headers, COOKIE, cookies);
    }
    let expects_body = matches!(head.method, Method::PUT | Method::POST | Method::PATCH);
    match length {
        None => {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        // Written anew, so that storage is told no other length than the one that is charged.
        Some(length) if length > 0 || expects_body || headers.contains_key(CONTENT_LENGTH) => {
            headers.insert(CONTENT_LENGTH, length.into());
        }
        Some(_) => {}
    }
}

pub(in crate::proxy) fn is_hop_by_hop(name: &HeaderName) -> bool {
    HOP_BY_HOP.contains(name)
}

/// `Transfer-Encoding` and `TE: trailers` stay: the next hop is framed the same way, and the
/// former may be signed.
fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let takes_trailers = headers.get_all(TE).iter().any(|value| {
        value.as_bytes().split(|&byte| byte == b',').any(|coding| coding.trim_ascii().eq_ignore_ascii_case(b"trailers"))
    });
    let named: Vec<_> = connection_options(headers)
        .filter(|option| !option.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        .filter(|name| ![HOST, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name))
        .collect();
    for name in named.iter().chain(&HOP_BY_HOP) {
        headers.remove(name);
    }
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
}

fn join<'a>(values: impl Iterator<Item = &'a HeaderValue>, separator: &[u8]) -> Option<HeaderValue> {
    HeaderValue::try_from(values.map(HeaderValue::as_bytes).collect::<Vec<_>>().join(separator)).ok()
}

fn replace(headers: &mut HeaderMap, name: HeaderName, value: Option<HeaderValue>) {
    match value {
        Some(value) => headers.insert(name, value),
        None => headers.remove(name),
    };
}
