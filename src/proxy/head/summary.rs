//! The request headers that the proxy itself acts on, found in one pass instead of a look-up each.

use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, ORIGIN, PROXY_AUTHORIZATION, TRAILER};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::hop_by_hop::is_hop_by_hop;
use super::name_headers::{CLIENT, reads_as};
use crate::storage::http::logs_connection_in;

/// What a form may add to `max_file_size` for its boundaries and part headers.
const FORM_ALLOWANCE: u64 = 8 * 1024;

#[derive(Clone, Copy, Default)]
pub(in crate::proxy) struct HeaderSummary {
    pub hosts: u16,
    pub hop_by_hop: bool,
    pub forwarding_claims: bool,
    /// The request has `X-Bytegate-Client`, or announces trailers, which could include it.
    pub name_header: bool,
    pub origin: bool,
    pub expects_continue: bool,
    pub form: bool,
    /// The request has credentials that authenticate the whole connection, as NTLM's do.
    pub logs_in: bool,
}

impl HeaderSummary {
    /// `ip_header` counts as a forwarding claim whatever it is called.
    pub(in crate::proxy) fn of(headers: &HeaderMap, ip_header: &HeaderName) -> Self {
        let mut found = Self::default();
        for (name, value) in headers {
            match *name {
                HOST => found.hosts = found.hosts.saturating_add(1),
                ORIGIN => found.origin = true,
                // As in hyper, the last one counts.
                EXPECT => found.expects_continue = value.as_bytes().eq_ignore_ascii_case(b"100-continue"),
                CONTENT_TYPE => found.form = is_form(value),
                AUTHORIZATION | PROXY_AUTHORIZATION => found.logs_in |= logs_connection_in(value),
                TRAILER => found.name_header = true,
                CONTENT_LENGTH => {}
                _ if reads_as(name.as_ref(), CLIENT) => found.name_header = true,
                _ if is_hop_by_hop(name) => found.hop_by_hop = true,
                _ => found.forwarding_claims |= is_claim(name, ip_header),
            }
        }
        found
    }
}

pub(in crate::proxy) const DECODED_LENGTH: &str = "x-amz-decoded-content-length";

/// What the head says of the size of the body.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::proxy) struct DeclaredSize {
    /// Enforced by HTTP itself.
    pub length: Option<u64>,
    /// A size from a header that nothing enforces, so it serves only to refuse early.
    pub hint: Option<u64>,
    /// By how much the body may exceed `max_file_size`.
    pub allowance: u64,
}

impl DeclaredSize {
    pub(in crate::proxy) fn new(length: Option<u64>, headers: &HeaderMap, summary: HeaderSummary) -> Self {
        let number = |name| headers.get(name)?.to_str().ok()?.parse().ok();
        let hint = || number(DECODED_LENGTH).or_else(|| number("x-expected-entity-length"));
        let allowance = if summary.form { FORM_ALLOWANCE } else { 0 };
        Self { length, hint: length.is_none().then(hint).flatten(), allowance }
    }
}

fn is_form(content_type: &HeaderValue) -> bool {
    const FORM: &[u8] = b"multipart/form-data";
    content_type.as_bytes().get(..FORM.len()).is_some_and(|start| start.eq_ignore_ascii_case(FORM))
}

/// Whether only a trusted proxy may send the header `name`.
pub(super) fn is_claim(name: &HeaderName, ip_header: &HeaderName) -> bool {
    reads_as(name.as_ref(), ip_header.as_str()) || is_forwarding_claim(name.as_str())
}

/// Whether servers or frameworks take the header `name` for the client's address, or for the host,
/// port, scheme or path that it asked for.
#[rustfmt::skip]
pub(super) fn is_forwarding_claim(name: &str) -> bool {
    // CGI-style servers treat `_` as `-`, and PHP does the same with `.`.
    if name.bytes().any(|byte| matches!(byte, b'_' | b'.')) {
        return is_forwarding_claim(&name.replace(['_', '.'], "-"));
    }
    let Some(name) = name.strip_prefix("x-") else {
        return matches!(name,
            "forwarded" | "forwarded-for" | "remote-addr" | "client-ip" | "true-client-ip" | "proxy-client-ip"
            | "wl-proxy-client-ip" | "front-end-https" | "ali-cdn-real-ip" | "cf-connecting-ip" | "cf-connecting-ipv6"
            | "cf-pseudo-ipv4" | "cf-visitor" | "cloudfront-forwarded-proto" | "cloudfront-viewer-address"
            | "do-connecting-ip" | "fastly-client-ip" | "fastly-ssl" | "fly-client-ip" | "fly-forwarded-port"
            | "fly-forwarded-proto" | "fly-forwarded-ssl" | "incap-client-ip"
        );
    };
    // Only some names with these prefixes are claims: `X-Forwarded-User`, for example, is passed on.
    let families = ["forwarded-", "original-forwarded-", "original-", "envoy-original-", "real-", "client-", "remote-"];
    match families.iter().find_map(|family| name.strip_prefix(family)) {
        Some(what) => matches!(what,
            "for" | "by" | "ip" | "client-ip" | "addr" | "host" | "hostname" | "server" | "port" | "proto" | "protocol"
            | "scheme" | "ssl" | "https" | "prefix" | "uri" | "url"
        ),
        None => matches!(name,
            "forwarded" | "host" | "http-host-override" | "scheme" | "url-scheme" | "server-port" | "rewrite-url"
            | "true-client-ip" | "cluster-client-ip" | "originating-ip" | "proxyuser-ip" | "appengine-remote-addr"
            | "appengine-user-ip" | "arr-ssl" | "azure-clientip" | "azure-socketip" | "envoy-external-address"
            | "nf-client-connection-ip" | "sucuri-clientip" | "vercel-forwarded-for"
        ),
    }
}
