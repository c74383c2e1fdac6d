//! Translates the URLs in WebDAV's headers between the origin that the client sees and the one that storage sees.
//!
//! Servers refuse a `Destination` that is not on their own origin (RFC 4918, section 9.8.5), and they judge that by the
//! scheme of the connection and the `Host` they get.

use http::header::{CONTENT_LOCATION, Entry, LOCATION};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::origin::{OwnOrigin, Url, default_port, host, split_port};
use crate::storage::HttpTarget;

const DESTINATION: HeaderName = HeaderName::from_static("destination");
const IF: HeaderName = HeaderName::from_static("if");

/// How the two sides of one request name the same server.
pub(in crate::proxy) struct Origins {
    client: Origin,
    storage: Origin,
    /// The request's `Host`, which a trusted proxy may have changed from the client's.
    host: String,
    /// The port that storage listens on.
    storage_port: u16,
    proxied: bool,
}

struct Origin {
    secure: bool,
    authority: String,
}

impl Origins {
    /// `headers` may hold forwarding claims only if the peer is a trusted proxy, as `proxied` says.
    /// `None` without a usable `Host`: no URL is then known to be ours.
    pub(in crate::proxy) fn new(
        headers: &HeaderMap,
        encrypted: bool,
        proxied: bool,
        target: &HttpTarget,
    ) -> Option<Box<Self>> {
        let host = host(headers)?;
        let OwnOrigin { secure, authority } = OwnOrigin::of(headers, encrypted, proxied);
        let client = Origin { secure, authority: authority.into() };
        let storage = Origin { secure: target.is_secure(), authority: target.host_header(host).into() };
        Some(Box::new(Self { client, storage, host: host.into(), storage_port: target.port(), proxied }))
    }

    /// Sets storage's origin to that of `target`, the node that gets the request.
    pub(in crate::proxy) fn point_at(&mut self, target: &HttpTarget) {
        self.storage = Origin { secure: target.is_secure(), authority: target.host_header(&self.host).into() };
        self.storage_port = target.port();
    }

    /// Takes out the fields that [`Origins::rewrite_request`] changes, so that they can be rewritten once a node is
    /// chosen.
    pub(in crate::proxy) fn take_request_fields(headers: &mut HeaderMap) -> HeaderMap {
        let mut taken = HeaderMap::new();
        for name in [DESTINATION, IF] {
            headers.get_all(&name).iter().for_each(|value| _ = taken.append(&name, value.clone()));
            headers.remove(name);
        }
        taken
    }

    /// Relative references and the URLs of other servers stay as they are.
    pub(in crate::proxy) fn rewrite_request(&self, headers: &mut HeaderMap) {
        rewrite(headers, DESTINATION, |url| self.for_storage(url));
        rewrite(headers, IF, |lists| Some(with_tags(lists, |url| self.for_storage(url))));
    }

    /// Storage uses its own origin in the URL of a new file, and in the redirect for a folder without a final slash.
    pub(in crate::proxy) fn rewrite_response(&self, headers: &mut HeaderMap) {
        for name in [LOCATION, CONTENT_LOCATION] {
            rewrite(headers, name, |url| self.for_client(url));
        }
    }

    /// Either scheme will do: a proxy in front may have ended TLS without saying so.
    fn for_storage(&self, url: &[u8]) -> Option<Vec<u8>> {
        let url = Url::parse(url)?;
        // Proxies often drop the port from the host that they pass on.
        let unstated = if self.proxied { url.port } else { default_port(url.secure) };
        let ours = url.is_at(&self.client.authority, unstated) || url.is_at(&self.host, unstated);
        ours.then(|| self.storage.join(url.rest))
    }

    fn for_client(&self, url: &[u8]) -> Option<Vec<u8>> {
        let url = Url::parse(url).filter(|url| url.secure == self.storage.secure)?;
        let (name, port) = split_port(&self.storage.authority)?;
        // nginx writes the port that it listens on, whichever it was asked for.
        let ports = [port.unwrap_or(default_port(url.secure)), self.storage_port];
        (url.name.eq_ignore_ascii_case(name) && ports.contains(&url.port)).then(|| self.client.join(url.rest))
    }
}

impl Origin {
    fn join(&self, rest: &[u8]) -> Vec<u8> {
        let scheme = if self.secure { "https://" } else { "http://" };
        [scheme.as_bytes(), self.authority.as_bytes(), rest].concat()
    }
}

fn rewrite(headers: &mut HeaderMap, name: HeaderName, change: impl Fn(&[u8]) -> Option<Vec<u8>>) {
    // Checked first because `try_entry` reserves room for an absent header, which can fail.
    if !headers.contains_key(&name) {
        return;
    }
    let Ok(Entry::Occupied(values)) = headers.try_entry(name) else { return };
    for value in values {
        if let Some(changed) = change(value.as_bytes()).and_then(|bytes| HeaderValue::try_from(bytes).ok()) {
            *value = changed;
        }
    }
}

