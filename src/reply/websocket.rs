//! What the ends of a WebSocket are told: that a message has to wait, and why we close.

use http::StatusCode;

use super::{Cause, ClientFault, Dialect, Refusal, StorageFault};
use crate::quota::Micros;

/// A close frame has 125 bytes, and two are the code.
const LONGEST_REASON: usize = 123;

const GOING_AWAY: u16 = 1001;
const PROTOCOL_ERROR: u16 = 1002;
const POLICY_VIOLATION: u16 = 1008;
const TOO_BIG: u16 = 1009;
const INTERNAL_ERROR: u16 = 1011;
const TRY_AGAIN_LATER: u16 = 1013;

impl Dialect {
    /// The text message that tells a client of a `wait`, if the dialect has one.
    pub(crate) fn wait_notice(self, wait: Micros) -> Option<String> {
        (self == Dialect::Eludris).then(|| format!(r#"{{"op":"RATE_LIMIT","d":{{"wait":{}}}}}"#, wait.div_ceil(1000)))
    }
}

/// Why we close a WebSocket that neither end has closed.
#[derive(Debug)]
pub(crate) struct Closing {
    code: u16,
    reason: String,
    /// `None` if nothing has gone wrong.
    pub refusal: Option<Refusal>,
}

impl Closing {
    pub(crate) fn shutdown() -> Self {
        Self::going_away("The server is shutting down")
    }

    pub(crate) fn idle() -> Self {
        Self::going_away("Nothing was sent for too long")
    }

    pub(crate) fn route_changed() -> Self {
        Self::going_away("The route has changed")
    }

    fn going_away(reason: &str) -> Self {
        Self { code: GOING_AWAY, reason: reason.into(), refusal: None }
    }

    pub(crate) fn too_many_free_frames() -> Self {
        let message = "Too many pings, pongs or empty fragments";
        Refusal::failed(ClientFault::RateLimited, StatusCode::TOO_MANY_REQUESTS, message).into()
    }

    /// The reason reveals nothing about storage to the client.
    pub(crate) fn storage_failed(fault: StorageFault) -> Self {
        let message = match fault {
            StorageFault::TimedOut => "Storage did not go on in time",
            _ => "The connection to storage broke",
        };
        Refusal::failed(fault, StatusCode::BAD_GATEWAY, message).into()
    }

    /// The code and the reason, as a close frame holds them.
    pub(crate) fn payload(&self) -> Vec<u8> {
        let reason = &self.reason[..self.reason.floor_char_boundary(LONGEST_REASON)];
        [&self.code.to_be_bytes(), reason.as_bytes()].concat()
    }
}

impl From<Refusal> for Closing {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal.cause() {
            Cause::Client(ClientFault::TooLarge) => TOO_BIG,
            Cause::Client(ClientFault::Invalid) => PROTOCOL_ERROR,
            Cause::Client(_) => POLICY_VIOLATION,
            Cause::Storage { .. } => INTERNAL_ERROR,
            Cause::Proxy(_) => TRY_AGAIN_LATER,
        };
        let reason = match &refusal {
            Refusal::TooLarge { bucket, most, .. } => {
                format!("The message is larger than the {most} bytes that bucket {bucket} allows")
            }
            other => other.to_string(),
        };
        Self { code, reason, refusal: Some(refusal) }
    }
}
