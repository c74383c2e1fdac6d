//! Input that never became a request. All of it is counted, and each worker logs one case a second.
//!
//! None of its bytes are logged: they may hold a signature or a password.

use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use http::StatusCode;

use crate::net::Throttle;
use crate::proxy::{ClientConnection, Services};
use crate::telemetry::{AccessEntry, Malformed};

const UNEXPECTED_PROXY_HEADER: &str = "; it looks like the PROXY protocol, which needs \
    client.proxy_protocol = true and the sender in client.trusted_proxies";

pub(super) struct MalformedLog {
    services: Rc<Services>,
    throttle: Throttle,
}

impl MalformedLog {
    pub(super) fn new(services: Rc<Services>) -> Rc<Self> {
        Rc::new(Self { services, throttle: Throttle::default() })
    }

    /// `input` is what hyper could not parse, and has answered with a bare status.
    pub(super) fn report_http1(&self, client: &ClientConnection, error: &hyper::Error, input: &[u8]) {
        let (reason, status) = match error.is_parse_too_large() {
            // hyper tells its two limits apart only by their wording.
            true if error.to_string().starts_with("URI") => (Malformed::TooLarge, StatusCode::URI_TOO_LONG),
            true => (Malformed::TooLarge, StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE),
            false => (Malformed::Syntax, StatusCode::BAD_REQUEST),
        };
        let hint = match input.trim_ascii_start() {
            _ if status == StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE => {
                "; a head may have limits.head_size bytes and 1024 fields"
            }
            [0x16, 3, ..] => "; it looks like TLS, and this listener has no `tls` setting",
            start if is_proxy_header(start) => UNEXPECTED_PROXY_HEADER,
            _ => "",
        };
        if self.report(client.address(), reason, &format_args!("{error}{hint}")) {
            self.services.recorder.log(&AccessEntry {
                client: &format!("ip:{}", client.address()),
                method: "",
                path: "",
                route: "",
                bucket: "",
                status: status.as_u16(),
                outcome: "invalid",
                uploaded: 0,
                downloaded: 0,
                elapsed: Duration::ZERO,
            });
        }
    }

    pub(super) fn report_http2(&self, client: &ClientConnection, cause: &dyn Display) {
        self.report(client.address(), Malformed::Http2, &format_args!("HTTP/2: {cause}"));
    }

    /// `start` is the first bytes of the connection.
    pub(super) fn report_tls(&self, client: &ClientConnection, cause: &dyn Display, start: &[u8]) {
        let hint = if is_proxy_header(start) { UNEXPECTED_PROXY_HEADER } else { "" };
        self.report(client.address(), Malformed::Tls, &format_args!("the TLS handshake failed: {cause}{hint}"));
    }

    pub(super) fn report_proxy_header(&self, proxy: IpAddr, cause: &dyn Display) {
        let cure = "with client.proxy_protocol, every peer in client.trusted_proxies must send one \
            (in HAProxy: send-proxy-v2)";
        self.report(proxy.to_canonical(), Malformed::ProxyProtocol, &format_args!("{cause}; {cure}"));
    }

    /// Counts the case, and logs it unless throttled. Returns whether it was logged.
    fn report(&self, peer: IpAddr, reason: Malformed, cause: &dyn Display) -> bool {
        self.services.recorder.malformed(reason);
        let logged = self.throttle.allows();
        if logged {
            tracing::warn!("malformed request from {peer}: {cause}");
        }
        logged
    }
}

/// Version 2 begins with empty lines, which hyper may have skipped.
fn is_proxy_header(input: &[u8]) -> bool {
    let start = input.trim_ascii_start();
    start.starts_with(b"PROXY ") || start.starts_with(b"\0\r\nQUIT\n")
}
