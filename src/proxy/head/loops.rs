//! Cuts a proxy loop, as when `storage.url` leads back here, with the `CDN-Loop` header of RFC 8586.
//!
//! Only requests with forwarding headers are marked. A loop adds those on its first round, so it is still
//! caught, and a request straight from a client costs nothing.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use http::request::Parts;
use http::{HeaderValue, StatusCode};

use crate::net::ThrottleByKey;
use crate::reply::{Refusal, StorageFault};

pub(super) const CDN_LOOP: &str = "cdn-loop";

/// The value to add to the request's `CDN-Loop`, or a refusal if it is there already.
///
/// It stands for this process, route, method and target, so storage may still call back for something else.
pub(in crate::proxy) fn loop_mark(head: &Parts, route: usize) -> Result<Option<HeaderValue>, Refusal> {
    static PROCESS_KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    static WARNINGS: LazyLock<ThrottleByKey> = LazyLock::new(ThrottleByKey::default);

    let target = head.uri.path_and_query().map(|target| target.as_str());
    let mark = format!("bytegate-{:016x}", PROCESS_KEY.hash_one((route, head.method.as_str(), target)));
    let has_mark = |line: &HeaderValue| memchr::memmem::find(line.as_bytes(), mark.as_bytes()).is_some();
    if !head.headers.get_all(CDN_LOOP).iter().any(has_mark) {
        return Ok(mark.try_into().ok());
    }
    if WARNINGS.allows(CDN_LOOP) {
        tracing::warn!("proxy loop: a request of routes[{route}] came back here; its storage.url must lead to storage");
    }
    let message = "Storage sent the request back to this proxy, in a loop";
    Err(Refusal::failed(StorageFault::Broken, StatusCode::LOOP_DETECTED, message))
}
