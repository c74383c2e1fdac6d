//! The opening handshake (RFC 6455, section 4). Storage answers it; we only validate the request and the response.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};

use crate::policy::header_value;
use crate::proxy::head::has_option;
use crate::reply::{ClientFault, Refusal, StorageFault};

const KEY_SUFFIX: &[u8] = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const VERSION: &str = "13";

/// To be asked while `head` still has its hop-by-hop headers.
pub(in crate::proxy) fn is_handshake(head: &Parts) -> bool {
    has_option(&head.headers, UPGRADE, "websocket")
        && has_option(&head.headers, CONNECTION, "upgrade")
        && head.version == Version::HTTP_11
        && head.method == Method::GET
}

/// A handshake that is on its way to storage.
pub(in crate::proxy) struct Handshake {
    /// The `Sec-WebSocket-Accept` that storage must answer with.
    accept: String,
}

impl Handshake {
    /// Checks a handshake with a body of `length`, and gives it back its hop-by-hop headers.
    pub(in crate::proxy) fn begin(headers: &mut HeaderMap, length: Option<u64>) -> Result<Self, Refusal> {
        let invalid = |message| Refusal::invalid(StatusCode::BAD_REQUEST, message);
        // Older drafts frame their messages in other ways.
        if header_value(headers, &SEC_WEBSOCKET_VERSION) != Ok(VERSION.as_bytes()) {
            let supported = HeaderMap::from_iter([(SEC_WEBSOCKET_VERSION, HeaderValue::from_static(VERSION))]);
            return Err(Refusal::Failed {
                cause: ClientFault::Invalid.into(),
                status: StatusCode::BAD_REQUEST,
                message: "A WebSocket handshake needs Sec-WebSocket-Version: 13".into(),
                headers: Some(Box::new(supported)),
            });
        }
        let key = header_value(headers, &SEC_WEBSOCKET_KEY)
            .map_err(|_| invalid("A WebSocket handshake needs one Sec-WebSocket-Key"))?;
        if length != Some(0) {
            return Err(invalid("A WebSocket handshake cannot have a body"));
        }
        let accept = STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, &[key, KEY_SUFFIX].concat()));
        add_upgrade(headers);
        Ok(Self { accept })
    }

    /// Checks the headers of storage's 101. In any other protocol, data could look like frames that cost no quota.
    pub(in crate::proxy) fn finish(self, headers: &mut HeaderMap) -> Result<(), Refusal> {
        if header_value(headers, &SEC_WEBSOCKET_ACCEPT) != Ok(self.accept.as_bytes()) {
            let message = "Storage switched protocols without the right Sec-WebSocket-Accept";
            return Err(Refusal::failed(StorageFault::Broken, StatusCode::BAD_GATEWAY, message));
        }
        add_upgrade(headers);
        Ok(())
    }
}

fn add_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}
