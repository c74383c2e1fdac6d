//! The headers that tell storage who sent a request, and from which address. Only a trusted proxy may report another.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::loops::LoopMark;
use super::name_headers::CLIENT;
use super::summary::{HeaderSummary, is_claim, is_forwarding_claim};
use crate::policy::Client;
use crate::proxy::state::{ClientConnection, address_text};
use crate::storage::http::RequestHead;

const FOR: &str = "x-forwarded-for";
const PROTO: &str = "x-forwarded-proto";
const HOST: &str = "x-forwarded-host";
const REAL_IP: &str = "x-real-ip";

static SCHEMES: [HeaderValue; 2] = [HeaderValue::from_static("http"), HeaderValue::from_static("https")];

pub(in crate::proxy) fn remove_forwarding_claims(headers: &mut HeaderMap) {
    remove_all(headers, |name| is_forwarding_claim(name.as_str()));
}

fn remove_all(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = headers.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// The forwarding headers that are added to one request. They go straight into the encoded head.
pub(in crate::proxy) struct Forwarding<'a> {
    connection: &'a ClientConnection,
    /// `None` if there is none, or if a trusted proxy has named one.
    host: Option<HeaderValue>,
    /// `Some` if the peer is a trusted proxy.
    reported: Option<Box<Reported>>,
    /// `Some` if the client is logged in.
    user: Option<HeaderValue>,
    pub loop_mark: Option<LoopMark>,
}

/// What a trusted proxy has said of the original request.
struct Reported {
    /// Its `X-Forwarded-For`, with its own address appended.
    chain: Option<HeaderValue>,
    client: Option<HeaderValue>,
    has_scheme: bool,
}

impl<'a> Forwarding<'a> {
    /// Removes every claim that an untrusted peer has made, the one in `ip_header` included.
    pub(in crate::proxy) fn direct(
        connection: &'a ClientConnection,
        headers: &mut HeaderMap,
        host: Option<HeaderValue>,
        summary: HeaderSummary,
        ip_header: &HeaderName,
    ) -> Self {
        if summary.forwarding_claims {
            remove_all(headers, |name| is_claim(name, ip_header));
        }
        Self { connection, host, reported: None, user: None, loop_mark: None }
    }

    /// Keeps the claims of a trusted proxy. But one that reports the `client` in another header may
    /// have let a forged `X-Real-IP` through, so that is replaced.
    pub(in crate::proxy) fn proxied(
        connection: &'a ClientConnection,
        headers: &mut HeaderMap,
        host: Option<HeaderValue>,
        client: Option<IpAddr>,
    ) -> Self {
        let hops = headers.get_all(FOR).iter().chain([&connection.address_text]).map(HeaderValue::as_bytes);
        let chain = HeaderValue::try_from(hops.collect::<Vec<_>>().join(&b", "[..])).ok();
        headers.remove(FOR);
        let claimed = headers.remove(REAL_IP);
        let reported =
            Reported { chain, client: client.map(address_text).or(claimed), has_scheme: headers.contains_key(PROTO) };
        Self {
            connection,
            host: host.filter(|_| !headers.contains_key(HOST)),
            reported: Some(Box::new(reported)),
            user: None,
            loop_mark: None,
        }
    }

    pub(in crate::proxy) fn name_user(&mut self, client: &Client) {
        if client.is_logged_in() {
            self.user = HeaderValue::from_bytes(client.id.as_bytes()).ok();
        }
    }

    pub(in crate::proxy) fn is_proxied(&self) -> bool {
        self.reported.is_some()
    }

    pub(in crate::proxy) fn add_to(self, head: &mut RequestHead) {
        let peer = &self.connection.address_text;
        let scheme = &SCHEMES[usize::from(self.connection.socket.is_encrypted())];
        if let Some(reported) = &self.reported {
            head.add(FOR, reported.chain.as_ref().unwrap_or(peer));
            head.add(REAL_IP, reported.client.as_ref().unwrap_or(peer));
            if !reported.has_scheme {
                head.add(PROTO, scheme);
            }
        } else {
            head.add_lines(self.connection.forwarding_lines.get_or_init(|| {
                let lines = [(FOR, peer), (REAL_IP, peer), (PROTO, scheme)];
                lines
                    .map(|(name, value)| [name.as_bytes(), b": ", value.as_bytes(), b"\r\n"])
                    .as_flattened()
                    .concat()
                    .into()
            }));
        }
        if let Some(host) = &self.host {
            head.add(HOST, host);
        }
        if let Some(user) = &self.user {
            head.add(CLIENT, user);
        }
        if let Some(mark) = &self.loop_mark {
            mark.add_to(head);
        }
    }
}
