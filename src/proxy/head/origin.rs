//! The origin that a client addresses, and whether a browser's request comes from a page on it.

use http::header::{FORWARDED, HOST, ORIGIN, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName};

use crate::reply::Cors;

/// A DNS name and a port. It is copied into URLs, so this bounds what a header can grow to.
const LONGEST_AUTHORITY: usize = 253 + ":65535".len();

/// Our scheme and authority, as the client knows them.
#[derive(Clone, Copy)]
pub(in crate::proxy) struct OwnOrigin<'a> {
    pub secure: bool,
    pub authority: &'a str,
}

impl<'a> OwnOrigin<'a> {
    /// Forwarding headers are believed if the peer is a trusted proxy, as `proxied` says.
    /// The authority is empty if the request has no usable one.
    pub(in crate::proxy) fn of(headers: &'a HeaderMap, encrypted: bool, proxied: bool) -> Self {
        let reported = |header, parameter| proxied.then(|| reported(headers, header, parameter)).flatten();
        Self {
            secure: reported("x-forwarded-proto", "proto").map_or(encrypted, |name| name.eq_ignore_ascii_case("https")),
            authority: reported("x-forwarded-host", "host").filter(is_usable).or_else(|| host(headers)).unwrap_or(""),
        }
    }

    /// Whether `head` is a write by a page that is neither on this origin nor listed in `cors`.
    pub(in crate::proxy) fn is_foreign_write(self, head: &Parts, cors: Option<&Cors>) -> bool {
        // Only a WebSocket's handshake still has `Upgrade` here, and what follows it can write.
        let only_reads = head.method.is_safe() && !head.headers.contains_key(UPGRADE);
        // Pages cannot set this header, and it remains correct behind a proxy that changes `Host`.
        let site = head.headers.get("sec-fetch-site");
        if only_reads || site.is_some_and(|site| site == "same-origin") {
            return false;
        }
        let mut origins = head.headers.get_all(ORIGIN).iter().peekable();
        match origins.peek() {
            Some(_) => !origins.all(|origin| self.is(origin.as_bytes()) || cors.is_some_and(|cors| cors.lists(origin))),
            None => site.is_some_and(|site| site != "none"),
        }
    }

    /// `https` also passes on a plain listener: a proxy in front may have ended TLS without saying so.
    fn is(self, origin: &[u8]) -> bool {
        Url::parse(origin).is_some_and(|url| {
            (url.secure || !self.secure) && url.rest.is_empty() && url.is_at(self.authority, default_port(url.secure))
        })
    }
}

pub(super) fn host(headers: &HeaderMap) -> Option<&str> {
    headers.get(HOST)?.to_str().ok().filter(is_usable)
}

fn is_usable(authority: &&str) -> bool {
    (1..=LONGEST_AUTHORITY).contains(&authority.len())
}

/// An absolute HTTP URL. Not an `http::Uri`, which refuses the spaces that clients leave in file names.
pub(super) struct Url<'a> {
    pub secure: bool,
    pub name: &'a str,
    pub port: u16,
    /// All that follows the authority.
    pub rest: &'a [u8],
}

impl<'a> Url<'a> {
    pub(super) fn parse(text: &'a [u8]) -> Option<Self> {
        let (secure, text) = [(false, "http://"), (true, "https://")].into_iter().find_map(|(secure, scheme)| {
            let (start, text) = text.split_at_checked(scheme.len())?;
            start.eq_ignore_ascii_case(scheme.as_bytes()).then_some((secure, text))
        })?;
        let (authority, rest) = text.split_at(text.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(text.len()));
        let (name, port) = split_port(str::from_utf8(authority).ok()?.rsplit('@').next()?)?;
        Some(Self { secure, name, port: port.unwrap_or(default_port(secure)), rest })
    }

    /// `unstated` is the port of an `authority` that has none.
    pub(super) fn is_at(&self, authority: &str, unstated: u16) -> bool {
        split_port(authority)
            .is_some_and(|(name, port)| name.eq_ignore_ascii_case(self.name) && port.unwrap_or(unstated) == self.port)
    }
}

pub(super) fn default_port(secure: bool) -> u16 {
    if secure { 443 } else { 80 }
}

/// `None` if the port is not a number.
pub(super) fn split_port(authority: &str) -> Option<(&str, Option<u16>)> {
    match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
        None => Some((authority, None)),
        Some((name, "")) => Some((name, None)),
        Some((name, port)) => Some((name, Some(port.parse().ok()?))),
    }
}

/// What the proxy nearest to the client has put in `header`, or else in that `parameter` of `Forwarded`.
fn reported<'a>(headers: &'a HeaderMap, header: &'static str, parameter: &str) -> Option<&'a str> {
    let first = |name| Some(headers.get(name)?.to_str().ok()?.split(',').next()?.trim());
    first(HeaderName::from_static(header)).or_else(|| {
        let mut pairs = first(FORWARDED)?.split(';').filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|(name, _)| name.eq_ignore_ascii_case(parameter)).map(|(_, value)| value.trim_matches('"'))
    })
}