/// An `If` header with its resource tags changed (RFC 4918, section 10.4.2). What stands in parentheses
/// is opaque, though a lock token can look like a URL and an entity tag can hold any bracket.
fn with_tags(mut text: &[u8], change: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Vec<u8> {
    let mut changed = Vec::with_capacity(text.len());
    let mut in_list = false;
    while let Some((&byte, rest)) = text.split_first() {
        changed.push(byte);
        text = rest;
        match byte {
            b'(' | b')' => in_list = byte == b'(',
            b'<' | b'"' => {
                let closer = if byte == b'<' { b'>' } else { b'"' };
                let Some(end) = text.iter().position(|&byte| byte == closer) else { break };
                let tag = (byte == b'<' && !in_list).then(|| change(&text[..end])).flatten();
                changed.extend_from_slice(tag.as_deref().unwrap_or(&text[..end]));
                changed.push(closer);
                text = &text[end + 1..];
            }
            _ => {}
        }
    }
    changed.extend_from_slice(text);
    changed
}

#[cfg(test)]
mod tests {
    use super::*;

    type Fields<'a> = &'a [(&'static str, &'a str)];

    fn map(fields: Fields<'_>) -> HeaderMap {
        let value = |text: &str| HeaderValue::from_bytes(text.as_bytes()).unwrap();
        fields.iter().map(|&(name, text)| (HeaderName::from_static(name), value(text))).collect()
    }

    /// A request over TLS, which comes through a proxy if it has more `fields` than its `Host`.
    fn origins(fields: Fields<'_>, rewrite_host: bool) -> Box<Origins> {
        let target = HttpTarget::new("http://storage:8000", None, rewrite_host).unwrap();
        Origins::new(&map(fields), true, fields.len() > 1, &target).unwrap()
    }

    fn sent(origins: &Origins, name: &'static str, value: &str) -> String {
        let mut headers = map(&[(name, value)]);
        origins.rewrite_request(&mut headers);
        origins.rewrite_response(&mut headers);
        String::from_utf8(headers[name].as_bytes().into()).unwrap()
    }

    #[test]
    fn our_own_urls_agree_with_the_host_that_storage_gets() {
        for (host, url, expected) in [
            ("dav", "https://dav/a%2Fb c/é?x", "http://dav/a%2Fb c/é?x"),
            ("dav", "HTTPS://me@DAV:443/a", "http://dav/a"),
            ("dav", "http://dav:80/a", "http://dav/a"),
            ("dav", "https://dav:", "http://dav"),
            ("dav:443", "https://dav/a", "http://dav:443/a"),
            ("[::1]", "https://[::1]/a", "http://[::1]/a"),
            ("[::1]:8443", "https://[::1]:8443/a", "http://[::1]:8443/a"),
        ] {
            assert_eq!(sent(&origins(&[("host", host)], false), "destination", url), expected);
        }
        assert_eq!(sent(&origins(&[("host", "dav")], true), "destination", "https://dav/a"), "http://storage:8000/a");
    }

    #[test]
    fn other_values_are_left_alone() {
        let origins = origins(&[("host", "dav")], true);
        let urls = "/a a //dav/a ftp://dav/a https://dav.test/a https://dav@other/a https://dav:8443/a https://dav:x/a";
        for url in urls.split(' ').chain(["", "https://", "https://other/https://dav/"]) {
            assert_eq!(sent(&origins, "destination", url), url);
        }
    }

    #[test]
    fn a_trusted_proxy_says_what_the_client_asked_for() {
        for report in [
            &[("x-forwarded-host", "dav:8080, inner"), ("x-forwarded-proto", "http, https")][..],
            &[("forwarded", "for=192.0.2.1; Host=\"dav:8080\";proto=http, host=inner")],
        ] {
            let origins = origins(&[&[("host", "gate")], report].concat(), false);
            assert_eq!(sent(&origins, "destination", "http://dav:8080/a"), "http://gate/a");
            assert_eq!(sent(&origins, "location", "http://gate/a"), "http://dav:8080/a");
        }
        let portless = origins(&[("host", "dav"), ("x-forwarded-proto", "https")], false);
        assert_eq!(sent(&portless, "destination", "https://dav:8443/a"), "http://dav/a");
    }

    #[test]
    fn only_the_resource_tags_of_a_condition_change() {
        let origins = origins(&[("host", "dav")], false);
        for template in [
            "<@://dav/a(1)> (<https://dav/token> [\"x)<https://dav/>\"]) (Not <DAV:no-lock>) <@://dav/b> ([W/\"y\"])",
            "</a> (<urn:a)b>)<https://other/a> (<urn:c>)<@://dav/\"b> (<urn:d>)",
            "(<https://dav/token>)",
            "<@://dav/a> (<urn:a>) <https://dav/unclosed",
        ] {
            assert_eq!(sent(&origins, "if", &template.replace('@', "https")), template.replace('@', "http"));
        }
    }

    #[test]
    fn storage_s_own_urls_become_the_client_s() {
        let origins = origins(&[("host", "dav")], false);
        for url in ["http://dav/a/", "http://dav:80/a/", "http://dav:8000/a/"] {
            assert_eq!(sent(&origins, "location", url), "https://dav/a/");
        }
        for url in ["/a/", "http://other/a", "http://dav:9000/a", "https://dav:8000/a"] {
            assert_eq!(sent(&origins, "content-location", url), url);
        }
    }
}
